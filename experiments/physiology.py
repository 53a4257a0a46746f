"""Writes three SIMULATED recordings. The papers that they imitate do not print their data."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import jaxid as jid

HEART_LAGS = [[-1, 0, 3], [1, 2]]
BAROREFLEX = 9.0  # ms of the interval between beats for each mmHg


def heart_rate(rng, rows=1024):
    """(24) in Perrott & Cohen, with invented coefficients. The heart anticipates each breath."""
    volume, pressure = lfilter([1], [1, -0.6], rng.normal(size=(2, rows + 1))) * [[0.15], [2]]
    drive = lfilter([4, 5, 0, 0, -3], 1, volume)[1:] + lfilter([0, -0.3, -0.2], 1, pressure)[:-1]
    rate = lfilter([1], [1, -1.1, 0.3], drive + rng.normal(size=rows))
    return {"HR": 70 + rate, "ILV": 2.5 + volume[:-1], "ABP": 90 + pressure[:-1]}


def posture(rng, rows=464):
    """From the model that IDENT's sample run ends with, on an invented platform movement."""
    platform = lfilter([0.23], [1, -0.97], rng.normal(size=rows))
    sway = lfilter([1, -1.46128, 0.57693], [1, -0.95571], 0.334 * rng.normal(size=rows))
    waist = lfilter([1], [1, -0.91393], lfilter([0, 0, 0, 0, 0.1393], 1, platform) + sway)
    return {"waist": waist, "platform": platform}


def beats(rng, rows=600):
    """A row for each beat. Pressure has slow and respiratory waves; every 50th beat is early."""
    wave = [1, -1.8 * np.cos(2 * np.pi * 0.08), 0.81], [1, -1.9 * np.cos(2 * np.pi * 0.2), 0.9025]
    systolic = 0.6 * sum(lfilter([1], poles, rng.normal(size=rows)) for poles in wave)
    rr = 800 + BAROREFLEX * systolic + 12 * rng.normal(size=rows)
    early, normal = np.arange(25, rows - 1, 50), np.ones(rows)
    for beat, shift in ((early, -1), (early + 1, 1)):
        rr[beat] += 300 * shift
        systolic[beat] += 15 * shift
        normal[beat] = 0
    return {"t": np.cumsum(rr) / 1000, "rr": rr, "systolic": 120 + systolic, "normal": normal}


if __name__ == "__main__":
    beside = Path(__file__).with_name
    places = jid.datasets.path("heart_rate"), beside("posture.csv"), beside("beats.csv")
    units = (
        " HR is per minute, ILV in L and ABP in mmHg, at 1.5 rows a second.",
        "",
        " t is in s, rr in ms and systolic in mmHg.",
    )
    for make, path, unit in zip((heart_rate, posture, beats), places, units, strict=True):
        columns = make(np.random.default_rng(0))
        header = f"# SIMULATED by physiology.py.{unit}\n{','.join(columns)}"
        table = np.column_stack([*columns.values()])
        np.savetxt(path, table, "%.6g", ",", header=header, comments="")
