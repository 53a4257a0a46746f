"""Which executables stay in memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxid.execution import engines
from jaxid.execution.program import program

BUDGET = 80


@pytest.fixture
def compiled(monkeypatch):
    """The sizes of what is compiled, with a small memory and no disk to fall back on."""
    monkeypatch.setenv("JAXID_CACHE", "off")
    monkeypatch.setattr(engines, "_MOST_OPERATIONS", BUDGET)
    for name in ("_loaded", "_sizes"):
        monkeypatch.setattr(engines, name, {})
    sizes, original = [], engines.Engine._compile

    def counted(engine, lowered):
        sizes.append(engine.size)
        return original(engine, lowered)

    monkeypatch.setattr(engines.Engine, "_compile", counted)
    return sizes


@program(0, patience=0)
def sines(count, x):
    for _ in range(count):
        x = jnp.sin(x)
    return x


def test_a_loop_compiles_a_program_larger_than_the_budget_once(compiled):
    for _ in range(3):
        for count in (2 * BUDGET, 1, 3 * BUDGET):
            jax.block_until_ready(sines(count, np.ones(3)))
    assert len(compiled) == 3
    assert compiled[0] > BUDGET


def test_large_programs_do_not_pile_up(compiled):
    for count in range(BUDGET, BUDGET + 12):
        sines(count, np.ones(3))
    assert len(compiled) == 12
    assert len(engines._loaded) == engines._FEWEST_KEPT
