import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.arima.model import ARIMA

import jaxid as jid

U, E, OTHER = np.random.default_rng(0).normal(size=(3, 80))
Y = signal.lfilter([1], [1, -0.7], np.append(0, U[:-1]) + 0.3 * E)
DATA = jid.Data(Y, U)


@pytest.fixture(scope="module")
def arx():
    return jid.fit(jid.ARX(1, 1, 1), DATA)


def test_an_arx_fit_at_two_horizons_and_in_two_records(arx):
    a, b, variance = np.asarray(arx.estimates)
    e = np.append(np.nan, Y[1:] + a * Y[:-1] - b * U[:-1])[:, None]
    assert_allclose(arx.residuals(DATA), e, atol=1e-12)
    assert_allclose(arx.residuals(DATA, standardised=True), e / np.sqrt(variance), atol=1e-12)
    assert_allclose(arx.residuals(DATA, 2)[2:], e[2:] - a * e[1:-1], atol=1e-12)
    early, late = arx.residuals([DATA[:30], DATA[30:]])
    assert_allclose(np.vstack([early, late]), np.where(np.arange(80)[:, None] == 30, np.nan, e))


@pytest.mark.slow
def test_under_vmap_they_are_each_fits_own(arx):
    def residuals(y):
        data = DATA.with_outputs(y)
        return jid.fit(arx.model, data).residuals(data)

    e = arx.residuals(DATA)
    assert_allclose(jax.vmap(residuals)(np.stack([Y, -2 * Y])), [e, -2 * e], atol=1e-10)
    with pytest.raises(jid.InputError, match="residuals"):
        jax.tree.map(lambda x: np.stack([x, x]), arx).residuals(DATA)


def test_several_outputs_come_in_the_order_of_the_data():
    both = np.c_[Y, OTHER]
    fit = jid.fit(jid.VARX(1), jid.Data(both, outputs=["slow", "white"]))
    expected = both[1:] - both[:-1] @ np.linalg.lstsq(both[:-1], both[1:])[0]
    swapped = jid.Data(both[:, ::-1], outputs=["white", "slow"])
    assert_allclose(fit.residuals(swapped)[1:], expected[:, ::-1], atol=1e-10)


@pytest.mark.slow
def test_an_arima_fit_with_gaps_has_those_of_statsmodels():
    y = np.where(np.isin(np.arange(80), [5, 6, 40]), np.nan, Y)
    fit = jid.fit(jid.ARIMA(1, 0, 1), jid.Data(y))
    peer = ARIMA(y, order=(1, 0, 1)).filter(
        np.hstack([fit.params[name] for name in ("mean", "ar", "ma", "variance")])
    )
    assert_allclose(fit.residuals(jid.Data(y))[:, 0], peer.resid, atol=1e-7)


@pytest.mark.slow
def test_they_start_from_the_state_that_the_fit_estimated():
    y = signal.lfilter([0, 1], [1, -0.7], U) + 20 * 0.7 ** np.arange(80) + 0.1 * E
    fit = jid.fit(jid.OE(1, 1, 1, initial="estimate"), data := jid.Data(y, U))
    assert_allclose(np.nanmean(fit.residuals(data) ** 2), fit.params["variance"], rtol=1e-4)
    assert np.nanmax(fit.residuals(data, initial="model")) > 10


def test_a_regression_has_raw_and_pearson_residuals():
    dose, counts = np.arange(5.0), np.array([1, 12, np.nan, 27, 45])
    data = jid.Data(counts, dose + 1, inputs="dose")
    fit = jid.fit(jid.Regression(lambda p, x: p["k"] * x["dose"], {"k": 5.0}), data)
    mean = np.nansum(counts) / 12 * (dose + 1)
    assert_allclose(fit.residuals(data)[:, 0], counts - mean, atol=1e-4)
    pearson = (counts - mean) / np.sqrt(mean)
    assert_allclose(fit.residuals(data, standardised=True)[:, 0], pearson, atol=1e-4)


@pytest.mark.slow
def test_a_censored_value_of_a_differential_equation_has_none():
    model = jid.ODEModel(
        lambda p, x, u, t: -p["k"] * x,
        lambda p, x, u, t: jid.Normal(x, var=0.01),
        {"k": 0.3},
        lambda p: jnp.array([5.0]),
    )
    t = np.array([0, 0.5, 2, 3, 7])
    data = jid.Data(y := np.array([5.1, 3.8, 1.9, 1.0, 0.3]), t=t, censored=t == 7)
    fit = jid.fit(model, data)
    expected = np.where(t == 7, np.nan, y - 5 * np.exp(-float(fit.params["k"]) * t))
    assert_allclose(fit.residuals(data)[:, 0], expected, atol=1e-6)
