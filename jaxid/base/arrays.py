"""Users' numbers as arrays. Known values stay in NumPy, where checking them compiles nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.errors import InputError


def is_traced(tree: PyTree) -> bool:
    """Whether any value is unknown for now, as inside `jit` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: PyTree) -> Any:
    """`jax.numpy` for traced values and NumPy for known ones."""
    return jnp if is_traced(tree) else np


def real_array(name: str, value: Any) -> Any:
    """`value` as floats: a JAX array if it is traced, a NumPy array otherwise."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = array_module(value).asarray(value)
        if array.dtype.kind not in "cmMSU":
            return array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is not a rectangular array of numbers ({str(error).rstrip('.')})."
        ) from None
    found = {"c": "complex numbers", "m": "durations", "M": "dates"}.get(array.dtype.kind, "text")
    raise InputError(f"{name} holds {found}. Convert it to real numbers first.")


def first_of(found: np.ndarray) -> Any:
    """The first entry, or None if there is none."""
    return found[0] if len(found) else None


def first_row(flags: np.ndarray) -> tuple[int, ...]:
    """The index of the first true entry."""
    return tuple(int(i) for i in np.argwhere(flags)[0])


def on_device(tree: PyTree) -> PyTree:
    """NumPy or JAX arrays as JAX arrays. `jnp.asarray` would compile for each new shape."""
    leaves, structure = jax.tree.flatten(tree)
    known = [leaf for leaf in leaves if not isinstance(leaf, jax.Array)]
    moved = iter(jax.device_put(known) if known else ())
    return jax.tree.unflatten(
        structure, [x if isinstance(x, jax.Array) else next(moved) for x in leaves]
    )


def on_host(function: Callable[..., Any], *arrays: Any) -> Array:
    """`function(xp, *arrays)`, with NumPy as `xp` where the values are known."""
    xp = array_module(arrays)
    with np.errstate(all="ignore"):
        return on_device(function(xp, *map(xp.asarray, arrays)))
