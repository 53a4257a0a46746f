"""Whether a decoded result holds together. Decoding runs no constructor, so nothing else asks.

Each field is held to its annotation, and each array to the axes that the annotation names.
"""

import dataclasses
import math
from functools import cache
from numbers import Real
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import jax
import numpy as np

from jaxid.base.status import Status
from jaxid.base.stored import Absent
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit
from jaxid.model.interface import Model
from jaxid.model.params import ParameterSpace

_ARRAYS = (jax.Array, np.ndarray, np.generic)
# For the results that `vmap` can batch, an array and the number of its axes in a single result.
_BATCHED_LIKE = {"Fit": ("loglik", 0), "Selection": ("kept", 1), "OrderSearch": ("loglik", 1)}

# A regression keeps the user's own array here, which may be `[0.5]` as well as `0.5`.
_AS_GIVEN = ("variance",)


class Unsound(ValueError):
    """A part of a result is not what its class declares. The message names it."""


class Axes(NamedTuple):
    """What the arrays of one object must agree on."""

    batches: tuple[tuple[int, ...], ...]  # the leading axes that they may have
    sizes: dict[str, int]  # of the named axes met so far


def require_sound(value: Any, path: str = "result") -> None:
    """Raise `Unsound` for a fault in any result in `value`, which may be a user's container."""
    name = type(value).__name__
    if name in _BATCHED_LIKE:
        field, rank = _BATCHED_LIKE[name]
        shape = getattr(getattr(value, field), "shape", ())
        _check_object(value, path, Axes((shape[: max(len(shape) - rank, 0)],), {}))
    elif name in ("Study", "Preparation"):
        _check_object(value, path, Axes(((),), {}))
    elif isinstance(value, dict | list | tuple):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            require_sound(item, f"{path}[{key!r}]")


def _check_object(value: Any, path: str, axes: Axes) -> None:
    kind: Any = type(value)
    for name, (annotation, default) in _declared(kind).items():
        if (part := getattr(value, name)) is not default:
            _check_field(part, object if name in _AS_GIVEN else annotation, f"{path}.{name}", axes)
    if rule := _RULES.get(kind.__name__):
        rule(value, path)


@cache
def _declared(kind: Any) -> dict[str, tuple[Any, Any]]:
    """Each field's annotation and default. Those of a user's own class promise nothing."""
    if not kind.__module__.startswith("jaxid."):
        return {}
    hints = get_type_hints(kind)
    if issubclass(kind, tuple):
        return {name: (hint, dataclasses.MISSING) for name, hint in hints.items()}
    return {field.name: (hints[field.name], field.default) for field in dataclasses.fields(kind)}


def _check_field(value: Any, annotation: Any, path: str, axes: Axes) -> None:
    options = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    if value is None and (NoneType in options or annotation in (Any, bool)):
        return
    if value is None:
        raise Unsound(f"{path} is null")
    kind, *others = (get_origin(option) or option for option in options if option is not NoneType)
    if others or not isinstance(kind, type):
        return
    if hasattr(kind, "dim_str"):
        _check_array(value, kind.dim_str, path, axes)
    elif kind is History and isinstance(value, dict | Absent):
        return  # what is kept of a user's own kind of history
    elif kind.__module__.startswith("jaxid."):
        _require(isinstance(value, kind), value, path, f"a {kind.__name__}")
        _check_object(value, path, _axes_within(value, axes))
    elif kind in (int, float):
        _require(isinstance(value, (Real, *_ARRAYS)), value, path, "a number")
    elif kind is str:
        _require(isinstance(value, str), value, path, "text")
    elif kind is tuple:
        _require(isinstance(value, tuple | list), value, path, "a sequence")


def _axes_within(part: Any, axes: Axes) -> Axes:
    """A named tuple shares its owner's axes. One model may serve a whole batch."""
    if isinstance(part, tuple):
        return axes
    return Axes((*axes.batches, ()) if isinstance(part, Model) else axes.batches, {})


def _check_array(value: Any, dimensions: str, path: str, axes: Axes) -> None:
    numeric = isinstance(value, _ARRAYS) and getattr(value.dtype, "kind", "f") in "biuf"
    _require(numeric or isinstance(value, Real), value, path, "an array of numbers")
    names = [name for name in dimensions.split() if not name.startswith("*")]
    shape = np.shape(value)
    batch = shape[: max(len(shape) - len(names), 0)]
    own = shape[len(batch) :]
    wanted = [axes.sizes.get(name, name) for name in names]
    agree = all(axes.sizes.setdefault(name, n) == n for name, n in zip(names, own, strict=False))
    if batch not in axes.batches or len(own) != len(names) or not agree:
        expected = str((*axes.batches[0], *wanted)).replace("'", "")
        raise Unsound(f"{path} has shape {shape}, but the arrays beside it call for {expected}")


def _require(holds: bool, value: Any, path: str, wanted: str) -> None:
    if not holds:
        found = value.dtype.name if isinstance(value, _ARRAYS) else type(value).__name__
        raise Unsound(f"{path} must be {wanted}, not {found}")


def _require_length(array: Any, path: str, count: int, counted: str) -> None:
    if np.shape(array)[-1:] != (count,):
        raise Unsound(f"{path} has shape {np.shape(array)}, but there are {count} {counted}")


def _check_space(space: ParameterSpace, path: str) -> None:
    layout = space.layout
    entries = sum(math.prod(shape) for _, shape in layout.leaves)
    _require_length(space.start, f"{path}.start", entries, "parameters")
    if len(set(layout.free) & set(range(entries))) != len(layout.free):
        raise Unsound(f"{path}.layout frees the entries {layout.free}, but has {entries}")
    if layout.structure.num_leaves != len(layout.leaves):
        raise Unsound(f"{path}.layout does not have one name for each parameter")


def _check_fit(fit: Fit, path: str) -> None:
    _require_length(fit.estimates, f"{path}.estimates", len(fit.names), "free parameters")
    if not np.isin(fit.status_code, [status.value for status in Status]).all():
        raise Unsound(f"{path}.status_code is no known status")
    for name in ("outputs", "inputs"):
        for channel in getattr(fit, name):
            _require(isinstance(channel, str), channel, f"each of {path}.{name}", "text")


def _check_selection(selection: Any, path: str) -> None:
    coefficients = len(selection.padded.names) - 1  # all but the variance
    _require_length(selection.kept, f"{path}.kept", coefficients, "coefficients")


def _check_search(search: Any, path: str) -> None:
    _require_length(search.loglik, f"{path}.loglik", len(search.orders), "candidates")


def _check_preparation(preparation: Any, path: str) -> None:
    for name in ("intercept", "slope"):
        array = getattr(preparation, name)
        _require_length(array, f"{path}.{name}", len(preparation.names), "channels")


def _check_study(study: Any, path: str) -> None:
    require_sound(study.results, f"{path}.results")
    trials = {
        f"{path}.results{jax.tree_util.keystr(place)}": len(leaf)
        for place, leaf in jax.tree.leaves_with_path(study.results)
        if isinstance(leaf, jax.Array | np.ndarray) and leaf.ndim
    }
    labels = {f"{path}.{name}": getattr(study, name) for name in ("_numbers", "_names")}
    trials |= {place: len(given) for place, given in labels.items() if given is not None}
    first = next(iter(trials), "")
    for place, n in trials.items():
        if n != trials[first]:
            raise Unsound(f"{place} has {n} trials, but {first} has {trials[first]}")


# What annotations cannot say. Classes go by their stored names, since some are of higher layers.
_RULES: dict[str, Any] = {
    "ParameterSpace": _check_space,
    "Fit": _check_fit,
    "Selection": _check_selection,
    "OrderSearch": _check_search,
    "Preparation": _check_preparation,
    "Study": _check_study,
}
