"""One record of measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid.core import limits
from jaxid.core.arrays import array_module, first_row, is_traced, on_device, on_host, real_array
from jaxid.core.clock import Clock, make_clock
from jaxid.core.errors import InputError, plural, require_choice
from jaxid.core.node import Node, replaced
from jaxid.core.stored import storable

Numbers = ArrayLike | Sequence[Any]


@storable
class Data(Node):
    """One record: outputs, inputs and times, with time as the first axis.

    A list of `Data` is several records of one system. Values are checked where they are known,
    which is outside `jit` and `vmap`; shapes are always checked.

    Args:
        y: Outputs, `(rows, ny)` or `(rows,)`. NaN marks a missing value.
        u: Inputs, `(rows, nu)` or `(rows,)`. A row's input holds until the next row.
        t: Increasing times, `(rows,)`.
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
    ) -> None:
        measured = _channels("y", y)
        if measured.size == 0:
            raise InputError(f"y is empty, with shape {measured.shape}. Give at least one value.")
        rows = limits.require_at_most("The number of rows", len(measured), limits.ROWS)
        applied = np.zeros((rows, 0)) if u is None else _channels("u", u)
        if len(applied) != rows:
            raise InputError(
                f"u has {plural(len(applied), 'row')} but y has {rows} (shapes {applied.shape} and "
                f"{measured.shape}). Time is the first axis of both."
            )
        self.outputs = _names("outputs", outputs, "y", measured.shape[1])
        self.inputs = _names("inputs", inputs, "u", applied.shape[1])
        if not is_traced(measured):
            advice = "Mark a missing value with NaN."
            _refuse("Output", self.outputs, measured, np.isinf(measured), advice)
        if not is_traced(applied):
            advice = "Only outputs may be missing: fill it in, or split the record there."
            _refuse("Input", self.inputs, applied, ~np.isfinite(applied), advice)

        coded = {str(name): _coded(name, labels, rows) for name, labels in (groups or {}).items()}
        if coded:
            names = [*self.inputs, *coded]
            self.inputs = _names("inputs with groups", names, "u", len(names))
            applied = array_module(applied).column_stack([applied, *(c for _, c in coded.values())])
        self.levels = tuple((name, levels) for name, (levels, _) in coded.items())
        for name in units or {}:
            require_choice("A name in units", name, ("time", *self.outputs, *self.inputs))
        self.units = tuple((name, str(unit)) for name, unit in (units or {}).items() if unit)
        self.y, self.u, self.clock = on_device((measured, applied, make_clock(rows, t, dt)))
        self.irregular = self.clock.slots is not None and not is_traced(t)
        self.deviation = None if sigma is None else _deviation(sigma, measured, self.outputs)
        self.input_before = None if input_before is None else _before(input_before, applied)

    @property
    def t(self) -> Float[Array, " rows"]:
        """The time of each row, `(rows,)`."""
        return self.clock.t

    @property
    def dt(self) -> Float[Array, ""] | None:
        """The spacing of the rows, or None if they are not evenly spaced."""
        return self.clock.intervals[..., 0] if self.clock.slots is None else None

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

    def only(self, output: str) -> "Data":
        """The same record with only this output."""
        require_choice("output", output, self.outputs)
        column = slice(self.outputs.index(output), self.outputs.index(output) + 1)
        known = None if self.deviation is None else self.deviation[:, column]
        units = tuple(pair for pair in self.units if pair[0] in ("time", output, *self.inputs))
        return replaced(self, y=self.y[:, column], deviation=known, outputs=(output,), units=units)

    def with_outputs(self, y: Numbers) -> "Data":
        """The same times, inputs and sigma with other measurements, of the same shape."""
        measured = _channels("y", y)
        if measured.shape != self.y.shape:
            raise InputError(f"The new y has shape {measured.shape}; it must be {self.y.shape}.")
        return replaced(self, y=on_device(measured))


def extend(
    data: Data, steps: int, u: Numbers | None, t: Numbers | None, sigma: Numbers | None
) -> Data:
    """`data` followed by `steps` future rows whose outputs are missing."""
    ny, nu = data.y.shape[1], data.u.shape[1]
    if u is None and nu:
        raise InputError(f"A forecast needs the future inputs: give u, of shape {(steps, nu)}.")
    future = Data(np.full((steps, ny), np.nan), u, t, sigma=sigma)
    if future.u.shape[1] != nu:
        raise InputError(f"The future u has shape {future.u.shape}; it must be {(steps, nu)}.")

    def joined(before: Any, after: Any) -> Any:
        return array_module((before, after)).concatenate([before, after])

    deviations = [jnp.zeros(d.y.shape) if d.sigma is None else d.sigma for d in (data, future)]
    known = None if data.sigma is None and sigma is None else joined(*deviations)
    arguments = joined(data.y, future.y), joined(data.u, future.u)
    if t is not None:
        return Data(*arguments, t=joined(data.t, future.t), sigma=known)

    times, intervals, slots = data.clock
    last = intervals[0 if slots is None else slots[-1]]
    times = jnp.concatenate([times, times[-1] + last * jnp.arange(1, steps + 1)])
    if slots is not None:
        intervals, slots = jnp.pad(intervals, (0, steps)), jnp.pad(slots, (0, steps), "edge")
    return replaced(
        Data(*arguments, sigma=known),
        clock=Clock(times, intervals, slots),
        irregular=data.irregular,
    )


def subdivided(data: Data, parts: int, interpolate: bool) -> Data:
    """Rows without measurements that split each interval into `parts`, without `sigma`."""
    if parts < 2 or len(data) < 2:
        return replaced(data, deviation=None)
    position = np.arange((len(data) - 1) * parts + 1) / parts
    t = np.interp(position, np.arange(len(data)), data.t)
    y = np.full((len(t), len(data.outputs)), np.nan)
    u, row = np.asarray(data.u), position.astype(int)
    u = u[row] + interpolate * (position - row)[:, None] * np.diff(u, axis=0, append=u[-1:])[row]
    return Data(y, u, t, outputs=data.outputs, inputs=data.inputs, units=dict(data.units))


def _channels(name: str, value: Numbers) -> Any:
    array = real_array(name, value)
    if array.ndim not in (1, 2):
        raise InputError(
            f"{name} has shape {array.shape}; it must be (rows,) or (rows, channels). "
            "Several records are a list of Data."
        )
    return array[:, None] if array.ndim == 1 else array


def _coded(name: str, labels: Sequence[Any], rows: int) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct labels in the order in which they appear, and each row's place among them."""
    if np.shape(labels) != (rows,):
        raise InputError(f"Group {name!r} has shape {np.shape(labels)}; it needs {rows} labels.")
    places: dict[str, int] = {}
    codes = [places.setdefault(str(label), len(places)) for label in labels]
    return tuple(places), np.array(codes, float)


def default_names(letter: str, count: int) -> tuple[str, ...]:
    """y for one channel, and y1, y2, … for several."""
    return (letter,) if count == 1 else tuple(f"{letter}{i + 1}" for i in range(count))


def _names(
    argument: str, names: str | Sequence[str] | None, letter: str, count: int
) -> tuple[str, ...]:
    if names is None:
        return default_names(letter, count)
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != count:
        raise InputError(
            f"{argument} has {plural(len(names), 'name')}, but {letter} has "
            f"{plural(count, 'channel')}. Time is the first axis."
        )
    if len(set(names)) < count:
        raise InputError(f"{argument} repeats a name: {list(names)}. Give each channel its own.")
    return names


def _refuse(
    what: str, names: Sequence[str], values: np.ndarray, bad: np.ndarray, advice: str
) -> None:
    if bad.any():
        row, channel = first_row(bad)
        value = "NaN" if np.isnan(values[row, channel]) else values[row, channel]
        raise InputError(f"{what} {names[channel]!r} is {value} at row {row} (from 0). {advice}")


def _before(given: Numbers | str, u: Any) -> Float[Array, " nu"]:
    nu = u.shape[1]
    if not nu:
        raise InputError("input_before is given, but the data have no input.")
    if isinstance(given, str):
        require_choice("input_before", given, ("first",))
        return on_device(u[0])
    before = real_array("input_before", given)
    if before.shape not in ((), (nu,)):
        raise InputError(
            f"input_before has shape {before.shape}; it must be one number, or {(nu,)}."
        )
    if not is_traced(before) and not np.isfinite(before).all():
        raise InputError(f"input_before must be finite, not {before}.")
    return on_device(array_module(before).broadcast_to(before, (nu,)))


def _deviation(sigma: Numbers, y: Any, names: Sequence[str]) -> Float[Array, "#rows ny"]:
    deviation, (rows, ny) = real_array("sigma", sigma), y.shape
    if deviation.shape == (rows, ny) or (ny == 1 and deviation.shape == (rows,)):
        deviation = deviation.reshape(rows, ny)
    elif deviation.shape in ((), (ny,)):
        deviation = array_module(deviation).broadcast_to(deviation, (1, ny))
    else:
        raise InputError(
            f"sigma has shape {deviation.shape}; it must be one number, {(ny,)} or {(rows, ny)}."
        )
    if not is_traced((deviation, y)):
        full = np.broadcast_to(deviation, y.shape)
        bad = (full < 0) | np.isinf(full) | (np.isnan(full) & ~np.isnan(y))
        advice = "Every measurement needs a finite standard deviation of at least 0."
        _refuse("sigma of output", names, full, bad, advice)
    return on_device(deviation)
