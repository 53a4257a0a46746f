"""Derivatives of a fit, against central differences of whole fits to simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxid as jid

RANDOM = np.random.default_rng(0)
U, NOISE, DY, DU = RANDOM.normal(size=(4, 64))
Y = lfilter([0, 1], [1, -0.6], U) + lfilter([1, 0.3], [1, -0.6], 0.3 * NOISE)
DOSE = np.linspace(0, 3, 64)
COUNTS = RANDOM.poisson(40 * np.exp(-0.7 * DOSE)).astype(float)
AT = np.array([0.0, 0.0, 0.1, 0.9, 0.5])  # moves of y and u, a closed-over, a fixed value, a bound
START = {"a": 1.0, "b": 1.0}
STEP, ONE_START = 1e-4, jid.MaximumLikelihood(starts=1)


def record(v, y=Y):
    return jid.Data(y + v[0] * DY, U + v[1] * DU)


def grey_box(v, bounded=False, method=None):
    def matrices(p):
        return jid.Matrices(A=p["a"], B=p["b"], C=p["c"], Q=0.05, R=v[2])

    a = jid.Param(0.3, upper=v[4] if bounded else np.inf)
    params = {"a": a, "b": 0.7, "c": jid.Param(v[3], fixed=True)}
    gap = np.where(np.arange(64) == 9, np.nan, Y)
    return jid.fit(
        jid.LinearModel(matrices, params, continuous=False), record(v, gap), method or ONE_START
    )


def regression(v, family="gaussian", bounded=False):
    def mean(p, x):
        return p["size"] * jnp.exp(-p["rate"] * x["dose"]) + p["floor"] + v[2] * x["dose"]

    rate = jid.Param(0.3, upper=v[4] if bounded else np.inf)
    params = {"size": 30.0, "rate": rate, "floor": jid.Param(v[3], fixed=True)}
    y = COUNTS + v[0] * DY if family == "gaussian" else COUNTS
    data = jid.Data(y, DOSE + v[1] * DU, inputs=["dose"])
    return jid.fit(jid.Regression(mean, params, family=family), data)


def arx(v):
    return jid.fit(jid.ARX(1, 2), record(v))


FITS = {
    "grey box": grey_box,
    "grey box on a bound": lambda v: grey_box(v, bounded=True),
    "two steps ahead": lambda v: grey_box(v, method=jid.PredictionError(2, starts=1)),
    "ARMAX from a state": lambda v: jid.fit(jid.ARMAX(1, 1, 1, initial="estimate"), record(v)),
    "ARX": arx,
    "regression on a bound": lambda v: regression(v, bounded=True),
    "counts": lambda v: regression(v, "poisson"),
}


def numbers(fit):
    return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(fit.params)), fit.loglik[None]])


def differences(function, at=AT):
    moves = STEP * np.eye(len(at))
    return np.stack([(function(at + m) - function(at - m)) / (2 * STEP) for m in moves], axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_reverse_derivatives_of_the_parameters_and_the_likelihood(name):
    def function(v):
        fit = FITS[name](v)
        return numbers(fit), fit

    # One program gives both, since the values do not come from the rule for the derivatives.
    both = jax.jit(jax.jacrev(lambda v: (function(v)[0],) * 2, has_aux=True))
    expected = differences(lambda v: both(v)[1])
    np.testing.assert_allclose(both(AT)[0], expected, rtol=1e-3, atol=2e-4)
    if "bound" in name:
        assert np.isclose(expected[:, 4], 1).sum() == 1


def test_least_squares_has_the_derivative_of_its_closed_form():
    def slope(y):
        model = jid.Regression(lambda p, x: p["a"] + p["b"] * x["x"], START, family="gaussian")
        return jid.fit(model, jid.Data(y, DOSE, inputs=["x"]), jid.Scoring(starts=1)).params["b"]

    expected = np.linalg.pinv(np.stack([np.ones(64), DOSE], axis=1))[1]
    np.testing.assert_allclose(jax.jit(jax.grad(slope))(Y), expected, rtol=1e-9)


@pytest.mark.slow
def test_forward_mode_and_batches_agree():
    def function(v):
        return numbers(regression(v))

    points, compiled = np.stack([AT, AT + 0.02]), jax.jit(function)
    expected = np.stack([differences(compiled, at) for at in points])
    close = {"rtol": 1e-3, "atol": 2e-4}
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.jacfwd(function)))(points), expected, **close)
    total = jax.jit(jax.grad(lambda points: jax.vmap(function)(points).sum()))
    np.testing.assert_allclose(total(points), expected.sum(axis=1), **close)


@pytest.mark.slow
def test_what_follows_from_a_fit_has_its_derivative():
    def function(v):
        fit = regression(v)
        predicted = fit.simulate(jid.Data(COUNTS[:2], DOSE[:2], inputs=["dose"]))
        half_life = fit.derived(lambda p: jnp.log(2) / p["rate"]).value
        return (jnp.array([predicted.mean[1, 0], predicted.var[1, 0], fit.aic, half_life]),) * 2

    both = jax.jit(jax.jacrev(function, has_aux=True))
    expected = differences(lambda v: both(v)[1])
    np.testing.assert_allclose(both(AT)[0], expected, rtol=1e-3, atol=2e-4)


@pytest.mark.slow
def test_a_search_that_starts_at_the_minimum_has_the_same_derivative():
    def level(scale):
        start = {"level": Y.mean()}
        model = jid.Regression(lambda p, x: p["level"], start, family="gaussian")
        return jid.fit(model, jid.Data(scale * Y, DOSE)).params["level"]

    assert jax.jit(jax.jacfwd(level))(1.0) == pytest.approx(Y.mean())


@pytest.mark.slow
def test_a_failed_fit_warns_and_has_no_derivative():
    def first(v):
        model = jid.Regression(lambda p, x: p["a"] + p["b"], START, family="gaussian")
        return jid.fit(model, record(v)).params["a"]

    with pytest.warns(jid.FitWarning):
        assert np.isnan(jax.grad(first)(AT)[0])


@pytest.mark.parametrize(
    ("derivative", "words"),
    [
        (jax.grad(lambda v: arx(v).errors[0]), "its stderr and cov"),
        (jax.grad(lambda v: regression(v).errors[0]), "its stderr and cov"),
        (jax.grad(lambda v: regression(v).history.loss[0]), "its history"),
        (jax.hessian(lambda v: regression(v).estimates[0]), "first derivatives only"),
        (jax.hessian(lambda v: regression(v).loglik), "first derivatives only"),
        pytest.param(
            jax.grad(lambda v: jid.fit(jid.FIR(4), record(v)).estimates[0]),
            "MarginalLikelihood has no reverse",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            jax.grad(lambda v: jid.fit(jid.StateSpace(1), record(v)).estimates[0]),
            "do not fix the parameters of a StateSpace",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_what_has_no_right_derivative_is_refused(derivative, words):
    with pytest.raises(jid.InputError, match=words):
        jax.eval_shape(derivative, AT)
