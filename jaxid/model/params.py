"""Parameters: any pytree on the outside, one vector of free values on the inside."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxid.base.arrays import array_module, is_traced, on_device, real_array
from jaxid.base.errors import InputError, suggest
from jaxid.base.node import Node, replaced
from jaxid.base.stored import storable
from jaxid.data.measurements import Numbers


class Param(eqx.Module):
    """A parameter with bounds, or one that is held fixed.

    Args:
        value: The starting value, a number or an array.
        lower: The smallest allowed value, for all entries or for each.
        upper: The largest allowed value, for all entries or for each.
        fixed: Hold the value instead of estimating it: one flag, or one for each entry.
    """

    value: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    fixed: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self,
        value: Numbers,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        fixed: Numbers = False,
    ) -> None:
        start = real_array("A parameter's value", value)

        def like_value(name: str, given: Any) -> Any:
            array = real_array(name, given)
            try:
                return array_module(array).broadcast_to(array, start.shape)
            except ValueError:
                raise InputError(
                    f"{name} has shape {array.shape}, but the value has shape {start.shape}."
                ) from None

        self.value = start
        self.lower = like_value("lower", -np.inf if lower is None else lower)
        self.upper = like_value("upper", np.inf if upper is None else upper)
        self.fixed = tuple(map(bool, like_value("fixed", fixed).ravel()))


@dataclass(frozen=True)
class Layout:
    """Where each entry of a parameter pytree stands in a flat vector."""

    structure: Any
    constants: tuple[Any, ...]  # for each leaf, itself if it is no parameter, or else None
    leaves: tuple[tuple[str, tuple[int, ...]], ...]  # the name and shape of each parameter
    free: tuple[int, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A name for every entry, fixed ones included: `k21`, `x0[1]`, `A[0,1]`."""
        return tuple(name for leaf in self.leaves for name in entry_names(*leaf))

    def split(self, vector: Float[Array, "*batch entries"]) -> list[Array]:
        """The arrays of the parameters in a vector of all entries."""
        vector, arrays, end = array_module(vector).asarray(vector), [], 0
        for _, shape in self.leaves:
            begin, end = end, end + math.prod(shape)
            arrays.append(on_device(vector[..., begin:end].reshape(vector.shape[:-1] + shape)))
        return arrays

    def build(self, arrays: Sequence[Array]) -> PyTree:
        """The pytree that holds these arrays."""
        supply = iter(arrays)
        return self.structure.unflatten([next(supply) if c is None else c for c in self.constants])

    def arrays(self, params: PyTree) -> list[Any]:
        """The arrays of a pytree of values or `Param`s, checked against this layout."""
        try:
            leaves = self.structure.flatten_up_to(params)
        except (TypeError, ValueError):
            raise InputError(self._mismatch(params)) from None
        arrays = []
        given = (leaf for leaf, c in zip(leaves, self.constants, strict=True) if c is None)
        for leaf, (name, shape) in zip(given, self.leaves, strict=True):
            array = real_array(f"Parameter {name}", leaf.value if isinstance(leaf, Param) else leaf)
            if array.shape != shape:
                raise InputError(
                    f"Parameter {name} has shape {array.shape}, but the model's has shape {shape}."
                )
            arrays.append(array)
        return arrays

    def _mismatch(self, params: PyTree) -> str:
        expected = [name for name, _ in self.leaves]
        found = [leaf_name(path) for path, _ in _flatten(params)[0]]
        for name in found:
            if name not in expected:
                return f"The model has no parameter {name!r}. {suggest(name, expected)}"
        missing = [name for name in expected if name not in found]
        if missing:
            return f"The parameters lack {', '.join(missing)}. Give a value for each."
        return f"The parameters must be arranged like the model's: {self.structure}."


@storable
class ParameterSpace(Node):
    """A model's parameters with their starting values and bounds, as vectors of all entries."""

    start: Float[Array, " entries"]
    lower: Float[Array, " entries"]
    upper: Float[Array, " entries"]
    layout: Layout = eqx.field(static=True)

    def __init__(self, params: PyTree) -> None:
        leaves, structure = _flatten(params)
        counts = _integer_fields(params)
        named, constants = [], []
        for (path, leaf), is_count in zip(leaves, counts, strict=True):
            if isinstance(leaf, str) and not any(_is_attribute(key) for key in path):
                raise InputError(f"Parameter {leaf_name(path)} is the text {leaf!r}, not a number.")
            is_constant = is_count or not (isinstance(leaf, Param) or _is_number(leaf))
            constants.append(leaf if is_constant else None)
            if not is_constant:
                named.append((leaf_name(path), leaf if isinstance(leaf, Param) else Param(leaf)))

        def joined(field: str) -> Any:
            parts = [getattr(param, field) for _, param in named]
            xp = array_module(parts)
            return xp.concatenate([np.zeros(0), *(xp.asarray(part).ravel() for part in parts)])

        fixed = [flag for _, param in named for flag in param.fixed]
        self.layout = Layout(
            structure,
            tuple(constants),
            tuple((name, param.value.shape) for name, param in named),
            tuple(i for i, flag in enumerate(fixed) if not flag),
        )
        vectors = joined("value"), joined("lower"), joined("upper")
        if not is_traced(vectors):
            _check_bounds(self.layout, *vectors)
        self.start, self.lower, self.upper = on_device(vectors)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the free entries."""
        return tuple(self.layout.names[i] for i in self.layout.free)

    def free(self, vector: Float[Array, "*batch entries"]) -> Float[Array, "*batch k"]:
        """The free entries of a vector of all entries."""
        if len(self.layout.free) == vector.shape[-1]:
            return vector
        return array_module(vector).asarray(vector)[..., np.array(self.layout.free, dtype=int)]

    def tree(self, free: Float[Array, "*batch k"], fixed: ArrayLike | None = None) -> PyTree:
        """The pytree with these free entries. Fixed ones keep their values, or get `fixed`."""
        free_indices, entries = self.layout.free, self.start.shape[-1]
        if len(free_indices) < entries:
            xp = array_module((free, self.start))
            rest = self.start if fixed is None else fixed
            rest = xp.broadcast_to(rest, (*free.shape[:-1], entries))
            source = np.arange(entries)
            source[list(free_indices)] = entries + np.arange(len(free_indices))
            free = xp.concatenate([rest, free], axis=-1)[..., source]
        return self.layout.build(self.layout.split(free))

    def _vector(self, params: PyTree) -> Float[Array, " k"]:
        """The inverse of `tree`."""
        arrays = self.layout.arrays(params)
        return self.free(jnp.concatenate([jnp.ravel(array) for array in arrays]))

    def starting_at(self, params: PyTree) -> "ParameterSpace":
        """The same bounds and fixed entries, with other values."""
        arrays = self.layout.arrays(params)
        require_plain(params)
        start = array_module(arrays).concatenate([np.zeros(0), *(a.ravel() for a in arrays)])
        if not is_traced((start, self)):
            _check_bounds(self.layout, start, np.asarray(self.lower), np.asarray(self.upper))
        return replaced(self, start=on_device(start))

    def _fixing(self, entries: Sequence[int]) -> "ParameterSpace":
        free = tuple(i for i in self.layout.free if i not in entries)
        return replaced(self, layout=replace(self.layout, free=free))

    def marked(self) -> PyTree:
        """The pytree of `Param`s that makes this space."""
        layout = self.layout
        fixed = np.isin(np.arange(len(layout.names)), layout.free, invert=True)
        flags = np.split(fixed, np.cumsum([math.prod(shape) for _, shape in layout.leaves])[:-1])
        parts = zip(*map(layout.split, (self.start, self.lower, self.upper)), flags, strict=True)
        return layout.build([Param(x, a, b, flag.reshape(x.shape)) for x, a, b, flag in parts])  # type: ignore[misc]

    def updated(self, params: PyTree) -> "ParameterSpace":
        """With other values. A `Param` also says what is fixed, and replaces any bound it gives."""
        if not _has_marks(params):
            return self.starting_at(params)
        self.layout.arrays(params)

        def merged(old: Any, new: Any) -> Any:
            if not isinstance(old, Param):
                return old
            if not isinstance(new, Param):
                return Param(new, old.lower, old.upper, np.reshape(old.fixed, old.value.shape))
            xp = array_module((old, new))
            lower = xp.where(xp.isinf(new.lower), old.lower, new.lower)
            upper = xp.where(xp.isinf(new.upper), old.upper, new.upper)
            return Param(new.value, lower, upper, np.reshape(new.fixed, new.value.shape))

        return ParameterSpace(jax.tree.map(merged, self.marked(), params, is_leaf=_is_param))


def require_plain(params: PyTree) -> None:
    """Raise `InputError` for a `Param`, whose marks would be dropped."""
    if _has_marks(params):
        raise InputError(
            "This model starts from plain values. It cannot take bounds or hold a parameter."
        )


def leaf_name(path: Sequence[Any]) -> str:
    """A leaf's name from its path in a pytree: `k21`, `tank.area`, `b[0]`."""
    name = ""
    for key in path:
        if isinstance(key, jax.tree_util.SequenceKey):
            name += f"[{key.idx}]"
        else:
            name += ("." if name else "") + jax.tree_util.keystr((key,), simple=True)
    return f"p{name}" if not name or name.startswith("[") else name


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """The names of an array's entries, in row-major order."""
    return [f"{name}[{','.join(map(str, i))}]" if i else name for i in np.ndindex(*shape)]


def named_entries(tree: PyTree, bare: str = "value") -> dict[str, Any]:
    """Every number in a pytree by name. A tree that is a single array is called `bare`."""
    entries: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, jax.Array | np.ndarray | np.number | float):
            names = entry_names(leaf_name(path) if path else bare, np.shape(leaf))
            entries.update(zip(names, np.ravel(leaf).tolist(), strict=True))
    return entries


def _flatten(params: PyTree) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(params, is_leaf=_is_param)


def _is_param(leaf: Any) -> bool:
    return isinstance(leaf, Param)


def _has_marks(params: PyTree) -> bool:
    return any(map(_is_param, jax.tree.leaves(params, is_leaf=_is_param)))


def _is_attribute(key: Any) -> bool:
    return isinstance(key, jax.tree_util.GetAttrKey)


def _is_number(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) and not isinstance(leaf, bool)


def _integer_fields(params: PyTree) -> list[bool]:
    """Which leaves are Python ints inside Equinox modules, where they are sizes, not values."""
    flags = []
    for node in jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, eqx.Module)):
        inside = isinstance(node, eqx.Module)
        flags += [inside and isinstance(leaf, int) for _, leaf in _flatten(node)[0]]
    return flags


def _check_bounds(layout: Layout, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    free = set(layout.free)
    for i, (value, low, high) in enumerate(zip(start, lower, upper, strict=True)):
        name = layout.names[i]
        if not np.isfinite(value):
            raise InputError(f"Parameter {name} starts at {value}. Give a finite value.")
        if not (low < high if i in free else low <= high):
            raise InputError(
                f"Parameter {name} has lower bound {low:g} and upper bound {high:g}. The lower "
                "must be the smaller; to hold a value, use fixed=True."
            )
        if not low <= value <= high:
            raise InputError(
                f"Parameter {name} starts at {value:g}, outside its bounds [{low:g}, {high:g}]. "
                "Move the start or the bound."
            )
