import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxid as jid
from jaxid import signals

TRIALS, ROWS, DT, BAND = 1000, 1200, 0.5, (0.2, 0.6)
WHITE, NOISE = np.random.default_rng(0).normal(size=(2, TRIALS, ROWS))
U = signal.lfilter([1], [1, -0.5], WHITE)
Y = signal.lfilter([2, -1.5], 1, U) + 2 * NOISE
DELAY = np.exp(-2j * np.pi * DT * np.linspace(*BAND, 4001))
DENSITY = 2 * DT / np.abs(1 - 0.5 * DELAY) ** 2
POWER = DENSITY.mean() * (BAND[1] - BAND[0])
GAIN = np.sqrt(np.average(np.abs(2 - 1.5 * DELAY) ** 2, weights=DENSITY))


def assert_calibrated(found, true):
    value, stderr, lower, upper = map(np.asarray, found)
    assert abs(value.mean() - true) < value.std() / 4  # a bias that costs under 1% of coverage
    assert value.std() / stderr.mean() == pytest.approx(1, abs=3 / np.sqrt(2 * TRIALS))
    covered = np.mean((lower < true) & (true < upper))
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.05 * 0.95 / TRIALS))


@pytest.mark.parametrize("method", ["daniell", "welch", "ident"])
def test_band_powers_and_gains_have_the_errors_that_they_claim(method):
    def trial(u, y):
        spectra = signals.cross_spectrum(u, y, DT, method)
        found = [spectra.band_power(*BAND)]
        if method != "ident":
            found.append(spectra.band_gain(*BAND))
        return [(x.value, x.stderr, *x.confint()) for x in found]

    for found, true in zip(jax.jit(jax.vmap(trial))(U, Y), (POWER, GAIN), strict=False):
        assert_calibrated(found, true)


def test_bands_that_cut_estimates_add_up_to_the_variance():
    spectrum = signals.spectrum(U[0], DT)
    parts = [spectrum.band_power(*ends).value for ends in ((0, 0.123), (0.123, 0.77), (0.77, 1))]
    assert sum(parts) == pytest.approx(U[0].var(), rel=1e-12)


def test_a_gain_without_noise_is_exact_and_one_without_a_path_may_be_zero():
    exact = signals.transfer_function(U[0], -3e-6 * U[0], DT, "daniell").band_gain(*BAND)
    assert_allclose([exact.value, exact.coherence], [3e-6, 1])
    assert exact.stderr < 1e-12
    assert signals.cross_spectrum(U[0], NOISE[0], DT).band_gain(*BAND).confint(0.999).lower == 0


@pytest.mark.parametrize(
    ("band", "message"),
    [
        ((0.4, 0.15), "must rise"),
        ((0.5, 1.1), "between 0 and 1,"),
        ((np.nan, 0.5), "must rise"),
        ((0.2, 0.201), "narrower than one estimate"),
        (([0.1, 0.2], 0.5), "one frequency"),
    ],
)
def test_a_bad_band_is_refused(band, message):
    with pytest.raises(jid.InputError, match=message):
        signals.spectrum(U[0], DT).band_power(*band)


def test_a_gain_that_the_smoothing_would_bias_is_refused():
    for options, message in (({"method": "ident"}, "too small"), ({"span": 1}, "always 1")):
        with pytest.raises(jid.InputError, match=message):
            signals.cross_spectrum(U[0], Y[0], DT, **options).band_gain(*BAND)
