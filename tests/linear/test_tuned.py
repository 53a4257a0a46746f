"""The tuned filters on records long enough to use every part of them, on simulated systems."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxid as jid
from experiments.benchmarks import batched_jobs
from jaxid.linear import device, laguerre, likelihood
from jaxid.linear.discretisation import sample_system
from jaxid.linear.kalman import filter_pass
from tests import dense
from tests.lowering import as_device

pytestmark = pytest.mark.slow

ROWS, MANY = 260, 33  # enough for the parallel filter, and a batch that is too large for it


@cache
def case(kind):
    rng = np.random.default_rng(7)
    p = dense.random_system(rng, kind == "irregular", n=2)
    data = dense.random_data(
        rng, ROWS, missing=0, irregular=kind == "irregular", sigma=kind == "sigma"
    )
    y = np.array(data.y)
    y[[1, 120, 121, 122, 200], [0, 1, 0, 1, 1]] = y[121] = np.nan  # it settles between these
    p["P0"] = 1e3 * p["P0"]
    if kind == "exact":
        p |= {"R": 0 * p["R"], "S": 0 * p["S"]}
    if kind in ("diffuse", "late"):
        del p["P0"]
        y[: 40 * (kind == "late")] = np.nan
    initial = "given" if "P0" in p else "diffuse"
    return (
        jid.LinearModel(dense.as_matrices, p, kind == "irregular", initial),
        p,
        data.with_outputs(y),
    )


def system_of(kind, **changes):
    model, p, data = case(kind)
    systems = jax.jit(lambda p: model.map_systems(lambda a, _: a.compact, p, model.records(data)))
    return jax.tree.map(lambda stack: stack[0], systems(p | changes)[0])


@cache
def dense_answer(kind):
    """The log-likelihood, a direction, and the slope along it."""
    _, p, data = case(kind)
    flat, build = ravel_pytree(p)
    move = np.asarray(flat) * np.random.default_rng(0).normal(size=len(flat)) / 10
    move = {k: (x + x.T) / 2 if k in ("Q", "R", "P0") else x for k, x in build(move).items()}

    def moved(step):
        values = {k: x + step[0] * np.asarray(move[k]) for k, x in p.items()}
        return dense.joint(values, data, kind == "irregular").loglik(data.y)

    return moved([0]), move, dense.finite_differences(moved, np.zeros(1), 1e-3)[0]


def assert_as_dense(kind, batch):
    (model, p, data), (expected, move, slope) = case(kind), dense_answer(kind)
    both = jax.vmap(jax.value_and_grad(lambda p: model.loglik(p, data)))
    values, gradients = jax.jit(both)({k: np.stack([x] * batch) for k, x in p.items()})
    assert_allclose(values, expected, rtol=1e-10)
    assert_allclose(sum(np.vdot(gradients[k][-1], move[k]) for k in p), slope, rtol=1e-7)


@pytest.mark.parametrize("kind", ["constant", "sigma", "irregular"])
def test_value_and_gradient_against_dense(kind):
    assert_as_dense(kind, 1)


def symmetrised(gradient):
    return {k: (x + x.mT) / 2 if k in ("W", "P0") else x for k, x in gradient.items()}


def assert_same(found, expected):
    for name, x in symmetrised(expected).items():
        assert_allclose(
            symmetrised(found)[name], x, 1e-8, 1e-8 * np.abs(x).max() + 1e-13, err_msg=name
        )


@pytest.mark.parametrize("kind", ["constant", "sigma", "diffuse"])
def test_any_loss_of_the_predictions_has_the_plain_gradient(kind):
    system = system_of(kind)
    real = np.arange(len(system.shift)) < ROWS

    def both(states):
        def loss(parts):
            found = states(system._replace(**parts))
            weights = np.cos(np.arange(ROWS))
            return sum(jnp.sum(jnp.arctan(found[k][real]).T @ weights) for k in ("x", "F", "P"))

        return jax.jit(jax.value_and_grad(loss))(system.differentiable())

    value, gradient = both(lambda s: likelihood.states(s, with_P=True))
    expected, slopes = both(lambda s: likelihood.plain_states(s, filter_pass(s)))
    assert_allclose(value, expected, rtol=1e-9)
    assert_same(gradient, slopes)


def test_a_diffuse_start_is_handed_over_only_once_it_is_resolved():
    def both(loglik):
        def of(parts, system):
            return loglik(system._replace(**parts))

        compiled = jax.jit(jax.value_and_grad(of))
        return [compiled(s.differentiable(), s) for s in map(system_of, ("diffuse", "late"))]

    plain = both(lambda s: filter_pass(s).loglik)
    for (value, gradient), (expected, slopes) in zip(both(likelihood.loglik), plain, strict=True):
        assert_allclose(value, expected, rtol=1e-11)
        assert_same(gradient, slopes)


def test_second_derivatives_of_the_sampled_system():
    def transition(a):
        return sample_system(a[None, None], np.ones((1, 1)), None, np.array([3.0])).A[0, 0, 0]

    for outer in (jax.jacfwd, jax.grad):
        assert_allclose(jax.jit(outer(jax.grad(transition)))(-2.0), 9 * np.exp(-6), rtol=1e-12)


def test_the_parallel_filter_runs_where_it_is_sound_and_says_where_it_is_not():
    parallel, plain = jax.jit(device._in_parallel), jax.jit(filter_pass)
    for kind in ("constant", "exact"):
        system = system_of(kind)
        (found, sound), expected = parallel(system), plain(system)
        assert sound and device.is_parallel(1, system) and not device.is_parallel(MANY, system)
        assert_allclose(found.x[:ROWS], expected.x[:ROWS], 1e-8, 1e-8)
        assert_allclose(found.loglik, expected.loglik, rtol=1e-10)
    wide = system_of("constant", P0=1e15 * np.eye(2))
    assert not parallel(wide)[1]
    assert_allclose(jax.jit(lambda s: device.loglik(1, s))(wide), plain(wide).loglik, rtol=1e-12)


class TestAsDevice:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def device():
        with as_device():
            yield

    @pytest.mark.parametrize(
        ("kind", "batch"), [("constant", 1), ("sigma", 1), ("sigma", MANY), ("irregular", MANY)]
    )
    def test_value_and_gradient_against_dense(self, kind, batch):
        assert_as_dense(kind, batch)

    def test_it_is_another_program(self):
        text = jax.jit(likelihood.loglik).lower(system_of("constant")).as_text()
        assert "getrf" in text  # the parallel filter's solve


@pytest.mark.long
def test_whole_fits_are_the_same_on_a_device():
    """These also sample, smooth, start from subspaces, and take the information."""
    model, p, data = case("sigma")
    trials = batched_jobs.grey_box(40), batched_jobs.TRIALS["Box-Jenkins"](100)

    def results():
        fits = [jid.monte_carlo(trial, 3, batching="vmap").results for trial in trials]
        start = jax.jit(lambda: laguerre.estimate(model.records(data), 0.6, 2, 4, False, False))()
        found = jax.jit(lambda: (model.smooth(p, data), model.sample(p, data, jax.random.key(0)).y))
        return [(fit.estimates, fit.cov, fit.status_code) for fit in fits], start.R, found()

    expected = results()
    with as_device():
        jax.tree.map(partial(assert_allclose, rtol=1e-5, atol=1e-7), results(), expected)
