import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxid as jid
from experiments.breathing import PATIENT, ventilation
from jaxid import signals

DT, BREATH = 0.04, 100
T, PRESSURE, FLOW = ventilation(np.random.default_rng(1), leak=0)
LEAKING = np.where(FLOW < 0, 0.95 * FLOW, FLOW)
LABELS = np.arange(len(T)) // BREATH


def test_a_sound_record_raises_no_doubt():
    found = signals.mechanics(PRESSURE, FLOW, DT)
    assert found.ok and abs(found.leak) < 0.01
    assert found.r_squared == pytest.approx(np.corrcoef(PRESSURE, found.fitted)[0, 1] ** 2)
    assert f"R² = {found.r_squared:.4f}" in found.summary()


def test_a_leak_is_noticed_and_its_remedies_work():
    with pytest.warns(jid.FitWarning, match="About 5% less air.*Set drift, or breaths"):
        spoiled = signals.mechanics(PRESSURE, LEAKING, DT)
    assert not spoiled.ok and spoiled.value["compliance"] > 1.2 * PATIENT["compliance"]
    for remedy in ({"drift": True}, {"drift": True, "breaths": True}):
        found = signals.mechanics(PRESSURE, LEAKING, DT, **remedy)
        assert found.ok and found.leak == pytest.approx(0.05, abs=0.005)
        # No fit can tell whether the meter is right on the way in or out.
        assert 0.95 < found.value["compliance"] / PATIENT["compliance"] < 1


def test_a_poor_fit_and_a_reversed_flow_are_noticed():
    with pytest.warns(jid.FitWarning, match="poor fit"):
        assert not signals.mechanics(PRESSURE + 5 * np.sin(0.7 * T), FLOW, DT).ok
    with pytest.warns(jid.FitWarning, match="negative compliance"):
        assert not signals.mechanics(PRESSURE, -FLOW, DT).ok


def test_each_breath_is_its_own_least_squares_fit():
    # The record starts in an expiration, and that part of a breath is left out.
    found = signals.mechanics(PRESSURE[40:], FLOW[40:], DT, elastic=True, breaths=True)
    assert_array_equal(found.breaths.start, [0, *range(BREATH - 40, len(T) - 40, BREATH)])
    assert_array_equal(found.breaths.used, np.arange(20) > 0)
    flow, pressure = FLOW.reshape(-1, BREATH)[1:], PRESSURE.reshape(-1, BREATH)[1:]
    slope = np.gradient(FLOW, DT).reshape(-1, BREATH)[1:]
    volume = DT * (np.cumsum(flow, 1) - flow / 2) - DT**2 / 12 * slope
    X = np.stack([volume, flow, np.ones_like(flow)], axis=2)
    elastance, resistance, _ = (np.linalg.pinv(X) @ pressure[..., None])[..., 0].T
    for name, expected in (("compliance", 1 / elastance), ("resistance", resistance)):
        assert_allclose(found.breaths.value[name][1:], expected, rtol=1e-9)
        assert found.value[name] == pytest.approx(np.median(expected))
    figure = jid.plot.mechanics(found, PRESSURE[40:], DT)
    assert_allclose(figure.axes[1].lines[0].get_ydata()[1:], 1 / elastance)
    plt.close(figure)


@pytest.mark.slow
def test_the_interval_of_a_median_covers_when_breaths_differ():
    trials, rng = 600, np.random.default_rng(0)
    extra = np.repeat(rng.normal(size=(trials, 20)), BREATH, axis=1)  # resistance, by breath

    def interval(pressure):
        found = signals.mechanics(pressure, FLOW, DT, breaths=LABELS)
        return [end["resistance"] for end in found.confint()]

    lower, upper = jax.jit(jax.vmap(interval))(PRESSURE + extra * FLOW[None])
    covered = np.mean((lower < PATIENT["resistance"]) & (PATIENT["resistance"] < upper))
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.05 * 0.95 / trials))


@pytest.mark.slow
def test_a_real_ventilator_that_leaks(reference):
    label, flow, pressure = np.loadtxt(reference / "ventilator.csv", delimiter=",", skiprows=1).T
    with pytest.warns(jid.FitWarning, match="compliance of 0.139 is doubtful"):
        signals.mechanics(pressure, flow, 0.02)
    for breaths in (True, label):
        found = signals.mechanics(pressure, flow, 0.02, breaths=breaths)
        assert found.ok and found.value["compliance"] == pytest.approx(0.029, abs=5e-4)


@pytest.mark.parametrize(
    ("flow", "breaths", "message"),
    [
        (FLOW + 5, True, "never changes its sign"),
        (FLOW, LABELS[1:], "a label for each of the 2000 rows"),
        (FLOW, np.where(T < 3, np.nan, LABELS), "no label at row 0"),
        (FLOW, LABELS // 10, "2 whole breaths"),
    ],
)
def test_bad_breaths_are_refused(flow, breaths, message):
    with pytest.raises(jid.InputError, match=message):
        signals.mechanics(PRESSURE, flow, DT, breaths=breaths)
