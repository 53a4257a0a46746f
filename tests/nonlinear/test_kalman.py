"""The extended and unscented filters on a nonlinear model, against textbook ones in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxid as jid
from jaxid.data.records import as_records
from tests.nonlinear.systems import P0, X0, R

TRUTH = {"a": 0.7, "b": 0.8, "q": 0.3}
SHAPE = np.array([[1, 0.3], [0.3, 0.7]])  # of the process noise


def move(p, x, u, xp=np):
    return xp.array([p["a"] * x[0] + xp.sin(x[1]) + p["b"] * u, 0.5 * x[1] - xp.tanh(x[0] * x[1])])


def move_jacobian(p, x):
    slope = 1 / np.cosh(x[0] * x[1]) ** 2
    return np.array([[p["a"], np.cos(x[1])], [-slope * x[1], 0.5 - slope * x[0]]])


def read(x, t, xp=np):
    return xp.array([x[0] + 0.2 * x[1] ** 2, xp.exp(x[1] / 3) - 0.1 * x[0] * xp.cos(t)])


def read_jacobian(x, t):
    return np.array([[1, 0.4 * x[1]], [-0.1 * np.cos(t), np.exp(x[1] / 3) / 3]])


def tangent(function, jacobian, mean, cov):
    """The mean and covariance of function(x), and the covariance of x with it."""
    J = jacobian(mean)
    return function(mean), J @ cov @ J.T, cov @ J.T


def sigma_points(function, _, mean, cov):
    """The same by the unscented transform, with n = 2 and κ = 1."""
    root = np.linalg.cholesky(3 * cov)
    points, weights = mean + np.vstack([[0, 0], root.T, -root.T]), np.array([2, 1, 1, 1, 1]) / 6
    images = np.array([function(point) for point in points])
    apart = images - weights @ images
    return weights @ images, apart.T * weights @ apart, (points - mean).T * weights @ apart


def textbook_loglik(transform, p, y, u):
    mean, cov, total = X0, P0, 0.0
    for t, seen in enumerate(~np.isnan(y)):
        if seen.any():
            given = (lambda x, t=t: read(x, t)), (lambda x, t=t: read_jacobian(x, t))
            expected, S, cross = transform(*given, mean, cov)
            error, S = (y[t] - expected)[seen], (S + R)[np.ix_(seen, seen)]
            gain = cross[:, seen] @ np.linalg.inv(S)
            total += stats.multivariate_normal.logpdf(error, cov=S)
            mean, cov = mean + gain @ error, cov - gain @ S @ gain.T
        given = (lambda x, t=t: move(p, x, u[t])), (lambda x: move_jacobian(p, x))
        mean, cov, _ = transform(*given, mean, cov)
        cov = cov + p["q"] * SHAPE
    return total


@pytest.mark.parametrize(
    ("method", "own", "other"),
    [(jid.ExtendedKalman(), tangent, sigma_points), (jid.UnscentedKalman(), sigma_points, tangent)],
)
@pytest.mark.slow
def test_the_likelihood_and_its_slope_are_the_textbook_filters(method, own, other):
    model = jid.NonlinearModel(
        lambda p: jid.Normal(X0, cov=P0),
        lambda p, x, u, t: jid.Normal(move(p, x, u[0], jnp), cov=p["q"] * SHAPE),
        lambda p, x, u, t: jid.Normal(read(x, t, jnp), cov=R),
        TRUTH,
    )
    rng, records = np.random.default_rng(0), []
    for rows in (19, 20):
        y, u = rng.normal(1, 1, (rows, 2)), rng.normal(size=rows)
        y[0], y[7, 0], y[11, 1], y[15] = np.nan, np.nan, np.nan, np.nan
        records.append((y, u))

    def loss(x, transform=own):
        p = dict(zip(TRUTH, x, strict=True))
        return -sum(textbook_loglik(transform, p, *record) for record in records)

    x = np.array(list(TRUTH.values()))
    objective = method.objective(model, as_records([jid.Data(*record) for record in records]))
    value, slope = jax.jit(jax.value_and_grad(objective.loss))(jnp.asarray(x))
    assert value == pytest.approx(loss(x), rel=1e-10) and abs(value - loss(x, other)) > 0.1
    np.testing.assert_allclose(slope, optimize.approx_fprime(x, loss), rtol=1e-4)
