"""The matrices of a linear model, as the user gives them and as the numerical code needs them."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxid.core.arrays import real_array
from jaxid.core.errors import InputError, plural
from jaxid.core.small import is_covariance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrices:
    """dx = (A x + B u) dt + dw in continuous time, or x⁺ = A x + B u + w; y = C x + D u + e.

    Entries are arrays, nested lists or numbers, and an absent one is zero. A matrix with one row
    or one column may be given as a vector.

    Attributes:
        A: `(n, n)`.
        B: `(n, nu)`.
        C: `(ny, n)`.
        D: `(ny, nu)`.
        Q: The covariance of w, `(n, n)`. In continuous time it is per unit time.
        R: The covariance of e, `(ny, ny)`. The data's `sigma**2` adds to its diagonal.
        S: The cross covariance of w and e, `(n, ny)`.
        x0: The mean of the state at the first row, before its measurement, `(n,)`.
        P0: The covariance of that state, `(n, n)`.
    """

    A: Any = None
    B: Any = None
    C: Any = None
    D: Any = None
    Q: Any = None
    R: Any = None
    S: Any = None
    x0: Any = None
    P0: Any = None


_AXES = {
    "A": ("state", "state"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
    "Q": ("state", "state"),
    "R": ("output", "output"),
    "S": ("state", "output"),
    "x0": ("state",),
    "P0": ("state", "state"),
}


def conform(matrices: Any, ny: int, nu: int) -> Matrices:
    """Arrays of checked shapes. Absent covariances stay None, since they save work."""
    if not isinstance(matrices, Matrices):
        raise InputError(
            f"The model function must return jid.Matrices(...), not {type(matrices).__name__}."
        )
    given = {
        field.name: jnp.asarray(real_array(field.name, value))
        for field in fields(matrices)
        if (value := getattr(matrices, field.name)) is not None
    }
    sizes = {"state": _order(given, ny), "output": ny, "input": nu}
    arrays = {name: _reshape(name, array, sizes) for name, array in given.items()}
    for name in ("A", "B", "C", "D", "x0"):
        arrays.setdefault(name, jnp.zeros([sizes[axis] for axis in _AXES[name]]))
    return Matrices(**arrays)


def _order(given: dict[str, Any], ny: int) -> int:
    for name in ("A", "Q", "P0", "x0", "B"):
        if name in given:
            return len(jnp.atleast_1d(given[name]))
    return max(given["C"].size // ny, 1) if "C" in given else 1


def _reshape(name: str, array: Any, sizes: dict[str, int]) -> Any:
    axes = _AXES[name]
    shape = tuple(sizes[axis] for axis in axes)
    as_vector = array.ndim < len(shape) and array.size == np.prod(shape) and 1 in shape
    if array.shape == shape or (array.size and as_vector):
        return array.reshape(shape)
    if name == "A":
        raise InputError(
            f"A has shape {array.shape}; it must be square, with a row for each state."
        )
    counts = " and ".join(plural(sizes[axis], axis) for axis in dict.fromkeys(axes))
    advice = ""
    if "input" in axes and not sizes["input"]:
        advice = " Give the data its inputs."
    elif axes == axes[::-1] and len(axes) == 2 and array.ndim < 2:
        advice = " For a diagonal matrix use jnp.diag."
    elif array.shape == shape[::-1]:
        advice = " Transpose it."
    raise InputError(f"{name} has shape {array.shape}, but must be {shape} for {counts}.{advice}")


def noise_covariance(matrices: Matrices) -> Any:
    """[[R, Sᵀ], [S, Q]], of conformed matrices."""
    ny, n = matrices.C.shape
    R = jnp.zeros((ny, ny)) if matrices.R is None else matrices.R
    Q = jnp.zeros((n, n)) if matrices.Q is None else matrices.Q
    S = jnp.zeros((n, ny)) if matrices.S is None else matrices.S
    return jnp.block([[R, S.T], [S, Q]])


def covariances(matrices: Matrices) -> dict[str, Any]:
    """By name, each given matrix that has to be a covariance."""
    named = {"Q": matrices.Q, "R": matrices.R, "P0": matrices.P0}
    if matrices.S is not None:
        named["[[R, Sᵀ], [S, Q]]"] = noise_covariance(matrices)
    return {name: matrix for name, matrix in named.items() if matrix is not None}


def check_covariances(matrices: Matrices) -> None:
    """Raise `InputError` for the first finite matrix that should be a covariance and is not."""
    for name, matrix in covariances(matrices).items():
        if np.isfinite(matrix).all() and not is_covariance(matrix):
            if not np.allclose(matrix, matrix.mT, rtol=1e-10, atol=0):
                raise InputError(f"{name} is not symmetric, as a covariance must be.")
            raise InputError(
                f"{name} is not a covariance: it has the negative eigenvalue "
                f"{np.linalg.eigvalsh(matrix).min():.3g}. Bound variances with "
                "jid.Param(value, lower=0), and build a full covariance as L @ L.T."
            )
