import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import jaxid as jid
from experiments.physiology import beats
from jaxid import signals

BEATS = beats(np.random.default_rng(1), 200)
T, RR, NORMAL = BEATS["t"], BEATS["rr"], BEATS["normal"] == 1


@pytest.mark.parametrize("left_out", [[], [0, 1, 7, 8, 199], list(range(2, 198))])
def test_the_spline_is_scipys_through_the_kept_samples(left_out):
    keep, x = ~np.isin(np.arange(len(T)), left_out), np.sqrt(T) + 0.01 * np.sin(T)
    grid, found = signals.resample(T, x, 0.25, method="cubic", keep=keep)
    assert_allclose(grid, np.arange(T[0], T[-1], 0.25))
    expected = CubicSpline(T[keep], x[keep])(np.clip(grid, T[keep][0], T[keep][-1]))
    assert_allclose(found, expected, rtol=1e-9)


def test_each_series_of_a_batch_loses_its_own_ectopic_beats():
    def resampled(rr):
        return signals.resample(T, rr, 0.25, 600, method="cubic", keep=~signals.ectopic(rr))[1]

    found = jax.jit(jax.vmap(resampled))(np.stack([RR, np.roll(RR, 9)]))
    for shift, values in zip((0, 9), found, strict=True):
        keep = np.roll(NORMAL, shift)
        spline = CubicSpline(T[keep], np.roll(RR, shift)[keep])
        assert_allclose(values, spline(T[0] + 0.25 * np.arange(600)), rtol=1e-10)


def test_a_spline_keeps_the_power_that_lines_lose():
    t = [0.0]
    while t[-1] < 600:  # a 30 ms sine at 0.25 Hz, whose power is 450 ms²
        t.append(t[-1] + 1 + 0.03 * np.sin(2 * np.pi * 0.25 * t[-1]))
    for method, power in (("cubic", 437), ("linear", 299)):
        _, x = signals.resample(t[1:], 1000 * np.diff(t), 0.25, method=method)
        assert np.var(np.asarray(x)) == pytest.approx(power, abs=0.5)


def test_the_high_frequency_power_of_a_real_heart(reference):
    t, rr, normal = np.loadtxt(reference / "heartbeats.csv", delimiter=",", skiprows=1).T

    def power(keep):
        _, x = signals.resample(t, rr, 0.25, method="cubic", keep=keep)
        return float(signals.spectrum(x, 0.25, "welch", length=1024).band_power(0.15, 0.4).value)

    marked = np.asarray(signals.ectopic(rr))
    assert (np.sum(normal == 0), marked.sum(), normal[marked].sum()) == (68, 62, 0)
    assert [power(normal), power(~marked), power(None)] == pytest.approx([543, 574, 907], abs=0.5)


def test_premature_beats_their_pauses_and_missed_beats_are_marked():
    rr = np.linspace(600, 1100, len(T))  # a slowing heart is not ectopic
    rr[[0, 50, 120]] *= 0.7, 0.6, 2
    assert_array_equal(np.flatnonzero(signals.ectopic(rr)), [0, 1, 50, 51, 120])


def test_prepare_drops_the_beats_from_every_channel_and_remembers_it(tmp_path):
    data = jid.Data(RR, BEATS["systolic"], t=T, outputs="rr", inputs="systolic")
    even, done = jid.prepare(data, resample=0.25, interpolation="cubic", hold="cubic", ectopic="rr")
    expected = CubicSpline(T[NORMAL], np.c_[RR, BEATS["systolic"]][NORMAL])(even.t)
    jid.save(done, tmp_path / "done.jaxid")
    for found in (even, jid.load(tmp_path / "done.jaxid").apply(data)):
        assert_allclose(np.hstack([found.y, found.u]), expected, rtol=1e-10)


def test_a_spline_that_swings_across_a_long_gap_is_noticed():
    t = np.where(np.arange(len(T)) > 24, T + 300, T)
    with pytest.warns(jid.FitWarning, match="swings"):
        signals.resample(t, RR, 0.25, method="cubic")
    with pytest.raises(jid.InputError, match="swings"):
        jid.prepare(jid.Data(RR, t=t), resample=0.25, interpolation="cubic")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: signals.resample(T[:3], RR[:3], 0.25, method="cubic"), "at least 4"),
        (lambda: signals.resample(T, RR, 0.25, method="spline"), "method"),
        (lambda: signals.resample(T, RR, 0.25, hold="zero", method="cubic"), "contradicts"),
        (lambda: signals.resample(T, RR, 0.25, keep=np.arange(len(T))), "True or False"),
        (lambda: signals.resample(T, RR, 0.25, keep=NORMAL[1:]), "keep has 199"),
        (lambda: signals.ectopic(RR - 800), "positive"),
        (lambda: signals.ectopic(RR, 20), "tolerance"),
        (lambda: jid.prepare(jid.Data(RR, t=T), interpolation="cubic"), "need resample"),
        (lambda: jid.prepare(jid.Data(RR, t=T), resample=1, ectopic="rr"), "ectopic"),
    ],
)
def test_bad_beats_are_refused(call, message):
    with pytest.raises(jid.InputError, match=message):
        call()
