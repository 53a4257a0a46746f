"""What a coarser grid would misread in a record."""

import math

import numpy as np
from jaxtyping import Float

from jaxid.base.errors import listed
from jaxid.data.measurements import Data

_COARSER = 1.05  # times the usual spacing; a clock's jitter stays below it
_NOTABLE = 0.01  # of a channel's variance: a false tone with a tenth of its size
_MOST_POINTS = 8  # for each row, however close some rows lie
_ROUNDING = 1e-9


def aliasing(data: Data, dt: float, held: bool) -> str:
    """In words, with the remedy; or nothing if a grid `dt` apart loses little."""
    t = np.asarray(data.t) - np.asarray(data.t)[0]
    spacing = float(np.median(np.diff(t)))
    if not _COARSER * spacing < dt <= t[-1]:
        return ""
    factor = max(math.ceil(min(dt / spacing, _MOST_POINTS * len(t) * dt / t[-1]) - _ROUNDING), 2)
    fine = np.arange(int(t[-1] * factor / dt) + 1) * dt / factor
    shares = []
    for name, x in zip(data.outputs + data.inputs, np.hstack([data.y, data.u]).T, strict=True):
        times, values = t[~np.isnan(x)], x[~np.isnan(x)]
        if held and name in data.inputs:
            latest = np.searchsorted(times, fine + _ROUNDING * dt, "right") - 1
            shares.append(_between_rows(values[np.maximum(latest, 0)], factor))
        else:
            shares.append(_beyond_nyquist(np.interp(fine, times, values), factor))
    notable = np.array(shares) > _NOTABLE
    if not notable.any():
        return ""
    return (
        f"A grid {dt:g} apart is too coarse for {listed(data.outputs + data.inputs, notable)}: up "
        f"to {min(max(shares), 1):.0%} of the variance aliases, and appears at false frequencies. "
        f"For that spacing after a filter, use resample={dt / factor:.12g} with decimate={factor}."
    )


def _beyond_nyquist(x: Float[np.ndarray, " points"], factor: int) -> float:
    """The line between its ends is taken off, or the jump that joins them would count."""
    power = np.abs(np.fft.rfft(x - np.linspace(x[0], x[-1], len(x)))[1:]) ** 2
    fast = np.fft.rfftfreq(len(x))[1:] > 0.5 / factor
    return _share(power[fast].sum(), power.sum(), np.sum(x**2) * len(x))


def _between_rows(x: Float[np.ndarray, " points"], factor: int) -> float:
    """A held input loses nothing if it changes only on the new grid."""
    missed = x - np.repeat(x[::factor], factor)[: len(x)]
    return _share(np.mean(missed**2), np.var(x), np.mean(x**2))


def _share(part: float, whole: float, size: float) -> float:
    return float(part / whole) if whole > _ROUNDING**2 * size else 0.0
