"""Writes two SIMULATED recordings. The papers that they imitate do not print their data."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

HEART_LAGS = [[-1, 0, 3], [1, 2]]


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


if __name__ == "__main__":
    for make in (heart_rate, posture):
        columns = make(np.random.default_rng(0))
        header, path = (
            f"# SIMULATED by physiology.py.\n{','.join(columns)}",
            Path(__file__).with_name(f"{make.__name__}.csv"),
        )
        np.savetxt(
            path, np.column_stack([*columns.values()]), "%.6g", ",", header=header, comments=""
        )
