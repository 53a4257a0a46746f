"""The other estimators lower for CUDA too. tests/test_conformance.py has each family's default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid as jid
from experiments import particle_em
from tests.lowering import foreign_calls


def black_box(key):
    y, u = jax.random.normal(key, (2, 100))
    return jid.fit(jid.StateSpace(1), jid.Data(y, u), jid.PredictionError((1, 2)))


def series(key):
    x, y = jax.random.normal(key, (2, 100))
    return jid.signals.describe(x), jid.signals.cross_spectrum(x, y), jid.signals.mechanics(x, y, 1)


def polynomials(key):
    data, model = jid.Data(*jax.random.normal(key, (2, 100))), jid.BJ(1, 1, 1, 1)
    return jid.fit(model, data, jid.Recursive()), jid.select_arx(data)


def particles(key):
    return particle_em.random_fit(key, jid.ParticleEM(10, 5), free=("b", "q"))


@pytest.mark.parametrize("trial", [black_box, series, polynomials, particles])
@pytest.mark.slow
def test_no_callback_and_no_cpu_call(trial):
    assert foreign_calls(trial) == set()


def test_the_check_sees_both():
    def eigenvalues(key):
        return jnp.linalg.eigvalsh(jax.random.normal(key, (3, 3)))

    def callback(key):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(np.sin, shape, jax.random.normal(key), vmap_method="sequential")

    assert foreign_calls(eigenvalues, "cpu")
    with pytest.raises((NotImplementedError, ValueError), match=r"callbacks|lowering platform"):
        foreign_calls(callback)
