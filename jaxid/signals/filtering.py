"""Prefiltering and decimating a record.

One linear filter F on every channel leaves the system alone: y = G u gives F y = G (F u). It
changes the noise, and so the frequencies to which a fit attends (Ljung, System Identification).
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxid.base.arrays import on_device
from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.data.clock import Clock, make_clock
from jaxid.data.dates import from_dates
from jaxid.data.evenness import require_even
from jaxid.data.measurements import Data, dated

ORDER = 4  # of each Butterworth edge: 80 dB a decade, and little ringing
PASSED = 0.8  # the share of the new Nyquist frequency up to which decimation keeps a tone
_ATTENUATION = 62  # dB, so that Kaiser's approximate design is within about 0.1% in both bands


def prefiltered(data: Data, highpass: float | None, lowpass: float | None) -> Data:
    """Through a causal Butterworth filter that has settled on the levels before the first row."""
    from scipy import signal

    dt = _filterable_spacing(data, "Prefiltering")
    edges = {"highpass": highpass, "lowpass": lowpass}
    given = {name: edge for name, edge in edges.items() if edge is not None}
    for name, edge in given.items():
        if not 1 / (len(data) * dt) <= edge < 0.5 / dt:
            raise InputError(
                f"{name} is {edge:g} cycles per unit of time, but must lie between one cycle in "
                f"the record, {1 / (len(data) * dt):g}, and the Nyquist frequency, {0.5 / dt:g}."
            )
    kind = "bandpass" if len(given) == 2 else next(iter(given))
    corners = np.squeeze(list(given.values()))
    sections = signal.butter(ORDER, corners, kind, fs=1 / dt, output="sos")
    level = _level_before(data)
    settled = level if highpass is None else np.zeros_like(level)
    values = settled + signal.sosfilt(sections, np.hstack([data.y, data.u]) - level, axis=0)
    return _with_values(data, values, settled)


def decimated(data: Data, factor: int, held: bool) -> Data:
    """Every `factor`-th row from the first, after a symmetric low-pass filter, which has no lag.

    A `held` input is read at the middle of the rows that it now stands for. Read at their start,
    its longer hold would add (factor − 1) / 2 rows of delay, which a fit takes from the system.
    """
    _filterable_spacing(data, "Decimation")
    if len(data) <= factor:
        raise InputError(f"decimate = {factor} would leave one row of these {len(data)}.")
    level, at_rest = _level_before(data), data.input_before is not None
    y, u = np.split(np.hstack([data.y, data.u]) - level, [len(data.outputs)], axis=1)
    parts = [_anti_aliased(y, factor, 0, at_rest)]
    if data.inputs:
        parts.append(_anti_aliased(u, factor, factor - 1 if held else 0, at_rest))
    return _on_every(_with_values(data, level + np.hstack(parts), level), factor)


def _anti_aliased(
    x: Float[np.ndarray, "rows channels"], factor: int, half_rows: int, at_rest: bool
) -> Float[np.ndarray, "kept channels"]:
    """The filtered `x`, this many `half_rows` after every `factor`-th row."""
    from scipy import signal

    count, beta = signal.kaiserord(_ATTENUATION, (1 - PASSED) / factor)
    before = (count - half_rows) // 2
    after = before + half_rows
    taps = signal.firwin(before + 1 + after, (1 + PASSED) / 2 / factor, window=("kaiser", beta))
    # Mirrored ends keep the level and the spread of the rows near them.
    padded = np.pad(x, ((before, after), (0, 0)), "reflect")
    if at_rest:  # the past is known, and a mirror would hide a first step
        padded[:before] = 0
    return signal.oaconvolve(padded, taps[:, None], "valid", axes=0)[::factor]


def _filterable_spacing(data: Data, step: str) -> float:
    if data.doses is not None or data.censored is not None:
        raise InputError(f"{step} does not suit doses or censored values. Fit the record as it is.")
    if data.sigma is not None:
        raise InputError(f"{step} leaves no known sigma, as it mixes rows. Leave out one of them.")
    if data.levels:
        raise InputError(f"{step} does not suit group columns, such as {data.levels[0][0]!r}.")
    require_even(data, step, gaps=False)
    for name, missing in zip(data.outputs, np.isnan(np.asarray(data.y)).T, strict=True):
        if missing.any():
            raise InputError(
                f"{step} needs every value, but {name!r} lacks {missing.sum()}, the first at "
                f"t = {np.asarray(data.t)[missing][0]:g}. Bridge short gaps with "
                f"resample={float(np.asarray(data.dt)):.12g}, or split the record at long ones."
            )
    return float(np.asarray(data.dt))


def _level_before(data: Data) -> Float[np.ndarray, " channels"]:
    inputs = np.asarray(data.u)[0] if data.input_before is None else data.input_before
    return np.concatenate([np.asarray(data.y)[0], inputs])


def _with_values(
    data: Data, values: Float[np.ndarray, "rows channels"], before: Float[np.ndarray, " channels"]
) -> Data:
    ny = len(data.outputs)
    changes = {"y": values[:, :ny], "u": values[:, ny:]}
    if data.input_before is not None:
        changes["input_before"] = before[ny:]
    if data._preceding is not None:  # that row did not pass through the filter
        changes["_preceding"] = changes.get("input_before", np.full(len(data.inputs), np.nan))
    return replaced(data, **on_device(changes), _state=None)


def _on_every(data: Data, factor: int) -> Data:
    """With the times and dates of every `factor`-th row."""
    t: Any = np.asarray(data.t)[::factor]
    spacing: Any = factor * np.ravel(np.asarray(data.dt))
    even = data.clock.slots is None
    clock = Clock(t, spacing, None) if even else make_clock(len(t), t, None)
    step = None if clock.slots is None else on_device(spacing.reshape(()))
    data = replaced(data, clock=on_device(clock), _step=step)
    if data._dates is None:
        return data
    return dated(data, from_dates(data._dates.values[::factor]), data._dates.unit)
