import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxid as jid


def series(reference, name):
    return jid.Data(pd.read_csv(reference / f"{name}.csv").value)


@pytest.mark.slow
def test_luteinizing_hormone_gives_the_values_of_r(reference):
    fit = jid.fit(jid.ARIMA(1, 0, 1), series(reference, "lh"))
    # R's optimiser and its numerical Hessian are each good to about one in the last digit.
    assert_allclose(fit.estimates, [0.4522, 0.1982, 2.4101, 0.1923], atol=1e-4)
    assert_allclose(fit.errors[:2], [0.1769, 0.1705], atol=1e-4)
    assert round(float(fit.loglik), 2) == -28.76
    assert "(1 − 0.4522 q⁻¹) (value(t) − 2.41) = (1 + 0.1982 q⁻¹) e(t)" in fit.summary()
    assert jid.validate(fit, series(reference, "lh"), lags=10).checks[1].dof == 8


@pytest.mark.slow
def test_a_third_order_autoregression_and_gaps(reference):
    fit = jid.fit(jid.ARIMA(3, 0, 0), series(reference, "lh"))
    assert_allclose(fit.params["ar"], [0.6448, -0.0634, -0.2198], atol=1e-4)
    assert round(float(fit.loglik), 2) == -27.09
    fit = jid.fit(jid.ARIMA(1, 0, 0), series(reference, "presidents"))
    assert_allclose([fit.params["ar"][0], fit.stderr["ar"][0]], [0.8242, 0.0555], atol=1e-4)
    assert_allclose(
        [fit.params["mean"], fit.params["variance"], fit.loglik],
        [56.1505, 85.47, -416.89],
        atol=5e-3,
    )


@pytest.mark.slow
def test_differences_inputs_and_gaps_against_statsmodels():
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(44, 2)), np.cumsum(np.cumsum(rng.normal(size=40)))
    y[[9, 10, 30]] = np.nan
    params = {"ar": [0.5, -0.2], "ma": [0.3], "beta": [1, -2], "variance": 1.7}
    peer = SARIMAX(y, u[:40], order=(2, 2, 1), use_exact_diffuse=True).filter(
        [1, -2, 0.5, -0.2, 0.3, 1.7]
    )
    model, data = jid.ARIMA(2, 2, 1), jid.Data(y, u[:40])
    assert_allclose(model.loglik(params, data), peer.llf_obs[2:].sum(), rtol=1e-9)
    found, expected = model.forecast(params, data, 4, u[40:]), peer.get_forecast(4, exog=u[40:])
    assert_allclose(
        np.hstack([found.mean, found.var]).T,
        [expected.predicted_mean, expected.var_pred_mean],
        rtol=1e-9,
    )


@pytest.mark.slow
def test_a_random_walk_far_from_zero_has_no_transient():
    steps = np.random.default_rng(0).normal(size=200)
    data = jid.Data(1e6 + np.cumsum(steps))
    fit = jid.fit(jid.ARIMA(0, 1, 0), data)
    assert (bool(fit.ok), int(fit.n_obs)) == (True, 199)
    assert_allclose(fit.params["variance"], np.mean(steps[1:] ** 2), rtol=1e-6)
    percent, whiteness = jid.validate(fit, data).checks[:2]
    assert_allclose(
        percent.value, 100 * (1 - np.linalg.norm(steps[1:]) / np.sqrt(199) / np.std(data.y[1:]))
    )
    assert_allclose(whiteness.value, jid.signals.ljung_box(steps[1:], 20).statistic, rtol=1e-6)


@pytest.mark.slow
def test_the_order_and_the_coefficients_do_not_depend_on_the_unit():
    y = signal.lfilter([1, 0.6], [1, -1.2, 0.5], np.random.default_rng(0).normal(size=800))
    found = [jid.select_order(jid.ARIMA(3, 0, 2), jid.Data(unit * y)) for unit in (1, 1e-6, 1e6)]
    assert len(found[0].summary().rows) == 12
    for search in found:
        assert search.best == {"p": 2, "q": 1}
        assert_allclose(search.fit.estimates[:3], found[0].fit.estimates[:3], rtol=1e-6)
        assert_allclose(search.fit.bic, search.bic[search.index], rtol=1e-9)


@pytest.mark.slow
def test_a_maximum_on_the_unit_circle_has_errors():
    y = np.diff(np.random.default_rng(0).normal(size=100))
    fit = jid.fit(jid.ARIMA(0, 0, 1), jid.Data(y))
    assert fit.ok
    assert_allclose(fit.params["ma"], -1, atol=1e-5)
    peer, x = SARIMAX(y, np.ones(99), order=(0, 0, 1)), np.asarray(fit.estimates)[[1, 0, 2]]
    hessian = approx_hess3(x, peer.loglike, 1e-5)
    assert_allclose(fit.stderr["ma"], np.sqrt(np.linalg.inv(-hessian)[1, 1]), rtol=1e-3)


def test_padding_does_not_count_as_rows():
    records = [jid.Data([1.0, 3, 2, 5]), jid.Data([2.0])]
    with pytest.raises(jid.InputError, match="5 rows cannot determine 6"):
        jid.fit(jid.ARIMA(2, 0, 2), records)
