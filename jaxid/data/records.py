"""Several records, stacked so that a program is traced once however many there are."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.arrays import array_module, is_traced, on_device, on_host
from jaxid.base.errors import InputError
from jaxid.base.node import Node, replaced
from jaxid.data.channels import places
from jaxid.data.clock import Clock
from jaxid.data.events import made_alike
from jaxid.data.future import extend
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction, RowLabels

T = TypeVar("T")

_FEW_SAMPLES = 8


class Record(NamedTuple):
    """A record among others. Rows from `length` on are padding, with missing outputs."""

    data: Data
    length: Int[Array, ""]
    index: Int[Array, ""]  # type: ignore[assignment]

    @property
    def real(self) -> Bool[Array, " rows"]:
        """Which rows are not padding."""
        return jnp.arange(len(self.data)) < self.length


class Records(Node):
    """The records of a data set, in stacks of similar length and layout."""

    stacks: tuple[Record, ...]
    members: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def count(self) -> int:
        """The number of records."""
        return sum(map(len, self.members))

    @property
    def lengths(self) -> np.ndarray:
        """Each record's rows, stack by stack. Padding counts only where the lengths are traced."""
        pairs = zip(self.stacks, self.members, strict=True)
        known = ([len(s.data)] * len(m) if is_traced(s.length) else s.length for s, m in pairs)
        return np.concatenate([np.ravel(np.asarray(rows)) for rows in known])

    @property
    def n_obs(self) -> Int[Array, ""]:
        """The number of observed values."""
        return sum((jnp.sum(stack.data.observed) for stack in self.stacks), jnp.array(0))

    @property
    def checksum(self) -> Float[Array, ""]:
        """A number that tells one set of measurements from another."""

        def total(xp: Any, *ys: Array) -> Any:
            return sum(xp.nansum(abs(y) * (3 + (y > 0))) for y in ys)

        return on_host(total, *(stack.data.y for stack in self.stacks))

    @property
    def channels(self) -> tuple[int, int]:
        """The numbers of outputs and inputs."""
        return self.stacks[0].data.y.shape[-1], self.stacks[0].data.u.shape[-1]

    def spacings(self) -> np.ndarray:
        """Those of the evenly spaced records, where they are known."""
        even = [(_even_spacing(s.data), s.length) for s in self.stacks]
        known = [
            np.asarray(dt).ravel()[np.asarray(rows).ravel() > 1]
            for dt, rows in even
            if dt is not None and not is_traced((dt, rows))
        ]
        return np.concatenate([np.zeros(0), *known])

    @property
    def _first(self) -> Data:
        """The stack that starts with the first record."""
        pairs = zip(self.stacks, self.members, strict=True)
        return next(stack.data for stack, members in pairs if 0 in members)

    @property
    def spacing(self) -> Float[Array, ""]:
        """The shortest interval of the first record."""
        intervals = jnp.atleast_2d(self._first.clock.intervals)[0]
        return jnp.min(jnp.where(intervals > 0, intervals, jnp.inf))

    @property
    def step(self) -> Float[Array, ""]:
        """The first record's spacing to a discrete model, for which months are all as long."""
        return self.spacing if self._first._step is None else jnp.ravel(self._first._step)[0]

    def rounded(self) -> "Records":
        """Padded to round lengths, so that records of similar lengths share a compiled program."""
        if is_traced(self):
            return self
        stacks = (s._replace(data=_pad(s.data, rounded_length(len(s.data)))) for s in self.stacks)
        return replaced(self, stacks=tuple(stacks))

    def _longer(self, rows: int) -> "Records":
        stacks = (s._replace(data=_pad(s.data, len(s.data) + rows)) for s in self.stacks)
        return replaced(self, stacks=tuple(stacks))

    @property
    def longest(self) -> int:
        """The rows of the longest record, rounded so that padding cannot change them."""
        return rounded_length(max(len(stack.data) for stack in self.stacks))

    def map(self, function: Callable[[Record], T]) -> list[T]:
        """Apply `function` to every record. Each stack's results share a leading axis."""
        return [
            jax.vmap(function)(stack)
            if len(members) > 1
            else jax.tree.map(lambda leaf: leaf[None], function(stack))
            for stack, members in zip(self.stacks, self.members, strict=True)
        ]

    def _in_order(self, stacks: Sequence[Float[Array, " members"]]) -> Float[Array, " records"]:
        """A number for each record, from `map`, in the order in which the records were given."""
        return jnp.concatenate(stacks)[np.argsort(np.concatenate(self.members))]

    @overload
    def unstack(self, results: Sequence[T], data: Data) -> T: ...
    @overload
    def unstack(self, results: Sequence[T], data: Sequence[Data]) -> list[T]: ...
    def unstack(self, results: Sequence[T], data: Data | Sequence[Data]) -> T | list[T]:
        """Row-wise results of `map`, arranged like `data` and without the padding."""
        records, found = as_list(data), {}
        for stacked, members in zip(results, self.members, strict=True):
            for place, index in enumerate(members):
                found[index] = _cut(stacked, place, len(records[index]))
        return found[0] if isinstance(data, Data) else [found[i] for i in range(len(records))]


DataLike = Data | Sequence[Data]


def _even_spacing(data: Data) -> Array | None:
    """`data.dt` in any shape, without the indexing that would compile."""
    if data._step is not None:
        return data._step
    return data.clock.intervals if data.clock.slots is None else None


def rounded_length(rows: int) -> int:
    """The next of four lengths in each octave, but in steps of 8 to 4,096 rows."""
    step = min(max(2 ** (rows - 1).bit_length() // 8, 8), 4096)
    return -(-rows // step) * step


def as_list(data: DataLike) -> list[Data]:
    """One or several records as a list, with the channels of the first, by its names and order."""
    records = list(data) if isinstance(data, list | tuple) else [data]
    if not records:
        raise InputError("The list of records is empty. Give at least one Data.")
    for index, record in enumerate(records):
        if not isinstance(record, Data):
            raise InputError(
                f"The data must be a jid.Data or a list of them, not {type(record).__name__}. "
                "Wrap arrays as jid.Data(y, u)."
            )
        if record.y.ndim != 2:
            raise InputError(
                f"This Data is a batch, with y of shape {record.y.shape}. Use it under jax.vmap."
            )
        first = records[0]
        assert isinstance(first, Data)
        if (record.outputs, record.inputs) != (first.outputs, first.inputs):
            records[index] = _like_first(record, first, index)
    return records  # type: ignore[return-value]


def _like_first(record: Data, first: Data, index: int) -> Data:
    matched = with_channels(record, first.outputs, first.inputs)
    if matched is None or dict(record.levels).keys() != dict(first.levels).keys():
        raise InputError(
            f"Record {index} has outputs {list(record.outputs)} and inputs "
            f"{list(record.inputs)}, but record 0 has {list(first.outputs)} and "
            f"{list(first.inputs)}. Records of one system need the same channels."
        )
    return matched


def with_channels(record: Data, outputs: tuple[str, ...], inputs: tuple[str, ...]) -> Data | None:
    """The record with these names and their order, or None if it has other channels."""
    if (record.outputs, record.inputs) == (outputs, inputs):
        return record
    if (len(record.outputs), len(record.inputs)) != (len(outputs), len(inputs)):
        return None
    try:
        ys, us = places("output", record.outputs, outputs), places("input", record.inputs, inputs)
    except InputError:
        return None
    record = picked(record, ys, us)
    renamed = dict(zip(record.outputs + record.inputs, outputs + inputs, strict=True))
    return replaced(
        record,
        outputs=outputs,
        inputs=inputs,
        levels=tuple((renamed[name], labels) for name, labels in record.levels),
        units=tuple((renamed.get(name, name), unit) for name, unit in record.units),
    )


def picked(record: Data, ys: Sequence[int] | None, us: Sequence[int] | None) -> Data:
    """The record with the outputs and the inputs at these places; None stands for all."""
    outputs = record.outputs if ys is None else tuple(record.outputs[i] for i in ys)
    inputs = record.inputs if us is None else tuple(record.inputs[i] for i in us)
    orders = {
        "y": ys,
        "deviation": ys,
        "censored": ys,
        "u": us,
        "input_before": us,
        "_preceding": us,
    }
    levels = dict(record.levels)
    return replaced(
        record,
        **{name: columns(getattr(record, name), order) for name, order in orders.items()},
        outputs=outputs,
        inputs=inputs,
        levels=tuple((name, levels[name]) for name in inputs if name in levels),
        units=tuple(pair for pair in record.units if pair[0] in ("time", *outputs, *inputs)),
    )


def columns(array: Any, order: Sequence[int] | None) -> Any:
    """These entries of the last axis of an array that may be absent."""
    if array is None or order is None:
        return array
    return on_host(lambda _, x: x[..., np.array(order, int)], array)


def as_records(data: DataLike | Records, named: bool = False) -> Records:
    """Stack records. Padding is at most three times a record's length, and filters skip it.

    Names would make equal shapes compile twice, so only the inputs of `named` records keep them.
    """
    if isinstance(data, Records):
        return data
    dropped: dict[str, Any] = dict.fromkeys(
        ("outputs", "units", "_covariates", "_changing", *(() if named else ("inputs", "levels"))),
        (),
    )
    dropped |= {"_disorder": ""} if named else {}  # a regression takes its rows in any order
    records = made_alike(shared_levels(as_list(data)))
    records = [replaced(record, _dates=None, name=None, **dropped) for record in records]
    groups: list[list[int]] = []
    latest: dict[Any, list[int]] = {}
    for index in sorted(range(len(records)), key=lambda i: -len(records[i])):
        record = records[index]
        constant_sigma = record.deviation is not None and len(record.deviation) < len(record)
        layout = jax.tree.structure(record), constant_sigma
        # Subjects with a few samples each share one stack, since a solver is slow to compile.
        rows = len(record) if record.doses is None else max(len(record), _FEW_SAMPLES)
        if layout not in latest or 4 * rows < len(records[latest[layout][0]]):
            latest[layout] = []
            groups.append(latest[layout])
        latest[layout].append(index)
    members = tuple(tuple(sorted(group)) for group in groups)
    return Records(tuple(_stack(records, group) for group in members), members)


def shared_levels(records: list[Data]) -> list[Data]:
    """The records with one numbering of each group column's labels."""
    if len({record.levels for record in records}) == 1:
        return records
    merged: dict[str, dict[str, None]] = {}
    for name, labels in (pair for record in records for pair in record.levels):
        merged.setdefault(name, {}).update(dict.fromkeys(labels))
    levels, shared = tuple((name, tuple(labels)) for name, labels in merged.items()), []
    for record in records:
        if len(record.levels) != len(levels):
            raise InputError(f"Every record needs the same group columns: {', '.join(merged)}.")
        u = jnp.asarray(record.u)
        for name, labels in record.levels:
            place, codes = record.inputs.index(name), [list(merged[name]).index(x) for x in labels]
            u = u.at[:, place].set(jnp.array(codes, float)[u[:, place].astype(int)])
        shared.append(replaced(record, u=u, levels=levels))
    return shared


def extended(
    data: DataLike, steps: int, u: Any, t: Any, sigma: Any, discrete: bool = False
) -> DataLike:
    """Each record followed by `steps` future rows. For a list, `u`, `t` and `sigma` are lists."""
    if isinstance(data, Data):
        return extend(data, steps, u, t, sigma, discrete)
    records, futures = as_list(data), []
    for name, values in {"u": u, "t": t, "sigma": sigma}.items():
        if values is not None and (
            not isinstance(values, list | tuple) or len(values) != len(records)
        ):
            raise InputError(
                f"With {len(records)} records, the future {name} is a list with an entry for each."
            )
        futures.append([None] * len(records) if values is None else values)
    rows = zip(records, *futures, strict=True)
    return [extend(d, steps, u, t, sigma, discrete) for d, u, t, sigma in rows]


def last_rows(found: Any, longer: DataLike, steps: int) -> Prediction | list[Prediction]:
    """The forecast in the predictions of `extended` records, with its times and dates."""
    if not isinstance(longer, Data):
        return [_last_rows(*pair, steps) for pair in zip(found, longer, strict=True)]
    return _last_rows(found, longer, steps)


def _last_rows(found: Prediction, longer: Data, steps: int) -> Prediction:
    ahead = jax.tree.map(lambda rows: rows[-steps:], found)
    if is_traced((ahead, longer)):
        return ahead
    dates = None if longer.dates is None else longer.dates[-steps:]
    return replaced(ahead, _labels=RowLabels(np.asarray(longer.t)[-steps:], dates, longer.outputs))


def with_samples(data: DataLike, outputs: Any) -> Data | list[Data]:
    """`data` with these outputs, `(rows, ny)` for each record, missing wherever `sigma` is."""

    def one(record: Data, y: Float[Array, "rows ny"]) -> Data:
        return record.with_outputs(y if record.sigma is None else y + 0 * record.sigma)

    if isinstance(data, Data):
        return one(data, outputs)
    return [one(*pair) for pair in zip(as_list(data), outputs, strict=True)]


def _stack(records: list[Data], members: tuple[int, ...]) -> Record:
    rows = max(len(records[i]) for i in members)
    padded: list[Any] = [
        Record(_pad(records[i], rows), np.array(len(records[i])), np.array(i))  # type: ignore[arg-type]
        for i in members
    ]
    if len(members) == 1:
        return padded[0]
    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *padded)


def _pad(data: Data, rows: int) -> Data:
    """A record, or a stack of them, with more rows."""
    if len(data) == rows:
        return data
    axis = data.y.ndim - 2

    def pad(array: Any, value: float | None = None) -> Any:
        """With this value, or else with the last row."""
        xp = array_module(array)
        array = xp.asarray(array)
        last = array[(slice(None),) * axis + (slice(-1, None),)]
        filler = last if value is None else xp.full_like(last, value)
        return xp.concatenate([array, xp.repeat(filler, rows - len(data), axis)], axis)

    t, intervals, slots = data.clock
    if slots is not None:
        intervals, slots = pad(intervals, 0), pad(slots)
    per_row = data.deviation is not None and data.deviation.shape[-2] == len(data)
    return replaced(
        data,
        y=pad(data.y, np.nan),
        u=pad(data.u),
        clock=Clock(pad(t), intervals, slots),
        censored=None if data.censored is None else pad(data.censored, 0),
        deviation=pad(data.deviation, 0) if per_row else data.deviation,
    )


def _cut(stacked: T, place: int, rows: int) -> T:
    def cut(leaf: Array) -> Array:
        return on_device(array_module(leaf).asarray(leaf)[place, :rows])

    return jax.tree.map(cut, stacked)
