"""Writes SIMULATED recordings: two like those of Frome (1972), whose own are not printed, with 240
samples a minute; and one of a ventilator that leaks.
"""

from pathlib import Path

import numpy as np
from scipy import interpolate, signal

import jaxid as jid

DT = 1 / 240
# The airways, in cmH2O, litres and minutes. Frome's pressure is that from the mouth to the alveoli
# (6.2), which lacks the lung's recoil. The resistances give about his 0.7 J/min. He finds that
# pressure leads flow, but prints no angle: the inertance is invented to make that lead visible.
LUNG = {"resistance": 0.015, "quadratic": 1.5e-4, "inertance": 2e-5}
# A passive patient, in cmH2O, litres and seconds.
PATIENT = {"compliance": 0.03, "resistance": 10.0}


def breaths(rng, minutes, rate, depth):
    """The volume in litres as a smooth function of time. No two breaths are alike."""
    t = np.arange(-0.5, minutes + 0.5, DT / 8)

    def wander(size):
        slow = signal.sosfilt(signal.butter(2, 3, fs=8 / DT, output="sos"), rng.normal(size=len(t)))
        return 1 + size * slow / slow.std()

    turn = 2 * np.pi * np.cumsum(rate(t) * wander(0.12)) * DT / 8
    volume = depth(t) * wander(0.15) * (1 - np.cos(turn) + 0.15 * np.sin(2 * turn)) / 2
    return interpolate.make_interp_spline(t, volume, k=5)


def pressure_and_flow(rng, rows=1024, dt=DT):
    t, volume = dt * np.arange(rows), breaths(rng, rows * dt, lambda t: 15, lambda t: 0.55)
    flow = volume(t, 1)
    pressure = LUNG["inertance"] * volume(t, 2)
    pressure += (LUNG["resistance"] + LUNG["quadratic"] * np.abs(flow)) * flow
    return t, pressure + signal.lfilter([0.04], [1, -0.7], rng.normal(size=rows)), flow


def impedance(rng, minutes=12):
    """Rest, exercise from minute 4 to 8, and recovery, with a drifting baseline."""

    def load(t):
        return 1 / (1 + np.exp(-4 * (t - 4))) / (1 + np.exp(2 * (t - 8)))

    t = DT * np.arange(240 * minutes + 1)
    volume = breaths(rng, minutes, lambda t: 14 + 8 * load(t), lambda t: 0.5 + 0.4 * load(t))
    return t, volume(t) + np.cumsum(0.012 * rng.normal(size=len(t)))


def ventilation(rng, count=20, leak=0.05, dt=0.04):
    """Breaths of 4 s: half a sine of flow in, and a passive expiration that the meter reads low."""
    tau, s = PATIENT["compliance"] * PATIENT["resistance"], np.arange(0, 4, dt)
    out = np.maximum(s - 1, 0) / tau
    volume = np.where(s < 1, (1 - np.cos(np.pi * s)) / 2, (1 + out) * np.exp(-out))
    flow = np.where(s < 1, np.pi / 2 * np.sin(np.pi * s), -out * np.exp(-out) / tau)
    depth = 0.5 + 0.03 * rng.normal(size=(count, 1))
    volume, flow = np.ravel(depth * volume), np.ravel(depth * flow)
    pressure = 5 + volume / PATIENT["compliance"] + PATIENT["resistance"] * flow
    pressure += 0.1 * rng.normal(size=len(flow))
    return dt * np.arange(len(flow)), pressure, np.where(flow < 0, (1 - leak) * flow, flow)


if __name__ == "__main__":
    rng, beside = np.random.default_rng(0), Path(__file__).with_name
    slow, fast = "240 samples a minute", "25 samples a second"
    for path, rate, header, (_, *columns) in [
        (jid.datasets.path("pressure_flow"), slow, "pressure,flow", pressure_and_flow(rng)),
        (beside("impedance.csv"), slow, "impedance", impedance(rng)),
        (beside("ventilation.csv"), fast, "pressure,flow", ventilation(rng)),
    ]:
        header = f"# SIMULATED by breathing.py, at {rate}.\n{header}"
        np.savetxt(path, np.column_stack(columns), "%.5g", ",", header=header, comments="")
