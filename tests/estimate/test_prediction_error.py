import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import jaxid as jid
from tests import dense


def huber(error):
    return jnp.sum(jnp.where(jnp.abs(error) < 1, error**2 / 2, jnp.abs(error) - 0.5))


def lopsided(error):
    return error[0] ** 2 + jnp.exp(error[1]) - error[1]


def plain_loop(p, records, horizon, criterion):
    """(3.10) and (3.11), with each prediction from the dense Gaussian."""
    (first, last), terms, origins = horizon or (1, 1), [], 0
    for record in records:
        joint, y = dense.joint(p, record, False), np.asarray(record.y)
        for origin in range(len(y) - last + 1):
            origins += 1
            for row in range(origin + first - 1, origin + last):
                mean, cov = joint.given(joint.y[row], y, origin if horizon else 0)
                if (seen := ~np.isnan(y[row])).any():
                    error = np.nan_to_num(y[row] - mean)
                    terms.append(
                        (
                            error,
                            stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(
                                error[seen]
                            ),
                        )
                    )
    count = last - first + 1
    if criterion == "determinant":
        return np.linalg.det(sum(np.outer(e, e) for e, _ in terms) / count) / origins
    total = sum(-density if criterion == "likelihood" else criterion(e) for e, density in terms)
    return total / (origins * count)


@pytest.mark.parametrize(
    ("horizon", "criterion"),
    [
        ((1, 1), "determinant"),
        ((3, 3), "likelihood"),
        ((2, 5), "likelihood"),
        ((2, 5), "determinant"),
        (None, "likelihood"),
        ((1, 2), lopsided),
    ],
)
def test_losses_against_a_plain_loop(horizon, criterion):
    rng = np.random.default_rng(0)
    p, records = dense.random_system(rng, False), [dense.random_data(rng, n) for n in (11, 4, 8)]
    found = jid.PredictionError(horizon, criterion).loss(
        jid.LinearModel(dense.as_matrices, p, False), p, records
    )
    assert_allclose(found, plain_loop(p, records, horizon, criterion), rtol=1e-9)


def first_order(p):
    return jid.Matrices(A=p["a"], B=p["b"], C=1, K=p["a"], R=1)


MODEL = jid.LinearModel(first_order, {"a": 0.5, "b": 0.5}, continuous=False)
TRUTH, ROWS = {"a": 0.8, "b": 1.0}, 2000
U = np.asarray(jid.inputs.prbs(ROWS, hold=10))


@pytest.mark.parametrize(
    "method",
    [
        jid.PredictionError((2, 6)),
        jid.PredictionError(None, "determinant"),
        jid.PredictionError(4, huber),
    ],
    ids=["range", "simulation", "own loss"],
)
@pytest.mark.slow
@pytest.mark.long
def test_intervals_cover_although_the_errors_are_correlated(method):
    def trial(key):
        return jid.fit(MODEL, MODEL.sample(TRUTH, jid.Data(np.zeros(ROWS), U), key), method)

    study = jid.monte_carlo(trial, 500, truth=TRUTH)
    assert study.failures == {}
    for name in TRUTH:
        assert abs(study.summary().cell(name, "coverage") - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 500)


@pytest.mark.slow
def test_the_determinant_at_one_step_is_least_squares_in_any_unit():
    y = signal.lfilter(
        [1], [1, -0.8], np.append(0, U[:299]) + np.random.default_rng(0).normal(size=300)
    )
    X = np.column_stack([np.append(0, y[:-1]), np.append(0, U[:299])])
    coefficients, (squares,), *_ = np.linalg.lstsq(X, y)
    for unit in (1, 1e-7):
        data = jid.Data(unit * y, unit * U[:300])
        fit = jid.fit(MODEL, data, jid.PredictionError(criterion="determinant"))
        assert_allclose(fit.estimates, coefficients, rtol=1e-6)
        with pytest.raises(jid.InputError, match="does not estimate the noise"):
            jid.bootstrap(fit, data)
        assert_allclose(fit.aic, 300 * (np.log(2 * np.pi * unit**2 * squares / 300) + 1) + 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "horizon must"),
        (((3, 2),), "at least 3"),
        ((1, "determinat"), "Did you mean"),
        ((9,), "have 3"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(jid.InputError, match=message):
        jid.PredictionError(*arguments).loss(MODEL, TRUTH, jid.Data([1, 2, 3], [0, 1, 0]))
