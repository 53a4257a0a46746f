"""One record of measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid.base import limits
from jaxid.base.arrays import array_module, is_traced, on_device, on_host
from jaxid.base.errors import InputError, plural, require_choice
from jaxid.base.node import Node, replaced
from jaxid.base.stored import storable
from jaxid.data import arguments, frames
from jaxid.data.arguments import Numbers as Numbers
from jaxid.data.arguments import default_names as default_names
from jaxid.data.calendars import Step
from jaxid.data.clock import Clock, make_clock
from jaxid.data.dates import Dates, Stamps, from_dates, pack
from jaxid.data.doses import Doses, regimen
from jaxid.data.rounding import spacing_before_rounding


@storable
class Data(Node):
    """One record: outputs, inputs and times, with time as the first axis.

    A list of `Data` is several records of one system. Values are checked where they are known,
    which is outside `jit` and `vmap`; shapes are always checked. pandas and polars objects give
    their names, and a pandas index pairs the rows and gives their `dates`. `data[a:b]` is a
    stretch of rows.

    Args:
        y: Outputs, `(rows, ny)` or `(rows,)`. NaN marks a missing value.
        u: Inputs, `(rows, nu)` or `(rows,)`. A row's input holds until the next row.
        t: Times in order, `(rows,)`. Dates and durations become seconds from the first row. Two
            rows may share a time, for a model in continuous time.
        dt: The spacing of even times from 0. With neither `t` nor `dt`, it is 1.
        sigma: Known standard deviations of the measurements: one number, `(ny,)`, or shaped
            like `y`. It may be NaN where `y` is missing.
        outputs: Names of the output channels.
        inputs: Names of the input channels.
        groups: Text columns by name, each `(rows,)`. They follow the inputs in `u`, as the
            number of each row's label in `levels`.
        units: The units of any channels by name, and of "time", for the plots.
        input_before: What the inputs held before the first row: a number, `(nu,)`, or "first"
            for that row's own.
        doses: `Doses`, or a list of them.
        censored: Shaped like `y`: true or 1 where the value is only known to be below `y`, and −1
            where it is above.
        covariates: Numbers or text that describe the subject, by name.
        name: Of the record, for tables and plots.
    """

    y: Float[Array, "rows ny"]
    u: Float[Array, "rows nu"]
    clock: Clock
    deviation: Float[Array, "#rows ny"] | None  # sigma, as one row if it is constant
    outputs: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    levels: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    units: tuple[tuple[str, str], ...] = eqx.field(static=True)
    irregular: bool = eqx.field(static=True)  # the times are known, and known to be uneven
    input_before: Float[Array, " nu"] | None = None
    # Of a slice: the inputs of the row before it, or NaN. They need not have held for long.
    _preceding: Float[Array, " nu"] | None = None
    # An estimate to add to a model's own first state, in the model's coordinates.
    _state: Float[Array, " n"] | None = None
    # The spacing of rows that count as even, though the clock keeps their true intervals.
    _step: Float[Array, ""] | None = None
    _dates: Dates | None = None
    # What a pandas index had against the rows being steps in time. A regression does not mind.
    _disorder: str = eqx.field(static=True, default="")
    doses: Doses | None = None
    censored: Int[Array, "rows ny"] | None = None
    name: str | None = eqx.field(static=True, default=None)
    _covariates: tuple[tuple[str, Any], ...] = eqx.field(static=True, default=())
    _changing: tuple[str, ...] = eqx.field(static=True, default=())  # covariates, in their file
    _repeats: bool = eqx.field(static=True, default=False)  # some rows are known to share a time

    # With `__getitem__` and `__len__`, Python would otherwise take a record for a sequence.
    __iter__ = __reversed__ = None

    def __init__(
        self,
        y: Numbers,
        u: Numbers | None = None,
        t: Numbers | None = None,
        dt: ArrayLike | None = None,
        sigma: Numbers | None = None,
        outputs: str | Sequence[str] | None = None,
        inputs: str | Sequence[str] | None = None,
        *,
        groups: Mapping[str, Sequence[Any]] | None = None,
        units: Mapping[str, str] | None = None,
        input_before: Numbers | str | None = None,
        doses: Doses | Sequence[Doses] | None = None,
        censored: Numbers | None = None,
        covariates: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        self.name, self.doses = None if name is None else str(name), regimen(doses)
        self._covariates = arguments.covariate_pairs(covariates)
        sigma = frames.by_channel(sigma, frames.labels(y))
        input_before = frames.by_channel(input_before, frames.labels(u))
        y, u, t, sigma, groups, index = arguments.paired_rows(y, u, t, sigma, groups or {})
        measured = arguments.as_channels("y", y)
        if measured.size == 0:
            raise InputError(f"y is empty, with shape {measured.shape}. Give at least one value.")
        rows = limits.require_at_most("The number of rows", len(measured), limits.ROWS)
        applied = np.zeros((rows, 0)) if u is None else arguments.as_channels("u", u)
        if len(applied) != rows:
            raise InputError(
                f"u has {plural(len(applied), 'row')} but y has {rows} (shapes {applied.shape} and "
                f"{measured.shape}). Time is the first axis of both."
            )
        self.outputs, self.inputs = arguments.kept_names(
            (outputs, inputs), (y, u), (measured.shape[1], applied.shape[1]), list(map(str, groups))
        )
        units = arguments.by_own_name(units or {}, self.outputs, self.inputs)
        if not is_traced(measured):
            advice = "Mark a missing value with NaN."
            arguments.refuse_values("Output", self.outputs, measured, np.isinf(measured), advice)
        if not is_traced(applied):
            advice = "Only outputs may be missing: fill it in, or split the record there."
            arguments.refuse_values("Input", self.inputs, applied, ~np.isfinite(applied), advice)

        coded = {
            str(name): arguments.coded_labels(name, labels, rows) for name, labels in groups.items()
        }
        if coded:
            names = [*self.inputs, *coded]
            self.inputs = arguments.channel_names("inputs with groups", names, "u", len(names))
            applied = array_module(applied).column_stack([applied, *(c for _, c in coded.values())])
        self.levels = tuple((name, levels) for name, (levels, _) in coded.items())
        for channel in units:
            require_choice("A name in units", channel, ("time", *self.outputs, *self.inputs))
        self.units = tuple((name, str(unit)) for name, unit in units.items() if unit)
        self.y, self.u = on_device((measured, applied))
        self._set_times(t, dt, index if index is not None and len(index) == rows else None)
        self.deviation = (
            None if sigma is None else arguments.known_deviation(sigma, measured, self.outputs)
        )
        self.input_before = (
            None if input_before is None else arguments.input_level(input_before, applied)
        )
        self.censored = None if censored is None else arguments.censoring(censored, measured)

    def _set_times(self, t: Any, dt: Any, index: Any) -> None:
        stamps = frames.stamps_of(t)
        vars(self).update(_timing(len(self), t if stamps is None else stamps.seconds, dt))
        self._dates, self._disorder = None, ""
        if stamps is not None:
            vars(self).update(_calendar_fields(self, stamps, unit=1))
            if dict(self.units).get("time", "s") != "s":
                raise InputError("Dates and durations in t count in seconds. Drop time from units.")
            self.units = tuple((dict(self.units) | {"time": "s"}).items())
        elif index is not None and (stamps := frames.index_stamps(index)) is not None:
            vars(self).update(_calendar_fields(self, stamps, unit=0))
            self._disorder = stamps.disorder(dt is not None) if t is None else ""
        elif index is not None and t is None and frames.runs_backwards(index):
            self._disorder = "order"

    @property
    def covariates(self) -> dict[str, Any]:
        """What describes the subject, by name."""
        return dict(self._covariates)

    @property
    def t(self) -> Float[Array, " rows"]:
        """The time of each row, `(rows,)`."""
        return self.clock.t

    @property
    def dt(self) -> Float[Array, ""] | None:
        """The spacing of the rows, or None if they are uneven. A month has its mean length."""
        if self._step is not None:
            return self._step
        return self.clock.intervals[..., 0] if self.clock.slots is None else None

    @property
    def dates(self) -> np.ndarray | None:
        """Each row's local date as `datetime64`, `(rows,)`; None without any, or inside `jit`."""
        return None if self._dates is None or is_traced(self._dates) else self._dates.values

    @property
    def sigma(self) -> Float[Array, "rows ny"] | None:
        """Each measurement's known standard deviation, `(rows, ny)`, or None."""
        if self.deviation is None:
            return None
        return on_host(lambda xp, known: xp.broadcast_to(known, self.y.shape), self.deviation)

    @property
    def observed(self) -> Bool[Array, "rows ny"]:
        """Which outputs are not missing, `(rows, ny)`."""
        return on_host(lambda xp, y: ~xp.isnan(y), self.y)

    def __len__(self) -> int:
        return self.y.shape[-2]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """To NumPy a record is one object, and no sequence of rows."""
        if dtype is not None and np.dtype(dtype) != object:
            raise TypeError("A Data is no array of numbers. Take its y, u or t.")
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def __getitem__(self, rows: slice) -> "Data":
        """A stretch of rows, which keep their times."""
        if self.y.ndim != 2:
            raise InputError("This Data is a batch. Take its rows under jax.vmap.")
        rows = arguments.stretch(rows, len(self))
        before, preceding = self.input_before, self._preceding
        if self.u.shape[1] and rows.start:
            preceding = _cut(self.u, rows.start - 1)
            before = None if before is None else preceding
        elif self.u.shape[1] and preceding is None:
            preceding = on_device(np.full(self.u.shape[1], np.nan))
        per_row = self.deviation is not None and len(self.deviation) > 1
        part = replaced(
            self,
            y=_cut(self.y, rows),
            u=_cut(self.u, rows),
            clock=on_device(self.clock.cut(rows)),
            deviation=_cut(self.deviation, rows) if per_row else self.deviation,
            censored=None if self.censored is None else _cut(self.censored, rows),
            input_before=before,
            _preceding=preceding,
            _state=None,
            _dates=self._dates and self._dates._replace(parts=_cut(self._dates.parts, rows)),
        )
        return _judged_again(part, self, rows) if self.irregular or self._disorder else part

    def only(self, output: str) -> "Data":
        """The same record with only this output."""
        (output,) = arguments.by_own_name({output: None}, self.outputs, ())
        require_choice("output", output, self.outputs)
        column = slice(self.outputs.index(output), self.outputs.index(output) + 1)
        known = None if self.deviation is None else self.deviation[:, column]
        units = tuple(pair for pair in self.units if pair[0] in ("time", output, *self.inputs))
        censored = None if self.censored is None else self.censored[:, column]
        part = replaced(self, y=self.y[:, column], deviation=known, censored=censored)
        return replaced(part, outputs=(output,), units=units)

    def with_outputs(self, y: Numbers) -> "Data":
        """The same record with other measurements, of the same shape. None of them is censored."""
        measured = arguments.as_channels("y", y)
        if measured.shape != self.y.shape:
            raise InputError(f"The new y has shape {measured.shape}; it must be {self.y.shape}.")
        return replaced(self, y=on_device(measured), censored=None)


def carried(new: Data, old: Data) -> Data:
    """`new`, which starts where `old` does, with what that knows of its start and its index."""
    fields = ["input_before", "_preceding", "_state", "_disorder", "doses"]
    fields += ["name", "_covariates", "_changing"]
    return replaced(new, **{name: getattr(old, name) for name in fields})


def dated(data: Data, stamps: Stamps, unit: float) -> Data:
    """With these dates. `unit` is the seconds in a unit of `t`, or 0 if they only label rows."""
    return replaced(data, **_calendar_fields(data, stamps, unit))


def _calendar_fields(data: Data, stamps: Stamps, unit: float) -> dict[str, Any]:
    calendar, fields = stamps.calendar(), {}
    if data._repeats:
        pass  # whatever the calendar, these rows are no steps
    elif unit and calendar.step in (Step.MONTHS, Step.WORKDAYS):
        fields = _stepping(calendar.seconds / unit)
    elif unit and data.irregular:
        # The digits that were printed are those of the seconds.
        seconds = calendar.seconds or spacing_before_rounding(stamps.seconds)
        fields = _stepping(seconds / unit) if seconds else {}
    if stamps.dates is None or np.isnat(stamps.dates).any():
        return fields
    return fields | {"_dates": pack(stamps.dates, calendar, unit)}


def _stepping(dt: float | None) -> dict[str, Any]:
    """The fields of a record with an uneven clock, whose rows may yet count as `dt` apart."""
    return {"irregular": dt is None, "_step": None if dt is None else on_device(np.array(dt))}


def _timing(rows: int, t: Any, dt: Any) -> dict[str, Any]:
    clock = make_clock(rows, t, dt)
    fields = {"clock": on_device(clock), "irregular": False, "_step": None, "_repeats": False}
    if clock.slots is None or is_traced(t):
        return fields
    if not np.diff(clock.t).all():
        return fields | _stepping(None) | {"_repeats": True}
    return fields | _stepping(spacing_before_rounding(np.asarray(clock.t)))


def _cut(array: Any, rows: int | slice) -> Any:
    return on_host(lambda _, values: values[rows], array)


def _judged_again(part: Data, whole: Data, rows: slice) -> Data:
    """A stretch of an uneven record, which may itself be even."""
    if is_traced((whole.clock, whole._dates)):
        return part
    if whole.irregular:
        part = replaced(part, **_timing(len(part), np.asarray(whole.t)[rows], None))
    if whole._dates is None:
        return part
    stamps, unit = from_dates(whole._dates.values[rows]), whole._dates.unit
    if unit:
        t = np.asarray(whole.t)[rows]
        stamps = stamps._replace(seconds=(t - t[0]) * unit)
    disorder = whole._disorder and stamps.disorder(spacing_given=False)
    return replaced(dated(part, stamps, unit), _disorder=disorder)
