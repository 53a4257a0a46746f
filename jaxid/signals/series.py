"""Checks on plain series. Values are checked where they are known, outside `jit` and `vmap`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid.base.arrays import first_row, is_traced, real_array
from jaxid.base.errors import InputError, plural
from jaxid.data.measurements import Numbers

Series = Float[Array, " rows"]


def is_constant(x: np.ndarray) -> bool:
    """Whether the values that are present differ by no more than rounding."""
    present = x[~np.isnan(x)]
    return not len(present) or np.ptp(present) <= 4 * np.finfo(float).eps * np.abs(present).max()


def as_series(
    name: str, values: Numbers, *, rows: int = 2, gaps: bool = False, varying: bool = True
) -> Any:
    """One channel as a vector of at least `rows` values."""
    x = real_array(name, values)
    if x.ndim != 1 and x.shape[1:] != (1,):
        raise InputError(
            f"{name} has shape {x.shape}, but must be one series. For many, use jax.vmap."
        )
    x = x.reshape(-1)
    present = len(x)
    if not is_traced(x):
        bad = np.isinf(x) if gaps else ~np.isfinite(x)
        present = int(np.sum(~np.isnan(x)))
        if bad.any():
            (row,) = first_row(bad)
            raise InputError(
                f"{name} is {x[row]} at row {row} (from 0), but every value is needed here. Take "
                "a stretch without gaps, or bridge them with jid.signals.resample."
            )
    if present < rows:
        raise InputError(f"{name} has {plural(present, 'value')}, but this needs at least {rows}.")
    if varying and not is_traced(x) and is_constant(x):
        raise InputError(f"{name} is constant, so it has no variation to analyse.")
    return x


def as_pair(names: tuple[str, str], x: Numbers, y: Numbers, **checks: Any) -> tuple[Any, Any]:
    """Two series of one length."""
    first, second = as_series(names[0], x, **checks), as_series(names[1], y, **checks)
    if len(first) != len(second):
        raise InputError(f"{names[0]} has {len(first)} rows, but {names[1]} has {len(second)}.")
    return first, second


def as_spacing(dt: Any) -> Any:
    """The time from row to row."""
    if dt is None:
        raise InputError("dt is None: the rows are uneven. Resample them first.")
    spacing = real_array("dt", dt)
    if spacing.shape or not (is_traced(spacing) or 0 < spacing < np.inf):
        raise InputError(f"dt must be one positive number, not {dt!r}.")
    return spacing


def count_present(x: Series) -> Int[Array, ""]:
    """How many values are not missing."""
    return jnp.sum(~jnp.isnan(x))


def centred(x: Series) -> Series:
    """Less its mean, and 0 where it is missing."""
    return jnp.where(jnp.isnan(x), 0, x - jnp.nanmean(x))
