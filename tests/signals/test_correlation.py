import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import durbin_watson
from statsmodels.tsa import stattools

import jaxid as jid
from jaxid import signals
from jaxid.signals.correlation import durbin
from jaxid.signals.portmanteau import chi_square

CLOSE = {"rtol": 1e-10, "atol": 1e-12}
RNG = np.random.default_rng(0)
X = 3 + signal.lfilter([1, 0.4], [1, -0.5, 0.3], RNG.normal(size=301))
Y = np.roll(X, 2) + RNG.normal(size=301)


def test_a_description_agrees_with_statsmodels_under_jit():
    found = jax.jit(lambda x: signals.describe(x, 12, parameters=3))(X)
    r, band = stattools.acf(X, nlags=12, alpha=0.05, result_object=False)
    assert_allclose([found.acf, 1.959963984540054 * found.acf_stderr], [r, band[:, 1] - r], **CLOSE)
    assert_allclose(found.pacf, stattools.pacf(X, 12, "ldb"), **CLOSE)
    plain = [X.mean(), X.var(), durbin_watson(X - X.mean())]
    assert_allclose([found.mean, found.variance, found.durbin_watson], plain, **CLOSE)
    peer = acorr_ljungbox(X, [12], boxpierce=True, model_df=3).iloc[0]
    assert_allclose(found.ljung_box, [peer.lb_stat, 9, peer.lb_pvalue], rtol=1e-10)
    assert_allclose(found.box_pierce, [peer.bp_stat, 9, peer.bp_pvalue], rtol=1e-10)


def test_gaps():
    x = np.where(RNG.uniform(size=301) < 0.2, np.nan, X)
    assert_allclose(signals.acf(x, 9), stattools.acf(x, nlags=9, missing="conservative"), **CLOSE)


def test_lags_without_pairs_are_no_degrees_of_freedom():
    sparse = np.where(np.arange(301) % 4, np.nan, X)
    assert_allclose(signals.ljung_box(sparse, 20), signals.ljung_box(X[::4], 5), rtol=1e-10)


def test_cross_correlation_and_prewhitening():
    sides = [stattools.ccf(a, b, adjusted=False)[:6] for a, b in ((X, Y), (Y, X))]
    assert_allclose(signals.ccf(X, Y, 5), [*sides[0][:0:-1], *sides[1]], **CLOSE)
    assert np.argmax(signals.ccf(X, Y, 5)) - 5 == 2
    white, phi = signals.prewhiten(X, 4, Y), stattools.levinson_durbin(X, 4)[1]
    assert_allclose(white.coefficients, phi, **CLOSE)
    assert_allclose(white.y[4:], signal.lfilter([1, *-phi], 1, Y - Y.mean())[4:], **CLOSE)
    e = RNG.normal(size=301)
    expected = 297 * np.sum(stattools.ccf(e[4:], np.asarray(white.x[4:]), adjusted=False)[:11] ** 2)
    assert_allclose(signals.s_test(e, X, 10, 2, prewhitening=4)[:2], [expected, 9], **CLOSE)


def test_the_sample_run_of_ident():
    r = [1, -0.1674, 0.2171, 0.1003, 0.0908, -0.074, 0.0213, -0.0905, -0.0229, -0.091, 0.0333]
    partials = [
        1,
        -0.1674,
        0.1945,
        0.1734,
        0.0985,
        -0.1131,
        -0.0772,
        -0.0972,
        -0.0261,
        -0.0423,
        0.056,
    ]
    assert_allclose(durbin(np.array(r))[0], partials, atol=1.5e-4)  # both have four decimals
    assert [signals.box_pierce(X, lags, 3).dof for lags in (10, 20, 35)] == [7, 17, 32]
    assert [signals.s_test(Y, X, lags, 2).dof for lags in (10, 20, 35)] == [9, 19, 34]
    assert round(float(chi_square(15.0, 7).p), 3) == 0.036


def test_every_partial_autocorrelation_of_a_sine_is_within_one():
    assert np.abs(signals.pacf(np.sin(0.7 * np.arange(60)), 59)).max() <= 1


@pytest.mark.slow
def test_the_tests_and_bands_hold_their_level():
    def trial(key):
        e, u, gaps = jax.random.normal(key, (3, 1001))
        coloured, gapped = u[1:] + 0.8 * u[:-1], jax.numpy.where(gaps > 0.8, np.nan, e)
        tests = [f(x, 10) for f in (signals.box_pierce, signals.ljung_box) for x in (e, gapped)]
        tests.append(signals.s_test(e[1:], coloured, 10))
        beyond_band = abs(signals.acf(coloured, 3)[3]) > 1.96 * signals.acf_stderr(coloured, 3)[3]
        return [
            *(test.p < 0.05 for test in tests),
            beyond_band,
            abs(signals.pacf(e, 3)[3]) > 1.96 / 1001**0.5,
        ]

    rates = np.mean(jid.monte_carlo(trial, 2000).results, axis=1)
    assert_allclose(rates, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 2000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: signals.acf(np.full(30, 0.1), 3), "x is constant"),
        (lambda: signals.pacf([1, 2, np.nan], 2), "2 values, but this needs at least 3"),
        (lambda: signals.ccf(X, Y[1:], 2), "301 rows, but y has 300"),
        (lambda: signals.acf(np.ones((9, 2)), 2), "one series"),
        (lambda: signals.acf([1, np.inf, 2], 1), "inf at row 1"),
        (lambda: signals.ljung_box(X, 3, parameters=3), "more lags"),
        (lambda: signals.durbin_watson([1, np.nan, 2]), "neighbouring"),
    ],
)
def test_bad_series_are_named(call, message):
    with pytest.raises(jid.InputError, match=message):
        call()
