"""The arguments of `Data`, checked and put in order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid.base.arrays import array_module, first_row, is_traced, on_device, real_array
from jaxid.base.errors import InputError, plural, require_choice
from jaxid.data import frames

Numbers = ArrayLike | Sequence[Any]


def as_channels(name: str, value: Numbers) -> Any:
    array = real_array(name, frames.plain(value))
    if array.ndim not in (1, 2):
        raise InputError(
            f"{name} has shape {array.shape}; it must be (rows,) or (rows, channels). "
            "Several records are a list of Data."
        )
    return array[:, None] if array.ndim == 1 else array


def coded_labels(name: str, labels: Sequence[Any], rows: int) -> tuple[tuple[str, ...], np.ndarray]:
    """The distinct labels in the order in which they appear, and each row's place among them."""
    if np.shape(labels) != (rows,):
        raise InputError(f"Group {name!r} has shape {np.shape(labels)}; it needs {rows} labels.")
    places: dict[str, int] = {}
    codes = [places.setdefault(str(label), len(places)) for label in labels]
    return tuple(places), np.array(codes, float)


def default_names(letter: str, count: int) -> tuple[str, ...]:
    """y for one channel, and y1, y2, … for several."""
    return (letter,) if count == 1 else tuple(f"{letter}{i + 1}" for i in range(count))


def channel_names(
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


def kept_names(
    stated: tuple[Any, Any], values: tuple[Any, Any], counts: tuple[int, int], groups: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names of outputs and inputs: as stated, or a frame's own unless they clash."""
    plain = list(map(channel_names, ("outputs", "inputs"), stated, "yu", counts))
    own = [
        (frames.labels(value) if names is None else None) or usual
        for names, value, usual in zip(stated, values, plain, strict=True)
    ]
    for outputs, inputs in (own, (own[0], plain[1]), (plain[0], own[1])):
        every = [*outputs, *inputs, *groups]
        if len(set(every)) == len(every) and not set(own[0]) & set(own[1]):
            return outputs, inputs
    return plain[0], plain[1]


def by_own_name(
    values: Mapping[str, Any], outputs: tuple[str, ...], inputs: tuple[str, ...]
) -> dict[str, Any]:
    """With each channel's own name in place of a default one, such as y2."""
    own = outputs + inputs
    defaults = default_names("y", len(outputs)) + default_names("u", len(inputs))
    meant = dict(zip(defaults, own, strict=True))
    return {name if name in own else meant.get(name, name): x for name, x in values.items()}


def paired_rows(y: Any, u: Any, t: Any, sigma: Any, groups: Mapping[str, Any]) -> tuple[Any, ...]:
    """These arguments with their rows paired by any pandas index, and that index."""
    # A vector of sigma beside several outputs has an entry for each of them.
    by_output = frames.is_from("pandas", sigma, ["Series"]) and np.shape(y)[1:] not in ((), (1,))
    given = {"y": y, "u": u, "t": t, "sigma": frames.plain(sigma) if by_output else sigma}
    found, index = frames.aligned(given | {f"group {name!r}": x for name, x in groups.items()})
    y, u, t, sigma, *labels = found.values()
    return y, u, t, sigma, dict(zip(groups, labels, strict=True)), index


def stretch(rows: Any, length: int) -> slice:
    """A slice with both ends counted from 0."""
    if not isinstance(rows, slice):
        raise InputError(
            f"A Data takes a stretch of rows, such as data[100:600], not {rows!r}. For one row's "
            "values use data.y[row], and for one output data.only(name)."
        )
    try:
        first, end, step = rows.indices(length)
    except (TypeError, ValueError):
        raise InputError(
            f"The ends of data[a:b] must be whole numbers, known outside jit, not {rows}. For "
            "times or dates, find the rows with np.searchsorted."
        ) from None
    if step != 1:
        raise InputError("data[a:b] takes no step. To thin the rows, use jid.prepare's resample.")
    if end <= first:
        raise InputError(f"Rows {rows.start} to {rows.stop} are none of the {length} rows.")
    return slice(first, end)


def refuse_values(
    what: str, names: Sequence[str], values: np.ndarray, bad: np.ndarray, advice: str
) -> None:
    if bad.any():
        row, channel = first_row(bad)
        value = "NaN" if np.isnan(values[row, channel]) else values[row, channel]
        raise InputError(f"{what} {names[channel]!r} is {value} at row {row} (from 0). {advice}")


def input_level(given: Numbers | str, u: Any) -> Float[Array, " nu"]:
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


def known_deviation(sigma: Numbers, y: Any, names: Sequence[str]) -> Float[Array, "#rows ny"]:
    deviation, (rows, ny) = real_array("sigma", frames.plain(sigma)), y.shape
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
        refuse_values("sigma of output", names, full, bad, advice)
    return on_device(deviation)


def censoring(given: Numbers, y: Any) -> Array:
    """1 for a value below its `y`, −1 for one above, and 0."""
    flags = as_channels("censored", given)
    if flags.shape != y.shape:
        raise InputError(f"censored has shape {flags.shape}; it must be that of y, {y.shape}.")
    if not is_traced(flags) and not np.isin(flags, (-1, 0, 1)).all():
        raise InputError("censored is true or 1 for a value below y, −1 for one above, or else 0.")
    if not is_traced((flags, y)) and (lacking := (flags != 0) & np.isnan(y)).any():
        raise InputError(
            f"Row {first_row(lacking)[0]} (from 0) is censored, but y is NaN there. Give the limit "
            "as its y."
        )
    return on_device(flags.astype(np.int8))


def covariate_pairs(given: Mapping[str, Any] | None) -> tuple[tuple[str, Any], ...]:
    if not isinstance(given, Mapping | None):
        raise InputError(f'covariates maps names to values, as in {{"WT": 70}}, not {given!r}.')
    for name, value in (given or {}).items():
        if is_traced(value) or np.ndim(value):
            raise InputError(
                f"The covariate {name!r} must be one known number, or text. Make what varies in "
                "time an input."
            )
    return tuple((str(name), np.asarray(x).item()) for name, x in (given or {}).items())
