"""Seasonal ARIMA and drift. All series but the airline's are simulated."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxid as jid
from jaxid.polynomial.checks import noise_spectrum
from tests.polynomial.airline import PASSENGERS

AIRLINE, LOGS = jid.ARIMA(0, 1, 1, seasonal=(0, 1, 1, 12)), jid.Data(np.log(PASSENGERS))
VALUES = {"ar": [0.5, -0.2], "ma": [0.3], "sar": [-0.4], "sma": [0.5, 0.2]}


@pytest.fixture(scope="module")
def airline():
    return jid.fit(AIRLINE, LOGS)


def peer_loglik(peer, y):
    """statsmodels counts a 2π for each diffuse row."""
    infinite = peer.filter_results.forecasts_error_diffuse_cov
    rows = 0 if infinite is None else np.sum((infinite[0, 0] > 1e-9) & ~np.isnan(y))
    return peer.llf + rows * np.log(2 * np.pi) / 2


@pytest.mark.slow
def test_the_airline_model_gives_the_values_of_r(airline):
    assert airline.ok and airline.n_obs == 131
    assert np.round(airline.estimates[:2], 4).tolist() == pytest.approx([-0.4018, -0.5569])
    assert round(float(airline.loglik), 2) == 244.70
    assert_allclose(airline.errors[:2], [0.0896438, 0.0730997], atol=1e-5)
    ahead = airline.forecast(LOGS, 3)
    assert_allclose(ahead.mean[:, 0], [6.110186, 6.053775, 6.171715], atol=1e-5)
    assert_allclose(ahead.var[:, 0] ** 0.5, [0.03671562, 0.04278291, 0.04809072], rtol=1e-4)
    equation = "(1 − q⁻¹) (1 − q⁻¹²) y(t) = (1 − 0.4018 q⁻¹) (1 − 0.5569 q⁻¹²) e(t)"
    assert equation in airline.summary()


@pytest.mark.slow
def test_checks_roots_and_spectrum_have_the_season(airline):
    found = jid.validate(airline, LOGS)
    assert found.ok and found.correlograms[0].lags[-1] == 24 and found.checks[1].dof == 22
    ma, sma, variance = np.asarray(airline.estimates)
    zeros = jid.zeros(airline)
    assert_allclose(zeros.magnitude, [(-sma) ** (1 / 12)] * 12 + [-ma])
    assert_allclose(zeros.stderr[-1, 0], airline.errors[0], rtol=1e-6)
    assert_allclose(jid.poles(airline).magnitude, np.ones(13))
    z = np.exp(-2j * np.pi * 0.03)
    gain = (1 + ma * z) * (1 + sma * z**12) / (1 - z) / (1 - z**12)
    assert_allclose(noise_spectrum(airline, np.array([0.03])), 2 * variance * abs(gain) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(("d", "D", "drift"), [(1, 1, False), (0, 1, True), (0, 0, False)])
def test_likelihood_and_forecasts_agree_with_statsmodels(d, D, drift):
    """The gaps are among the first values too, which the likelihood takes as given."""
    rng, model = np.random.default_rng(0), jid.ARIMA(2, d, 1, (1, D, 2, 4), drift)
    u, y = rng.normal(size=(66, 2)), 50 + np.cumsum(rng.normal(size=60))
    y[[1, 2, 5, 30, 31, 59]] = np.nan
    params = VALUES | {"beta": [1.0, -2.0], "variance": 1.7}
    exog, slopes = u, [1, -2]
    if drift or not d + D:
        name, column = ("drift", np.arange(66)) if drift else ("mean", np.ones(66))
        params[name], exog, slopes = 0.7, np.column_stack([u, column]), [1, -2, 0.7]
    peer = SARIMAX(y, exog[:60], model.orders, model.seasonal, use_exact_diffuse=True)
    peer = peer.filter(np.hstack([slopes, *VALUES.values(), 1.7]))
    data = jid.Data(y, u[:60])
    assert_allclose(model.loglik(params, data), peer_loglik(peer, y), rtol=1e-9)
    found, expected = model.forecast(params, data, 6, u[60:]), peer.get_forecast(6, exog=exog[60:])
    assert_allclose(found.mean[:, 0], expected.predicted_mean, rtol=1e-8)
    assert_allclose(found.var[:, 0], expected.var_pred_mean, rtol=1e-8)
    # Longer horizons come from the dense state-space form.
    far = model.predict(params, jid.Data(np.append(y, np.full(6, np.nan)), u), horizon=6)
    assert_allclose([far.mean[-1], far.var[-1]], [found.mean[-1], found.var[-1]], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seasonal", [None, (1, 0, 1, 4)])
def test_estimates_with_a_drift_agree_with_statsmodels(seasonal):
    model, rows = jid.ARIMA(1, 1, 0, seasonal, drift=True), np.arange(120.0)
    noise = np.random.default_rng(1).normal(size=120)
    y = np.cumsum(0.4 + signal.lfilter([1, 0, 0, 0, 0.5], [1, -0.5, 0, 0, -0.4, 0.2], noise))
    y[[20, 21, 70]] = np.nan
    fit = jid.fit(model, jid.Data(y))
    peer = SARIMAX(y, rows, (1, 1, 0), seasonal or (0, 0, 0, 0), use_exact_diffuse=True)
    peer = peer.fit(disp=False, pgtol=1e-7, factr=1e4, maxiter=200)
    names = "drift", "ar", *(("sar", "sma") if seasonal else ()), "variance"
    assert fit.ok and " row) = " in fit.summary()
    assert_allclose(np.hstack([fit.params[name] for name in names]), peer.params, atol=1e-3)
    assert_allclose(fit.loglik, peer.llf + np.log(2 * np.pi) / 2, atol=1e-5)
    expected = peer.forecast(5, exog=120 + rows[:5])
    assert_allclose(fit.forecast(jid.Data(y), 5).mean[:, 0], expected, atol=5e-3)


@pytest.mark.slow
def test_a_drift_continues_on_a_calendar():
    y = np.cumsum(2 + np.random.default_rng(0).normal(size=30))
    months = pd.date_range("2020-01-01", periods=33, freq="MS")
    data = jid.Data(y, t=months[:30])
    fit, slope = jid.fit(jid.ARIMA(0, 1, 0, drift=True), data), (y[-1] - y[0]) / 29
    ahead = fit.forecast(data, 3)
    assert_allclose(ahead.mean[:, 0], y[-1] + slope * np.arange(1, 4), rtol=1e-6)
    assert (ahead.dates == months[30:].to_numpy()).all()
    seasonal = jid.ARIMA(0, 0, 0, (0, 1, 0, 12), drift=True)
    ahead = seasonal.forecast({"drift": 2.0, "variance": 1.0}, data, 3)
    assert_allclose(ahead.mean[:, 0], y[18:21] + 24)


def test_a_season_that_is_never_measured_costs_no_observation():
    """Each other day of the week is a random walk of its own, here with known errors."""
    weeks = np.cumsum(np.random.default_rng(0).normal(size=(8, 7)), axis=0)
    weeks[:, 5:] = np.nan
    model, params = jid.ARIMA(0, 0, 0, (0, 1, 0, 7)), {"variance": 1.3}
    data = jid.Data(weeks.ravel(), sigma=0.5)
    covariance = 1.8 * np.eye(7) - 0.25 * (np.eye(7, k=1) + np.eye(7, k=-1))
    expected = stats.multivariate_normal(cov=covariance).logpdf(np.diff(weeks[:, :5].T)).sum()
    assert_allclose(model.loglik(params, data), expected, rtol=1e-10)
    assert model.n_obs(model.records(data)) == 35
    assert np.isinf(model.forecast(params, data, 7).var[:, 0]).tolist() == [0] * 5 + [1] * 2


@pytest.mark.slow
def test_a_start_outside_the_circle_ends_invertible(airline):
    mirrored = AIRLINE.starting_at({"ma": [-2.4], "sma": [-1.8], "variance": 7e-5})
    fit = jid.fit(mirrored, LOGS, jid.MaximumLikelihood(starts=1))
    assert_allclose(fit.estimates, airline.estimates, rtol=1e-3)


@pytest.mark.slow
def test_a_period_of_52_agrees_with_the_likelihood_of_the_differences():
    model, truth = jid.ARIMA(1, 0, 0, (0, 1, 1, 52)), {"ar": [0.6], "sma": [-0.5], "variance": 4e6}
    data = model.sample(truth, jid.Data(np.zeros(260)), jax.random.key(0))
    data = data.with_outputs(data.y + 1e9)
    fit, y = jid.fit(model, data), np.ravel(data.y)
    peer = SARIMAX(y[52:] - y[:-52], order=(1, 0, 0), seasonal_order=(0, 0, 1, 52))
    assert fit.ok and (np.abs(fit.estimates - np.array([0.6, -0.5, 4e6])) < 4 * fit.errors).all()
    assert_allclose(fit.loglik, peer.loglike(np.asarray(fit.estimates)), rtol=1e-9)
    assert jid.validate(fit, data).correlograms[0].lags[-1] == 52


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seasonal": 12}, r"\(P, D, Q, period\)"),
        ({"seasonal": (0, 1, 1)}, r"\(P, D, Q, period\)"),
        ({"seasonal": (0, 1, 1, 1)}, "period"),
        ({"seasonal": (0, 1, 1, 52.18)}, "period"),
        ({"seasonal": (0, -1, 1, 12)}, "D "),
        ({"seasonal": (0, 1, 1, 365)}, "sines and cosines"),
        ({"seasonal": (3, 1, 0, 52)}, "reaches lag 209"),
        ({"seasonal": (0, 1, 1, 12), "drift": True}, "Two differences"),
        ({"drift": "yes"}, "drift"),
    ],
)
def test_impossible_models_are_refused(arguments, message):
    with pytest.raises(jid.InputError, match=message):
        jid.ARIMA(0, 1, 1, **arguments)


def test_too_few_seasons_and_an_explosive_season_are_refused():
    with pytest.raises(jid.InputError, match="reach back 12 rows, but the longest record has 11"):
        jid.fit(AIRLINE, LOGS[:24])
    with pytest.raises(jid.InputError, match="sar is not stationary"):
        jid.ARIMA(0, 0, 0, (1, 0, 0, 2)).loglik({"sar": [1.1], "mean": 0, "variance": 1}, LOGS[:8])
