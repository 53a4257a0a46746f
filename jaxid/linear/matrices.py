"""The matrices of a linear model, as the user gives them and as the numerical code needs them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxid.base.arrays import real_array
from jaxid.base.errors import InputError, plural
from jaxid.data.records import Record
from jaxid.numerics.small import is_covariance, join
from jaxid.numerics.tolerances import COVARIANCE_SLACK


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Matrices:
    """dx = (A x + B u) dt + dw in continuous time, or x⁺ = A x + B u + w; y = C x + D u + e.

    Entries are arrays, nested lists or numbers, and an absent one is zero. A matrix with one row
    or one column may be given as a vector. A matrix or a bias may be a function
    of time, whose value at a row holds until the next row.

    Attributes:
        A: `(n, n)`.
        B: `(n, nu)`.
        C: `(ny, n)`.
        D: `(ny, nu)`.
        Q: The covariance of w, `(n, n)`. In continuous time it is per unit time.
        R: The covariance of e, `(ny, ny)`. The data's `sigma**2` adds to its diagonal.
        S: The cross covariance of w and e, `(n, ny)`.
        x0: The mean of the state at the first row, before its measurement, `(n,)`; or one for
            each record, `(records, n)`; or a function of the record's first inputs.
        P0: The covariance of that state, `(n, n)`; or likewise for each record.
        delay: Each input's delay in units of time, `(nu,)`, or one number for all.
        K: The innovations form: w = K e from row to row, `(n, ny)`, in place of `Q` and `S`.
        state_bias: Adds to B u, `(n,)`.
        output_bias: Adds to D u, `(ny,)`.
        lag: How long doses take to arrive: one number, or for those into each state, `(n,)`.
        bioavailability: Likewise, the share of a dose that arrives.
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
    delay: Any = None
    K: Any = None
    state_bias: Any = None
    output_bias: Any = None
    lag: Any = None
    bioavailability: Any = None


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
    "delay": ("input",),
    "K": ("state", "output"),
    "state_bias": ("state",),
    "output_bias": ("output",),
    "lag": ("state",),
    "bioavailability": ("state",),
}
_START = ("x0", "P0")
_CONSTANT = ("delay", "lag", "bioavailability")  # of which one number serves for all


def conform(matrices: Any, ny: int, nu: int, record: Record | None, count: int = 1) -> Matrices:
    """Arrays of checked shapes, for one of `count` records, or without a start if there is none.

    What varies in time has an entry for each row. Absent entries other than A, B, C and D stay
    None, since they save work.
    """
    if not isinstance(matrices, Matrices):
        raise InputError(
            f"The model function must return jid.Matrices(...), not {type(matrices).__name__}."
        )
    if matrices.K is not None and (
        matrices.R is None or any(x is not None for x in (matrices.Q, matrices.S))
    ):
        raise InputError("The innovations form takes K and R, and no Q or S: they follow from K.")
    given, varying = {}, set()
    for name in _AXES if record is not None else ("A", "B", "C", "D", "delay"):
        value = getattr(matrices, name)
        if callable(value) and name in _START and record is not None:
            value = value(record.data.u[0])
        if callable(value):
            if record is None or name in _CONSTANT:
                raise InputError(f"{name} is a function of time, but must be constant.")
            given[name] = jax.vmap(lambda t, f=value, name=name: _array(name, f(t)))(record.data.t)
            varying.add(name)
        elif value is not None:
            given[name] = _array(name, value)

    shapes = {name: array.shape[name in varying :] for name, array in given.items()}
    sizes = {"state": _order(shapes, ny), "output": ny, "input": nu}
    for name in _START:
        if record is not None and name in given:
            given[name] = _of_record(name, given[name], sizes["state"], record, count)
    arrays = {name: jnp.zeros([sizes[axis] for axis in _AXES[name]]) for name in "ABCD"}
    for name, array in given.items():
        reshape = partial(_reshape, name, sizes=sizes)
        arrays[name] = jax.vmap(reshape)(array) if name in varying else reshape(array)
    return Matrices(**arrays)


def _array(name: str, value: Any) -> Any:
    return jnp.asarray(real_array(name, value))


def _order(shapes: dict[str, tuple[int, ...]], ny: int) -> int:
    for name in ("A", "Q", "B", "K", "state_bias"):
        if name in shapes:
            return (*shapes[name], 1)[0]
    if "C" in shapes:
        return max(int(np.prod(shapes["C"])) // ny, 1)
    return next(((1, *shapes[name])[-1] for name in _START if name in shapes), 1)


def _of_record(name: str, array: Any, n: int, record: Record, count: int) -> Any:
    """This record's entry, if the array has one for each."""
    single = (n,) * len(_AXES[name])
    if array.shape[1:] != single and not (n == 1 and array.ndim == 1 and len(array) > 1):
        return array
    if len(array) == count:
        return array[record.index]
    if record.data._state is not None:  # other records, whose own start is being estimated
        return jnp.mean(array, axis=0)
    raise InputError(
        f"{name} has shape {array.shape}, which is one start for each of "
        f"{plural(len(array), 'record')}, but the data have {count}. One for all has shape "
        f"{single}."
    )


def _reshape(name: str, array: Any, sizes: dict[str, int]) -> Any:
    axes = _AXES[name]
    shape = tuple(sizes[axis] for axis in axes)
    as_vector = array.ndim < len(shape) and array.size == np.prod(shape) and 1 in shape
    if array.shape == shape or (array.size and as_vector) or array.shape == (*shape, 1):
        return array.reshape(shape)
    if name in _CONSTANT and array.shape == () and shape[0]:
        return jnp.broadcast_to(array, shape)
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
    ny, n = matrices.C.shape[-2:]
    R = jnp.zeros((ny, ny)) if matrices.R is None else matrices.R
    Q = jnp.zeros((n, n)) if matrices.Q is None else matrices.Q
    S = jnp.zeros((n, ny)) if matrices.S is None else matrices.S
    return join([join([R, S.mT], -1), join([S, Q], -1)], -2)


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
            if not np.allclose(matrix, matrix.mT, rtol=COVARIANCE_SLACK.share, atol=0):
                raise InputError(f"{name} is not symmetric, as a covariance must be.")
            raise InputError(
                f"{name} is not a covariance: it has the negative eigenvalue "
                f"{np.linalg.eigvalsh(matrix).min():.3g}. Bound variances with "
                "jid.Param(value, lower=0), and build a full covariance as L @ L.T."
            )
