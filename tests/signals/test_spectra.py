import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxid as jid
from jaxid import signals

CLOSE = {"rtol": 1e-10, "atol": 1e-12}
RNG = np.random.default_rng(0)
X = 3 + RNG.normal(size=1001)
Y = signal.lfilter([0, 1, 0.5], [1, -0.6], X) + RNG.normal(size=1001)


@pytest.mark.parametrize("rows", [1000, 1001])
def test_the_periodogram_is_scipys(rows):
    frequency, density = signal.periodogram(X[:rows], fs=4)
    found = signals.periodogram(X[:rows], 0.25)
    assert_allclose([found.frequency, found.sxx], [frequency[1:], density[1:]], **CLOSE)


@pytest.mark.parametrize(
    ("options", "peer", "first"),
    [
        ({"method": "welch", "length": 128}, {"nperseg": 128}, 0),
        ({"method": "welch", "length": 75}, {"nperseg": 75}, 0),
        (
            {"method": "bartlett", "segments": 7},
            {"nperseg": 143, "noverlap": 0, "window": "boxcar"},
            1,
        ),
    ],
)
def test_segments_are_scipys(options, peer, first):
    found = signals.cross_spectrum(X, Y, 0.25, **options)
    assert_allclose(found.frequency, signal.csd(X, Y, 4, **peer)[0], **CLOSE)
    assert_allclose(found.sxy[first:], signal.csd(X, Y, 4, **peer)[1][first:], **CLOSE)
    assert_allclose(found.syy[first:], signal.welch(Y, 4, **peer)[1][first:], **CLOSE)
    if first:
        assert_allclose(np.sum(found.syy * found.bandwidth), Y.var(), **CLOSE)
    else:
        assert_allclose(found.coherence, signal.coherence(X, Y, 4, **peer)[1], **CLOSE)


@pytest.mark.parametrize("rows", [2, 32, 33, 97])
@pytest.mark.parametrize("span", [1, 2, 5, 8, 200])
def test_method_d_sums_to_the_variance_and_the_covariance(rows, span):
    found = jax.device_get(signals.cross_spectrum(X[:rows], Y[:rows], 0.3, span=span))
    sums = [np.sum(density * found.bandwidth) for density in (found.sxx, found.cospectrum)]
    assert_allclose(sums, np.cov(X[:rows], Y[:rows], ddof=0)[0], rtol=1e-12)


def test_the_example_of_method_d():
    power = np.abs(np.fft.fft(X[:32]) / 32) ** 2
    power[16] /= 2
    means = [power[a:b].mean() for a, b in ((1, 3), (3, 8), (8, 13), (13, 17))]
    found = signals.spectrum(X[:32], span=5)
    assert_allclose(found.sxx, 2 * 32 * np.array(means), **CLOSE)
    assert found.dof.tolist() == [4, 10, 10, 7]


def test_idents_estimate_is_the_windowed_sum_of_tapered_covariances():
    taper = np.hamming(200)
    x, y = (signal.detrend(series[:200]) * taper for series in (X, Y))
    lags, found = (
        np.arange(-199, 200),
        signals.cross_spectrum(X[:200], Y[:200], method="ident", lag_window=0.5),
    )
    window = np.where(np.abs(lags) <= 100, 0.54 + 0.46 * np.cos(np.pi * lags / 100), 0)
    waves = np.exp(-2j * np.pi * np.outer(found.frequency, lags))
    expected = 2 * waves @ (window * np.correlate(y, x, "full")) / np.sum(taper**2)
    assert_allclose(found.sxy[1:-1], expected[1:-1], **CLOSE)
    narrow = signals.cross_spectrum(X[:200], Y[:200], method="ident", lag_window=0.5, band=1 / 4)
    assert narrow.frequency[-1] == 1 / 8
    assert_allclose(narrow.syy[:40], found.syy[:40], rtol=0.02)  # the cut reaches in by side lobes


@pytest.mark.parametrize(
    "options", [{"span": 9}, {"method": "bartlett"}, {"method": "welch"}], ids=["D", "B", "Welch"]
)
def test_bands_and_thresholds_hold_their_level(options):
    def trial(key):
        x, e = jax.random.normal(key, (2, 1024))
        unrelated, related = (signals.cross_spectrum(x, y, **options) for y in (e, 2 * x + e))
        bands = (
            related.confint(),
            signals.transfer_function(x, 2 * x + e, **{"method": "daniell"} | options).confint(),
        )
        bands += related.phase_confint(), related.coherence_confint()
        inside = [
            (low <= true) & (true <= high)
            for (low, high), true in zip(bands, (2, 2, 0, 0.8), strict=True)
        ]
        return jnp.stack([unrelated.coherence < unrelated.coherence_threshold(), *inside])[
            :, np.array([0, 20, -1])
        ]

    rates, error = jid.monte_carlo(trial, 2000).results.mean(axis=0), np.sqrt(0.05 * 0.95 / 2000)
    assert_allclose(rates[:2], 0.95, atol=3.5 * error)
    assert_allclose(rates[4, 1], 0.95, atol=3.5 * error)
    assert (rates[2:4, 1] > 0.95).all()  # gain and phase share one disc, so each covers more


def test_the_band_of_idents_estimate_covers():
    def trial(key):
        lower, upper = signals.spectrum(
            jax.random.normal(key, (512,)), method="ident", band=0.5
        ).confint()
        return (lower[100] < 2) & (upper[100] > 2)

    assert jid.monte_carlo(trial, 2000).results.mean() > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 2000)


def test_a_delay_of_three_rows():
    u = np.random.default_rng(1).normal(size=2**16)
    found = signals.transfer_function(u[3:], 2 * u[:-3], length=1000)
    assert found.frequency[50] == pytest.approx(0.05)
    assert abs(found.gain[50] - 2) < found.confint().upper[50] - found.gain[50] < 0.02
    lower, upper = (np.degrees(end[50]) for end in found.spectra.phase_confint())
    assert -54.5 < lower < -54 < upper < -53.5


def test_the_impulse_response_and_the_noise_that_it_leaves():
    u, e = np.random.default_rng(2).normal(size=(2, 2**15))
    true = np.array([0, 0, 2, 0.2, 0.62, -0.4])
    y = np.convolve(u, true)[: len(u)] + 0.3 * e
    assert_allclose(signals.impulse_response(u, y, 5), true, atol=4 * 0.3 * np.sqrt(1.2 / len(u)))
    assert_allclose(signals.noise_series(u, y, true), 0.3 * e, atol=1e-12)


def test_coherence_needs_smoothing():
    assert (
        round(
            signals.cross_spectrum(X, Y, method="bartlett", segments=16).coherence_threshold()[5], 3
        )
        == 0.181
    )
    for options in ({"span": 1}, {"method": "bartlett", "segments": 1}):
        with pytest.raises(jid.InputError, match="always 1"):
            _ = signals.cross_spectrum(X, Y, **options).coherence


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1, np.nan, 2, 3]}, "nan at row 1"),
        ({"x": np.ones(9)}, "constant"),
        ({"x": X[:9], "method": "welch"}, "9 rows cannot"),
        ({"dt": -1}, "dt must"),
        ({"method": "welch", "span": 3}, "no option 'span'"),
        ({"method": "ident", "band": 0.3}, "band must"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(jid.InputError, match=message):
        signals.spectrum(**{"x": X} | arguments)
