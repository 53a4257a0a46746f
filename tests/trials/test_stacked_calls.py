"""Stacked LAPACK calls on every core at once hang JAX 0.10."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxid.estimate.uncertainty import assess
from jaxid.numerics import lapack
from jaxid.trials import devices
from jaxid.trials.program import trace

MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]])


def own(x):
    return jax.vmap(jnp.linalg.eigvalsh)(x * jnp.stack([MATRIX, 2 * MATRIX]))


def errors(x):
    return assess(x * MATRIX, jnp.ones(2), jnp.zeros(2, bool)).covariance


@pytest.mark.parametrize("batching", ["loop", "vmap"])
@pytest.mark.parametrize("trial", [own, errors])
def test_a_core_is_left_free_only_for_stacked_calls(trial, batching, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 4 * jax.local_device_count())
    x = np.float64(1)
    runner = devices.Runner(trace(trial, x), x, devices.Plan(8, None, 1e9, batching))
    assert runner.threads == (3 if trial is own and jax.__version_info__ < (0, 12) else 4)


def test_looped_calls_keep_their_derivatives():
    def both(x):
        return lapack.eigh(x * MATRIX)[0].sum() + lapack.solve(x * MATRIX, jnp.ones(2))[0]

    x = np.array([1.0, 3.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(both))(x), 3 - 0.5 / 1.75 / x**2)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_a_complex_solve_keeps_its_derivative(derivative):
    def gain(x):  # 1 / √(x² + 4)
        return jnp.abs(lapack.solve(jnp.eye(1) * (x + 2j), jnp.ones(1, complex))[0])

    x = np.array([1.0, 3.0])
    np.testing.assert_allclose(jax.vmap(derivative(gain))(x), -x / (x**2 + 4) ** 1.5)
