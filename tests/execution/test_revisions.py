"""A function whose surroundings have changed never gets the old program's answer."""

import sys
from dataclasses import dataclass
from functools import partial
from types import ModuleType, SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxid as jid
from jaxid.execution.program import LONG_LOOP, program
from tests.execution.systems import DATA, START

FACTOR = 1.0


@dataclass
class Settings:
    factor: float = 1.0
    shared = 1.0

    def read(self):
        return self.factor * self.shared * FACTOR


@dataclass(slots=True)
class Slotted:
    factor: float = 1.0


def helper():
    return next(FACTOR for _ in range(1))


def imported():
    import settings_of_a_user

    return settings_of_a_user.factor


def read(settings):
    return settings.factor


def first(entries):
    return entries["a"][0]


def step(_, __):
    return FACTOR, None


def changes(monkeypatch):
    """By name: a function that gives 1, and something that makes it give 2."""
    cell, entries, array, table = 1.0, {"a": [1.0]}, np.ones(5000), pd.DataFrame({"a": [1.0]})
    settings, slotted, space = Settings(), Slotted(), SimpleNamespace(a=SimpleNamespace(b=1.0))
    module, this = ModuleType("settings_of_a_user"), sys.modules[__name__]
    module.factor, held = 1.0, [jnp.ones(())]
    monkeypatch.setitem(sys.modules, module.__name__, module)

    def rebind():
        nonlocal cell
        cell = 2.0

    def setting(*given):
        return partial(monkeypatch.setattr, *given)

    return {
        "global": (lambda: FACTOR, setting(this, "FACTOR", 2.0)),
        "helper's global": (lambda: helper(), setting(this, "FACTOR", 2.0)),
        "helper defined again": (lambda: helper(), setting(this, "helper", lambda: 2.0)),
        "reloaded code": (lambda: helper(), setting(helper, "__code__", (lambda: 2.0).__code__)),
        "closure": (lambda: cell, rebind),
        "nested entry": (lambda: entries["a"][0], partial(entries["a"].insert, 0, 2.0)),
        "default": (lambda e=entries: e["a"][0], partial(entries["a"].insert, 0, 2.0)),
        "array in place": (lambda: array[2345], partial(array.put, 2345, 2.0)),
        "JAX array": (lambda: held[0], partial(held.__setitem__, 0, jnp.array(2.0))),
        "table": (lambda: table["a"].iloc[0], partial(table.loc.__setitem__, (0, "a"), 2.0)),
        "attribute": (settings.read, setting(settings, "factor", 2.0)),
        "class attribute": (settings.read, setting(Settings, "shared", 2.0)),
        "method's global": (partial(Settings.read, settings), setting(this, "FACTOR", 2.0)),
        "slot": (lambda: slotted.factor, setting(slotted, "factor", 2.0)),
        "namespace": (lambda: space.a.b, setting(space.a, "b", 2.0)),
        "module": (lambda: module.factor, setting(module, "factor", 2.0)),
        "module, by a helper": (lambda: read(module), setting(module, "factor", 2.0)),
        "partial's argument": (partial(first, entries), partial(entries["a"].insert, 0, 2.0)),
        "body of a scan": (
            lambda: jax.lax.scan(step, 0.0, length=2)[0],
            setting(this, "FACTOR", 2.0),
        ),
        "jitted": (jax.jit(lambda: FACTOR), setting(this, "FACTOR", 2.0)),
        "import": (imported, setting(module, "factor", 2.0)),
    }


@program(0)
def scaled(factor, x):
    return factor() * x


@pytest.mark.parametrize("name", list(changes(pytest.MonkeyPatch())))
def test_every_kind_of_change_is_noticed(name, monkeypatch):
    factor, change = changes(monkeypatch)[name]
    assert scaled(factor, 3.0) == 3
    change()
    assert scaled(factor, 3.0) == 6


def test_it_is_noticed_after_a_long_loop_and_under_vmap(monkeypatch):
    factor, change = changes(monkeypatch)["global"]
    batched = jax.vmap(partial(scaled, factor))
    assert all(scaled(factor, 3.0) == 3 for _ in range(LONG_LOOP + 2))
    assert batched(np.ones(1)) == 1
    change()
    assert batched(np.ones(1)) == 2 and scaled(factor, 3.0) == 6


def test_a_function_defined_again_does_not_bring_back_an_old_loop_body(monkeypatch):
    assert scaled(lambda: jax.lax.scan(step, 0.0, length=2)[0], 3.0) == 3
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 2.0)
    assert scaled(lambda: jax.lax.scan(step, 0.0, length=2)[0], 3.0) == 6


def test_wrappers_that_bear_a_librarys_name_are_told_apart():
    wrapped = [jax.jit(partial(first, {"a": [factor]})) for factor in (1.0, 2.0)]
    assert [scaled(factor, 3.0) for factor in wrapped] == [3, 6]


def test_a_function_that_counts_its_calls_is_traced_once():
    calls = []

    def factor():
        calls.append(1)
        return 2.0

    assert [scaled(factor, 3.0) for _ in range(4)] == [6] * 4 and len(calls) == 1


def test_a_derived_quantity_follows_a_file_that_it_reads(tmp_path):
    def scaled_gain(p):
        return float((tmp_path / "factor").read_text()) * p["gain"]

    fit = jid.fit(regression()[0], DATA)
    for factor in (2.0, 3.0):
        (tmp_path / "factor").write_text(str(factor))
        np.testing.assert_allclose(fit.derived(scaled_gain).value, factor * fit.params["gain"])


def grey_box():
    def matrices(p):
        return jid.Matrices(-p["rate"], FACTOR * p["gain"] * p["rate"], 1.0, R=p["noise"])

    return jid.LinearModel(matrices, START), None


def varying_grey_box():
    def matrices(p):
        return jid.Matrices(-p["rate"], p["gain"] * p["rate"], lambda t: FACTOR, R=p["noise"])

    return jid.LinearModel(matrices, START), None


def regression():
    return jid.Regression(lambda p, x: FACTOR * p["gain"] * x["u"], {"gain": 1.0}, "gaussian"), None


def nonlinear():
    model = jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=0.01),
        lambda p, x, u, t: jid.Normal(0.7 * x + FACTOR * p["gain"] * u, var=0.001),
        lambda p, x, u, t: jid.Normal(x, var=0.01),
        {"gain": 1.0},
    )
    return model, jid.ExtendedKalman(starts=1)


@pytest.mark.parametrize(
    "family",
    [
        grey_box,
        regression,
        *(pytest.param(f, marks=pytest.mark.slow) for f in (varying_grey_box, nonlinear)),
    ],
)
def test_the_same_model_is_fitted_anew_after_its_global_changed(family, monkeypatch):
    def scaled_gain(p):
        return FACTOR * p["gain"]

    model, method = family()
    before = jid.fit(model, DATA, method)
    product, mean = before.derived(scaled_gain).value, before.simulate(DATA).mean
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 2.0)
    after = jid.fit(model, DATA, method)
    np.testing.assert_allclose(after.params["gain"], before.params["gain"] / 2, 1e-5)
    np.testing.assert_allclose(after.derived(scaled_gain).value, product, 1e-5)
    np.testing.assert_allclose(after.simulate(DATA).mean, mean, atol=1e-5)


@pytest.mark.slow
def test_a_study_follows_a_changed_global(monkeypatch):
    model = regression()[0]
    data = jid.Data(DATA.y, DATA.u)

    def trial(key):
        return jid.fit(model, data).params["gain"] + 0 * jax.random.normal(key)

    before = jid.monte_carlo(trial, 2, progress=False).results
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 2.0)
    np.testing.assert_allclose(jid.monte_carlo(trial, 2, progress=False).results, before / 2, 1e-6)
