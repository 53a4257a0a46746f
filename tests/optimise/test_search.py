"""The search, on losses whose minima are known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid.base.status import Status
from jaxid.numerics.information import Sensitivity
from jaxid.optimise.coordinates import Bounds
from jaxid.optimise.objective import Objective
from jaxid.optimise.search import Search


@partial(jax.jit, static_argnums=(0, 1))
def _minimise(loss, search, start, bounds, key):
    def sensitivity(x):
        hessian = jax.hessian(loss)(x)
        return Sensitivity(jax.grad(loss)(x), hessian, hessian)

    return search.minimise(Objective(loss, sensitivity, jnp.array(1)), start, bounds, key)


def minimise(loss, start, lower=-np.inf, upper=np.inf, key=None, **settings):
    start = np.array(start, float)
    bounds = Bounds(np.full_like(start, lower), np.full_like(start, upper))
    return _minimise(loss, Search(**settings), start, bounds, key)


def barrier(p):
    return jnp.sum(p - 0.001 * jnp.log(p))


def valley(p):
    return 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2


def two_wells(p):
    return jnp.sum(20 * (jnp.log(p) ** 2 - 1) ** 2 + jnp.log(p))


@pytest.mark.parametrize("lower", [0, -np.inf], ids=["bounded", "non-finite steps"])
def test_a_minimum_close_to_where_the_loss_ends(lower):
    found = minimise(barrier, [5], lower)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, 0.001, rtol=1e-4)


def test_a_non_finite_start_is_a_failure():
    assert minimise(barrier, [-1]).status == Status.NON_FINITE_START


@pytest.mark.parametrize(
    "optimizer", [None, "nelder_mead", optax.lbfgs()], ids=["default", "simplex", "optax"]
)
@pytest.mark.slow
def test_each_optimiser_follows_a_curved_valley(optimizer):
    found = minimise(valley, [-1.2, 1], optimizer=optimizer)
    assert found.status == Status.CONVERGED
    assert_allclose(found.x, 1, atol=1e-5)


def test_a_constant_step_that_never_settles_counts_within_a_hundredth_of_a_standard_error():
    found = minimise(valley, [-1.2, 1], optimizer=optax.adam(0.05))
    assert found.status == Status.CONVERGED
    assert valley(found.x) < 0.01**2 / 2


def test_a_bound_is_reached_and_left():
    assert_allclose(minimise(valley, [-1.2, 0.2], -2, 0.5).x, [0.5, 0.25], atol=1e-6)
    assert_allclose(minimise(valley, [-2, -2], -2, 3).x, 1, atol=1e-5)


@pytest.mark.slow
def test_limits_have_an_effect():
    stopped = minimise(valley, [-1.2, 1], max_iterations=3)
    assert (stopped.status, stopped.progress.iterations) == (Status.ITERATION_LIMIT, 3)
    rough, fine = minimise(valley, [-1.2, 1], tolerance=0.3), minimise(valley, [-1.2, 1])
    assert rough.progress.iterations < fine.progress.iterations


@pytest.mark.parametrize("key", [None, jax.random.key(0)])
@pytest.mark.slow
def test_several_starts_find_the_deeper_well(key):
    assert minimise(two_wells, [2], 0).x[0] > 1
    assert minimise(two_wells, [2], 0, starts=12, key=key).x[0] < 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": "nelder"}, "Did you mean 'nelder_mead'"),
        ({"optimizer": optax.adam}, "optax.adam"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"tolerance": -1}, "tolerance"),
        ({"covariance": "hesian"}, "Did you mean 'hessian'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(jid.InputError, match=message):
        jid.MaximumLikelihood(**settings)
