import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid import signals

DT = 1 / 2400
T = DT * np.arange(4800)
W = 2 * np.pi * np.array([15, 37])
VOLUME, FLOW = np.sin(np.outer(T, W)) @ [0.25, 0.04], np.cos(np.outer(T, W)) @ (W * [0.25, 0.04])
LUNG = {"compliance": 0.2, "resistance": 0.04, "baseline": 5, "quadratic": 2e-4, "inertance": 3e-6}
PRESSURE = 5 + VOLUME / 0.2 + 0.04 * FLOW + 2e-4 * FLOW * np.abs(FLOW)
PRESSURE -= 3e-6 * np.sin(np.outer(T, W)) @ (W**2 * [0.25, 0.04])


def test_mechanics_are_recovered_and_their_intervals_cover_under_correlated_noise():
    exact = signals.mechanics(PRESSURE, FLOW, DT, quadratic=True, inertance=True)
    # A central difference of the faster sine is short by (w dt)² / 6.
    assert_allclose(
        [exact.value[name] for name in LUNG], list(LUNG.values()), rtol=(W[1] * DT) ** 2 / 4
    )

    def trial(key):
        noise = jnp.convolve(jax.random.normal(key, (4805,)), jnp.full(6, 0.03), "valid")
        return signals.mechanics(PRESSURE + noise, FLOW, DT, quadratic=True, inertance=True)

    coverage = jid.monte_carlo(trial, 600, truth=LUNG).summary().to_frame()["coverage"]
    assert_allclose(coverage[list(LUNG)], 0.95, atol=3 * np.sqrt(0.05 * 0.95 / 600))


def test_an_offset_of_the_flow_meter_goes_into_the_drift():
    found = signals.mechanics(VOLUME / 0.2 + 0.04 * FLOW, FLOW + 0.5, DT, drift=True).value
    assert_allclose(
        [found["compliance"], found["resistance"], found["drift"]], [0.2, 0.04, -2.5], rtol=1e-5
    )
    with pytest.raises(jid.InputError, match="too plain"):
        signals.mechanics(PRESSURE, np.where(FLOW > 0, 1, -1), DT, quadratic=True)


def test_work_is_what_the_resistance_takes():
    found = signals.work(5 + VOLUME / 0.2 + 0.04 * FLOW, FLOW, DT, span=1)
    parts = 0.0980665 * 0.04 * (W * [0.25, 0.04]) ** 2 / 2
    assert_allclose([found.power, found.work], [parts.sum(), 2 * parts.sum()], rtol=1e-10)
    assert_allclose(
        (found.density * found.spectra.bandwidth)[np.array([29, 73])], parts, rtol=1e-10
    )
    other = signals.work(98.0665 * 0.04 * FLOW, 1000 * FLOW / 60, 60 * DT, "Pa", "mL")
    assert_allclose(other.work, found.work, rtol=1e-10)


def test_effort_whole_and_in_pieces():
    trace = 0.3 * np.sin(2 * np.pi * 15 * np.arange(730) / 240)
    expected = (0.3 * 2 * np.sin(np.pi * 15 / 240) * 240) ** 2 / 2
    assert_allclose(signals.effort(trace, 1 / 240, 240), [expected] * 3, rtol=1e-12)
    flow = signals.flow_spectrum(trace[:721], 1 / 240)
    assert_allclose(np.sum(flow.sxx * flow.bandwidth), expected, rtol=1e-12)

    pending, found = None, []
    for piece in np.split(VOLUME, [0, 1, 30, 31, 400, 2000]):
        pending, windows = signals.effort_step(pending, piece, DT, 100, scale=2)
        found += windows.tolist()
    assert_allclose(found, 2 * np.mean((np.diff(VOLUME)[:4700] / DT).reshape(47, 100) ** 2, axis=1))
