"""Preparing whole records, so that validation data can get the same treatment."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from jaxid.base.arrays import on_device
from jaxid.base.errors import FitWarning, InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.data.evenness import require_even
from jaxid.data.measurements import Data
from jaxid.data.overloads import like_data
from jaxid.data.records import DataLike, as_list, with_channels
from jaxid.signals import filtering, preparation
from jaxid.signals.gridding import Grid, Rows, channel_table, doubt_about, gridded, require_plain
from jaxid.signals.series import as_series


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Preparation(Summarised):
    """What `prepare` did. Each channel, outputs first, lost `intercept + slope · t`.

    `intercept` and `slope` are `(ny + nu,)`. `origin` is the timestamp at t = 0, where
    `jaxid run` took a trend from times that are timestamps.
    """

    names: tuple[str, ...]
    intercept: np.ndarray
    slope: np.ndarray
    resample: float | None
    difference: tuple[int, int]
    hold: str
    origin: str | None = None
    highpass: float | None = None
    lowpass: float | None = None
    decimate: int = 1
    interpolation: str = "linear"
    ectopic: str | None = None

    @like_data
    def apply(self, data: DataLike, rows: Rows = None) -> Data | list[Data]:
        """Other data, or other `rows`, with these offsets and trends rather than their own."""
        return self._applied(data, rows)

    def _applied(self, data: DataLike, rows: Rows) -> Data | list[Data]:
        grid = Grid(self.resample, self.hold, self.interpolation, self.ectopic)
        prepared = [self._finish(*gridded(record, rows, grid)) for record in as_list(data)]
        if doubt := next(filter(None, (doubt_about(x, rows, grid) for x in as_list(data))), ""):
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return prepared[0] if isinstance(data, Data) else prepared

    def summary(self) -> Table:
        """A row for each channel, with its intercept and slope, and notes on any filters."""
        numbers = np.column_stack([self.intercept, self.slope]).tolist()
        rows = [[name, *row] for name, row in zip(self.names, numbers, strict=True)]
        return Table(["channel", "intercept", "slope"], rows, self._notes())

    @property
    def _prefilters(self) -> bool:
        return self.highpass is not None or self.lowpass is not None

    def _notes(self) -> list[str]:
        notes = []
        if self.ectopic is not None:
            notes.append(f"Beats at which {self.ectopic} marks an ectopic interval were left out.")
        if self.interpolation == "cubic":
            notes.append("The outputs were resampled by a cubic spline.")
        if self._prefilters:
            edges = {"above": self.highpass, "below": self.lowpass}
            band = " and ".join(f"{side} {edge:g}" for side, edge in edges.items() if edge)
            notes.append(
                f"Every channel passed a causal Butterworth filter of order {filtering.ORDER} "
                f"that keeps what is {band} cycles per unit of time. So did the noise: expect "
                "correlated residuals, and judge a model by its simulation."
            )
        if self.decimate > 1:
            notes.append(
                f"One row in {self.decimate} was kept, after an anti-alias filter without lag, "
                "which also sees later rows."
            )
            if self.hold == "zero":
                notes.append(
                    "Any input was read at the middle of the interval over which a model holds "
                    'it. For the phase between measured signals, use hold = "linear".'
                )
        return notes

    def _finish(self, data: Data, earlier: float) -> Data:
        """`earlier` is the time of the row before the first."""
        data, first = self._matched(data), max(self.difference)
        if first or self.intercept.any() or self.slope.any():
            require_plain(data, "Differencing or removing a level")
            if data.levels:
                raise InputError("Data with group columns cannot lose a trend or be differenced.")
            data = self._levelled(data, earlier)
        if self._prefilters:
            data = filtering.prefiltered(data, self.highpass, self.lowpass)
        if self.decimate > 1:
            data = filtering.decimated(data, self.decimate, self.hold == "zero")
        if not first:
            return data
        require_even(data, "Differencing", gaps=True)
        if data.sigma is not None or len(data) <= first:
            raise InputError(
                f"Differencing needs more than {first} evenly spaced rows, and no sigma."
            )
        return _differenced(data, *self.difference)

    def _matched(self, data: Data) -> Data:
        """With the channels in the order of `names`."""
        ny = len(data.outputs)
        matched = with_channels(data, self.names[:ny], self.names[ny:])
        crossed = set(data.inputs) & set(self.names[:ny]) - set(data.outputs)
        if matched is None or crossed:
            raise InputError(f"These data must have the channels {list(self.names)}.")
        return matched

    def _levelled(self, data: Data, earlier: float) -> Data:
        t, ny = np.asarray(data.t), len(data.outputs)
        y, u = np.split(
            channel_table(data) - self.intercept - np.outer(t, self.slope), [ny], axis=1
        )
        # A level that only held has no time of its own. At the first row's, it makes no step.
        is_row = data._preceding is not None and not np.isnan(data._preceding).any()
        line = (self.intercept + self.slope * (earlier if is_row else t[0]))[ny:]
        before, preceding = (
            None if x is None else np.asarray(x) - line
            for x in (data.input_before, data._preceding)
        )
        changes = {"y": y, "u": u, "input_before": before, "_preceding": preceding}
        return replaced(data, **on_device(changes), _state=None)


def _differenced(data: Data, outputs: int, inputs: int) -> Data:
    first = max(outputs, inputs)
    rest, unknown = data[first:], np.full(len(data.inputs), np.nan)
    u = np.vstack([unknown if data._preceding is None else data._preceding, data.u])
    u = np.diff(u, inputs, axis=0)[first - inputs :]
    held = rest.input_before
    changes = {
        "y": np.diff(np.asarray(data.y), outputs, axis=0)[first - outputs :],
        "u": u[1:],
        "input_before": np.zeros(len(data.inputs)) if inputs and held is not None else held,
        "_preceding": None if data._preceding is None else u[0],
    }
    return replaced(rest, **on_device(changes))


def _frequency(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise InputError(f"{name} must be one positive frequency, not {value!r}.")
    return float(value)


@overload
def prepare(
    data: Data,
    rows: Rows = None,
    resample: float | None = None,
    remove: str | None = None,
    difference: int | Sequence[int] = 0,
    hold: str = "zero",
    *,
    highpass: float | None = None,
    lowpass: float | None = None,
    decimate: int = 1,
    interpolation: str = "linear",
    ectopic: str | None = None,
) -> tuple[Data, Preparation]: ...
@overload
def prepare(
    data: Sequence[Data],
    rows: Rows = None,
    resample: float | None = None,
    remove: str | None = None,
    difference: int | Sequence[int] = 0,
    hold: str = "zero",
    *,
    highpass: float | None = None,
    lowpass: float | None = None,
    decimate: int = 1,
    interpolation: str = "linear",
    ectopic: str | None = None,
) -> tuple[list[Data], Preparation]: ...
def prepare(
    data: DataLike,
    rows: Rows = None,
    resample: float | None = None,
    remove: str | None = None,
    difference: int | Sequence[int] = 0,
    hold: str = "zero",
    *,
    highpass: float | None = None,
    lowpass: float | None = None,
    decimate: int = 1,
    interpolation: str = "linear",
    ectopic: str | None = None,
) -> tuple[Data | list[Data], Preparation]:
    """The prepared data, and the `Preparation` that treats other data alike.

    The steps run in the order rows, resample, remove, the prefilter, decimate, difference. Several
    records share one offset and trend. Outputs and inputs pass the same filters.

    Args:
        data: One record or a list, with `y` of `(rows, ny)` and `u` of `(rows, nu)`.
        rows: The first row to keep and the row after the last, counted from 0.
        resample: The spacing of an even grid to interpolate every channel on. It does not
            filter, so there is a `FitWarning` if a coarser grid aliases.
        remove: "mean", or "trend" for the least-squares line in time.
        difference: How often to difference; or a pair, for the outputs and for the inputs.
        hold: Between their rows, inputs are held ("zero"), "linear" or "cubic". A held input is
            decimated to its filtered value at the middle of each new interval, so gains no delay.
        highpass: Prefilter to keep what is above this many cycles per unit of time.
        lowpass: Prefilter to keep what is below this frequency. Both together keep a band.
        decimate: Keep one row in this many, after an anti-alias filter.
        interpolation: How outputs are resampled: "linear", or "cubic" as heartbeats need.
        ectopic: The channel of intervals between heartbeats. Resampling leaves out the rows that
            `signals.ectopic` marks in it, from every channel but other inputs that are held.
    """
    highpass, lowpass = _frequency("highpass", highpass), _frequency("lowpass", lowpass)
    if highpass is not None and lowpass is not None and highpass >= lowpass:
        raise InputError(f"highpass must be below lowpass, but {highpass:g} ≥ {lowpass:g}.")
    decimate = require_count("decimate", decimate)
    require_choice("hold", hold, preparation.METHODS)
    require_choice("interpolation", interpolation, ("linear", "cubic"))
    if resample is None and (ectopic is not None or "cubic" in (interpolation, hold)):
        raise InputError("Cubic interpolation and ectopic need resample, the new spacing.")
    grid = Grid(resample, hold, interpolation, ectopic)
    records = [gridded(record, rows, grid)[0] for record in as_list(data)]
    for dt in (float(record.dt) for record in records if record.dt is not None):
        if highpass is not None and decimate > 1 and highpass >= 0.5 / (decimate * dt):
            raise InputError(
                f"decimate = {decimate} keeps what is below {0.5 / (decimate * dt):g} cycles per "
                f"unit of time, so highpass = {highpass:g} would leave nothing."
            )
    names = records[0].outputs + records[0].inputs
    orders = difference if isinstance(difference, list | tuple) else (difference, difference)
    if len(orders) != 2:
        raise InputError(f"difference must be a number or a pair, not {difference!r}.")
    outputs, inputs = (require_count("difference", order, 0) for order in orders)
    intercept, slope = np.zeros(len(names)), np.zeros(len(names))
    if remove is not None:
        require_choice("remove", remove, ("mean", "trend"))
        t = np.concatenate([record.t for record in records])
        columns = zip(
            names, np.vstack([channel_table(record) for record in records]).T, strict=True
        )
        series = [as_series(repr(name), x, gaps=True, varying=False) for name, x in columns]
        lines = [
            (0, np.nanmean(x)) if remove == "mean" else preparation.detrend(x, t)[1:]
            for x in series
        ]
        slope, intercept = np.array(lines, float).T
    found = Preparation(
        names,
        intercept,
        slope,
        resample,
        (outputs, inputs),
        hold,
        None,
        highpass,
        lowpass,
        decimate,
        interpolation,
        ectopic,
    )
    return found._applied(data, rows), found
