"""VARX against statsmodels and plain recursions, on simulated data."""

import jax
import numpy as np
import pytest

import jaxid as jid

AR = np.array(
    [[[0.6, 0.2, 0], [-0.3, 0.4, 0.1], [0.1, 0, 0.8]], 0.1 * np.eye(3, k=1) - 0.2 * np.eye(3)]
)
B = np.array([[[1.0, 0], [0.5, -1], [0, 0.3]], [[0.4, 0.2], [0, 0], [-0.6, 0.1]]])  # lags 1 and 2
OFFSET, MIXING = np.array([5.0, -2, 1]), np.array([[0.5, 0, 0], [0.4, 0.3, 0], [-0.2, 0.1, 1]])
ROWS, AHEAD, REGRESSORS = 150, 6, 11
MODEL = jid.VARX(2, 2, offset=True)


def recursion(ar, b, offset, u, e, first):
    y = np.vstack([first, np.zeros((len(u) - 2, 3))])
    for t in range(2, len(u)):
        y[t] = offset + e[t] + sum(ar[i] @ y[t - 1 - i] + b[i] @ u[t - 1 - i] for i in range(2))
    return y


rng = np.random.default_rng(0)
U = 10 + rng.normal(size=(100 + ROWS + AHEAD, 2))
Y = recursion(AR, B, OFFSET, U, rng.normal(size=(len(U), 3)) @ MIXING.T, np.zeros((2, 3)))
Y, U, FUTURE = Y[100:-AHEAD], U[100:-AHEAD], U[-AHEAD:]
DATA = jid.Data(Y, U)


@pytest.fixture(scope="module")
def fit():
    return jid.fit(MODEL, DATA)


def lags_of(u):
    return np.hstack([np.roll(u[:, [j]], lag, axis=0) for j in range(2) for lag in (1, 2)])


@pytest.fixture(scope="module")
def peer():
    from statsmodels.tsa.vector_ar.var_model import VAR

    return VAR(Y, exog=lags_of(U)).fit(2)


def as_peer(p):
    return np.vstack([p["offset"], *p["b"], *np.swapaxes(p["ar"], 1, 2)])


def matrices(fit):
    p = jax.device_get(fit.params)
    return p["ar"], np.stack(p["b"], axis=-1), p["offset"]


# statsmodels divides the residuals' squares by their degrees of freedom, and jaxid by their count.
UNBIASED = (ROWS - 2) / (ROWS - 2 - REGRESSORS)


def test_the_estimates_are_those_of_statsmodels(fit, peer):
    assert fit.ok and fit.n_obs == 3 * peer.nobs and fit.dof == 3 * REGRESSORS + 6
    np.testing.assert_allclose(as_peer(fit.params), peer.params, rtol=1e-7)
    np.testing.assert_allclose(as_peer(fit.stderr) * UNBIASED**0.5, peer.stderr, rtol=1e-7)
    np.testing.assert_allclose(fit.model.noise_covariance(fit.params), peer.sigma_u_mle, rtol=1e-8)
    assert float(fit.loglik) == pytest.approx(peer.llf, abs=1e-8)


def test_the_errors_of_the_noise_are_the_textbooks(fit):
    p, errors = jax.device_get((fit.params, fit.stderr))
    np.testing.assert_allclose(errors["variance"], p["variance"] * np.sqrt(2 / (ROWS - 2)))
    np.testing.assert_allclose(
        errors["correlation"], (1 - p["correlation"] ** 2) / (ROWS - 2) ** 0.5
    )


def test_forecasts_are_those_of_statsmodels(fit, peer):
    found = fit.forecast(DATA, AHEAD, FUTURE)
    future = lags_of(np.vstack([U, FUTURE]))[-AHEAD:]
    np.testing.assert_allclose(found.mean, peer.forecast(Y[-2:], AHEAD, future), rtol=1e-8)
    np.testing.assert_allclose(found.var * UNBIASED, np.diagonal(peer.mse(AHEAD), 0, 1, 2), 1e-8)


def test_a_prediction_is_the_forecast_from_so_many_rows_earlier(fit):
    found, ahead = fit.predict(DATA, AHEAD), fit.forecast(DATA[:-AHEAD], AHEAD, U[-AHEAD:])
    np.testing.assert_allclose(found.mean[-1], ahead.mean[-1])
    np.testing.assert_allclose(found.var[-1], ahead.var[-1])
    assert np.isinf(found.var).all(axis=1).sum() == 2 + AHEAD - 1


@pytest.mark.slow
def test_a_simulation_starts_in_equilibrium_or_from_the_best_state(fit):
    ar, b, offset = matrices(fit)
    level = np.linalg.solve(np.eye(3) - ar.sum(axis=0), offset + b.sum(axis=0) @ U[0])
    u = np.vstack([U[0], U[0], U])
    rested = recursion(ar, b, offset, u, np.zeros(len(u)), [level, level])[2:]
    np.testing.assert_allclose(fit.simulate(DATA).mean, rested, rtol=1e-9)
    running = recursion(ar, b, offset, U, np.zeros(ROWS), [[30, 0, -9], [2, 7, 40]])
    found = fit.simulate(DATA.with_outputs(running), initial="estimate")
    np.testing.assert_allclose(found.mean, running, atol=1e-7)


@pytest.mark.slow
def test_poles_and_responses(fit, peer):
    found = np.sort_complex(jid.poles(fit).value)
    np.testing.assert_allclose(found.real, np.sort((1 / peer.roots).real), atol=1e-8)
    np.testing.assert_allclose(np.sort(found.imag), np.sort((1 / peer.roots).imag), atol=1e-8)
    # Delays that its states can hold, and cannot, with an input that it leaves out.
    wide = jid.Data(Y, np.column_stack([U, U[::-1]]))
    other = jid.fit(jid.VARX(1, [3, 1, 0, 2], [0, 5, 1, 1]), wide.with_outputs(Y - Y.mean(axis=0)))
    response = jid.impulse_response(other, 12)
    for j in range(4):
        pulse = jid.Data(np.zeros((12, 3)), np.outer(np.eye(12)[0], np.eye(4)[j]))
        np.testing.assert_allclose(response.value[..., j], other.simulate(pulse).mean, atol=1e-12)


def test_units_and_operating_points_change_nothing(fit):
    unit = np.array([1e-9, 1, 1e7])
    other = jid.fit(MODEL, jid.Data((Y + 1e6) * unit, U * [1e5, 1e-4]))
    assert other.ok
    for found, expected in (other.params, fit.params), (other.stderr, fit.stderr):
        rescaled = np.asarray(found["ar"]) * unit / unit[:, None]
        np.testing.assert_allclose(rescaled, expected["ar"], 1e-5, 1e-8)
        np.testing.assert_allclose(found["correlation"], expected["correlation"], 1e-5)


@pytest.mark.slow
def test_records_are_not_joined():
    found = jid.fit(MODEL, [DATA[100:], DATA[:70]])
    rows = np.r_[2:70, 102:ROWS]
    X = np.column_stack([np.ones(ROWS), lags_of(U), np.roll(Y, 1, 0), np.roll(Y, 2, 0)])
    np.testing.assert_allclose(as_peer(found.params), np.linalg.lstsq(X[rows], Y[rows])[0], 1e-7)


def test_a_missing_offset_is_named(fit):
    bare = jid.VARX(2, 2)
    found = jid.fit(bare, DATA)
    assert f"by {float(fit.loglik - found.loglik):.1f}. Give offset=True" in found.message
    level = np.linalg.solve(np.eye(3) - AR.sum(axis=0), OFFSET)
    assert "offset" not in jid.fit(bare, DATA.with_outputs(Y - level)).message


def test_an_output_that_follows_from_the_others_is_named():
    with pytest.warns(jid.FitWarning, match="Leave that output out"):
        found = jid.fit(MODEL, DATA.with_outputs(np.column_stack([Y[:, :2], Y[:, 0] + Y[:, 1]])))
    assert not found.ok


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: jid.VARX(-1), "na"),
        (lambda: jid.VARX(1, 1, -1), "nk must be at least 0"),
        (lambda: jid.fit(MODEL, DATA[:15]), "leave 13 rows .* at least 14"),
        (lambda: jid.fit(MODEL, jid.Data(Y)), "no input"),
        (lambda: jid.fit(MODEL, jid.Data(Y, U, sigma=1)), "no known sigma"),
        (lambda: jid.fit(MODEL, DATA.with_outputs(np.where(Y[7, 1] == Y, np.nan, Y))), "row 7"),
        (lambda: jid.fit(MODEL, DATA, jid.MarginalLikelihood()), "only jid.FIR"),
    ],
)
def test_bad_input(call, match):
    with pytest.raises(jid.InputError, match=match):
        call()


def test_an_operating_point_raises_no_doubt(fit):
    assert np.any(np.abs(fit.estimates) < fit.errors) and fit.message == ""


@pytest.mark.parametrize("model", [jid.VARX(1, 1), jid.FIR(3)])
def test_known_data_can_be_fitted_inside_a_trace(model):
    data = jid.Data(*np.random.default_rng(0).normal(size=(2, 40)))
    assert jax.eval_shape(lambda: jid.fit(model, data).loglik).shape == ()
