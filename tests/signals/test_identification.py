"""What IDENT and Frome look at before any model."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import acovf

import jaxid as jid
from jaxid import signals

U, NOISE = np.random.default_rng(0).normal(size=(2, 8192))
PATH = [0, 0, 0, 0, 0.1393], [1, -0.91393]  # of IDENT's sample run
Y = signal.lfilter(*PATH, U)


def test_covariances_are_mean_lagged_products():
    x, y = 3 + 2 * U[:200], Y[:200] - 7
    products = np.correlate(y - y.mean(), x - x.mean(), "full")[199 - 6 : 199 + 7] / 200
    assert_allclose(signals.cross_covariance(x, y, 6), products, atol=1e-12)
    assert_allclose(signals.autocovariance(y, 6), acovf(y, nlag=6), atol=1e-12)
    y[[5, 90]] = np.nan
    assert_allclose(signals.autocovariance(y, 6), acovf(y, nlag=6, missing="conservative"))


def test_each_period_has_its_own_spectrum_and_curve():
    found = signals.period_spectra(Y[:1000], 0.5, 300, "welch", length=64)
    frequency, expected = signal.welch(Y[:900].reshape(3, 300), 2, nperseg=64)
    figure = jid.plot.spectra(found)
    assert_allclose([line.get_ydata() for line in figure.axes[0].lines], expected, rtol=1e-9)
    assert_allclose(found.frequency[2], frequency)
    power = found.band_power(0, 1).value
    assert_allclose(power, expected.sum(axis=1) * frequency[1])
    plt.close(figure)


def test_the_impulse_response_by_daniells_method():
    true = [0, 2, -1, 0.5, 0, 0]
    found = signals.impulse_response(U, signal.lfilter(true, 1, U) + 0.3 * NOISE, 5, "daniell")
    # A ratio of means of five ordinates has 5/4 of the variance of least squares.
    assert_allclose(found, true, atol=4 * 0.3 * np.sqrt(1.25 / len(U)))


def test_a_band_limited_response_is_the_inverse_transform_of_the_band():
    found = signals.impulse_response(U, Y, 8, "ident", band=1 / 8, lag_window=0.5)
    angle = np.pi * (np.arange(4000) + 0.5) / 4000
    response = signal.freqz(*PATH, angle / 8)[1]
    expected = np.mean(response * np.exp(1j * np.outer(np.arange(9), angle)), axis=1).real
    # Without noise, the error is the path's memory, 12 rows, beside the window's 4,096.
    assert_allclose(found, expected, atol=12 / 4096)


def test_the_noise_in_a_band_is_what_the_response_leaves_there():
    t = np.arange(len(U))
    slow, fast = np.sin(0.02 * t), np.sin(2.0 * t)
    found = signals.noise_series(U, 2 * np.roll(U, 8) + slow + fast, [0, 0, 2], band=1 / 4)
    # The cut rings at the ends, and dies away as 1 / distance.
    assert_allclose(found[200:-200], slow[::4][200:-200], atol=0.02)


@pytest.mark.slow
def test_prewhitening_is_judged_with_a_degree_of_freedom_less_for_each_pole():
    x = signal.lfilter([1], [1, -1.2, 0.6], U[:464])
    white = signals.prewhiten(x, 17)
    check = signals.check_prewhitening(white).ljung_box
    peer = acorr_ljungbox(np.asarray(white.x)[17:], [35], model_df=17).iloc[0]
    assert_allclose([check.dof, check.statistic, check.p], [18, peer.lb_stat, peer.lb_pvalue])
    assert signals.check_prewhitening(signals.prewhiten(x, 1)).ljung_box.p < 1e-6
    with pytest.raises(jid.InputError, match="whole result"):
        signals.check_prewhitening(white.x)


def test_a_sufficient_order_is_seldom_rejected():
    x = signal.lfilter([1], [1, -1.2, 0.6], np.random.default_rng(0).normal(size=(1000, 464)))
    test = jax.vmap(lambda x: signals.check_prewhitening(signals.prewhiten(x, 4)).ljung_box.p)
    low, high = stats.binom.interval(0.997, len(x), 0.05)
    assert low <= np.sum(jax.jit(test)(x) < 0.05) <= high
