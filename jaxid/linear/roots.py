"""Poles and zeros of a fit, with standard errors."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Complex, Float, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, suggest
from jaxid.base.table import Summarised, Table
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import dynamics, with_dynamics
from jaxid.execution.program import at_once
from jaxid.linear.realisation import Realisation
from jaxid.linear.responses import at_estimates, realised
from jaxid.numerics.tolerances import Rounding

# A Markov parameter is 0 if it is this small beside the terms that sum to it.
_CANCELLED = Rounding(1e-12)

# Rounding splits a double root by the square root of the precision, so roots this near are one.
_REPEATED = Rounding(1e-6)


@dataclass(frozen=True, eq=False, repr=False)
class Roots(Summarised):
    """Poles or zeros, from the slowest. Standard errors are NaN for a repeated root.

    Attributes:
        value: In the s plane, or the z plane for a discrete model, `(count,)`.
        stderr: Of the real and the imaginary part, `(count, 2)`.
        dt: The interval of a discrete model, or None.
    """

    value: Complex[np.ndarray, " count"]
    stderr: Float[np.ndarray, "count 2"]
    dt: float | None

    @property
    def magnitude(self) -> Float[np.ndarray, " count"]:
        """The distance from the origin, `(count,)`."""
        return np.abs(self.value)

    @property
    def frequency(self) -> Float[np.ndarray, " count"]:
        """Of the oscillation, in cycles per unit of time, `(count,)`."""
        turn = self.value.imag if self.dt is None else np.angle(self.value) / self.dt
        return turn / (2 * np.pi)

    @property
    def damping(self) -> Float[np.ndarray, " count"]:
        """The damping ratio, `(count,)`. It is 1 for a decay without oscillation."""
        with np.errstate(divide="ignore"):
            return -np.cos(np.angle(self.value if self.dt is None else np.log(self.value + 0j)))

    @property
    def stable(self) -> np.ndarray:
        """Which are in the left half-plane, or inside the unit circle, `(count,)`."""
        return self.value.real < 0 if self.dt is None else self.magnitude < 1

    def summary(self) -> Table:
        """A row for each root."""
        parts = self.value.real, self.stderr[:, 0], self.value.imag, self.stderr[:, 1]
        numbers = np.column_stack([*parts, self.magnitude, self.frequency]).tolist()
        columns = ["root", "real", "real ±", "imaginary", "imaginary ±", "magnitude", "frequency"]
        return Table(columns, [[i + 1, *row] for i, row in enumerate(numbers)])


@runtime_checkable
class Factored(Protocol):
    """A model whose roots are those of polynomials, each given from its highest power of z."""

    def factors(self, params: PyTree, part: str, input: int | None) -> list[Array]:
        """`part` is "poles", "zeros", "noise poles" or "noise zeros". None is every input."""


def is_factored(fit: Fit) -> bool:
    return isinstance(dynamics(fit.model), Factored)


def factors_at(fit: Fit, params: PyTree, part: str, input: int | None) -> list[Array]:
    """`Factored.factors` of the fit's model."""
    model, params = with_dynamics(fit.model, params)
    assert isinstance(model, Factored)
    return model.factors(params, part, input)


def factor_roots(fit: Fit, part: str, input: int | None, errors: bool) -> Roots:
    """The roots of a polynomial model's factors, as eigenvalues of their companion matrices."""
    if not is_factored(fit):
        raise InputError("Only a polynomial or ARIMA model has poles and zeros of its noise.")
    # A leading 0, as for a lag that was dropped, is a delay and no root.
    fitted = at_once(lambda p: factors_at(fit, p, part, input), _single(fit).params)
    firsts = [int(np.argmax(np.append(p, 1) != 0)) for p in fitted]

    def companions(params: PyTree) -> Array:
        whole = factors_at(fit, params, part, input)
        factors = (p[first:] for p, first in zip(whole, firsts, strict=True))
        blocks = [jnp.eye(len(p) - 1, k=-1).at[0].set(-p[1:] / p[0]) for p in factors if len(p) > 1]
        return block_diag(*blocks) if blocks else jnp.zeros((0, 0))

    count = len(jax.eval_shape(companions, fit.params))
    return pencil_roots(fit, companions, count, count, errors)


def poles(fit: Fit, *, noise: bool = False, errors: bool = True) -> Roots:
    """The poles, `(count,)`, of the paths from the inputs, whose delays add none.

    Args:
        fit: A fit of a linear time-invariant model.
        noise: Give those of a polynomial model's noise instead, as is done if it has no input.
        errors: Whether to find the standard errors.
    """
    if noise or is_factored(fit):
        part = "noise poles" if noise or not fit.inputs else "poles"
        return factor_roots(fit, part, None, errors)
    n = len(_known(fit).A)
    return pencil_roots(fit, lambda params: realised(fit, params).A, n, n, errors)


def zeros(
    fit: Fit,
    output: int | str = 0,
    input: int | str = 0,
    *,
    noise: bool = False,
    errors: bool = True,
) -> Roots:
    """The finite zeros, `(count,)`, from one input to one output, each given by its number or name.

    `noise` and `errors` are as for `poles`.
    """
    if noise or (is_factored(fit) and not fit.inputs):
        return factor_roots(fit, "noise zeros", None, errors)
    i, j = _channel("output", output, fit.outputs), _channel("input", input, fit.inputs)
    if is_factored(fit):
        return factor_roots(fit, "zeros", j, errors)

    def bordered(params: PyTree) -> Array:
        A, B, C, D = realised(fit, params)[:4]
        return jnp.block([[A, B[:, j, None]], [C[None, i], D[None, i, j, None]]])

    system = _known(fit)
    return pencil_roots(fit, bordered, len(system.A), _count_zeros(system, i, j), errors)


def _single(fit: Fit) -> Fit:
    fit.require_single("A root")
    if is_traced(fit):
        raise InputError("Poles and zeros need a fit outside jit. Inside, use fit.derived.")
    return fit


def _known(fit: Fit) -> Realisation:
    return jax.device_get(at_estimates(_single(fit)))


def _channel(kind: str, chosen: int | str, names: tuple[str, ...]) -> int:
    if chosen in names:
        return names.index(chosen)
    if isinstance(chosen, int) and 0 <= chosen < len(names):
        return chosen
    raise InputError(f"The model has no {kind} {chosen!r}. {suggest(str(chosen), names)}")


def _count_zeros(system: Realisation, i: int, j: int) -> int:
    """The order less the relative degree, which is the place of the first Markov parameter."""
    A, x, c = np.asarray(system.A), np.asarray(system.B[:, j]), np.asarray(system.C[i])
    if system.D[i, j] != 0:
        return len(A)
    terms = np.abs(x)
    for degree in range(1, len(A) + 1):
        if abs(c @ x) > _CANCELLED.share * (np.abs(c) @ terms):
            return len(A) - degree
        x, terms = A @ x, np.abs(A) @ terms
    return 0


class FirstOrder(NamedTuple):
    """Roots from the slowest. A `simple` one moves by leftᵀ dM right."""

    values: Complex[np.ndarray, " count"]
    left: Complex[np.ndarray, "n count"]
    right: Complex[np.ndarray, "n count"]
    simple: Bool[np.ndarray, " count"]


def first_order(M: Any, order: int, count: int, continuous: bool) -> FirstOrder:
    """The `count` smallest z at which M − z E is singular, E = diag(I of `order`, 0)."""
    from scipy import linalg

    M, (scale, _) = linalg.matrix_balance(M, permute=False, separate=True)
    E = np.diag(np.arange(len(M)) < order).astype(float)
    values, left, right = linalg.eig(M, E, left=True)
    kept = np.argsort(np.nan_to_num(np.abs(values), nan=np.inf))[:count]
    speed = np.abs(values[kept]) * (1 if continuous else -1)
    kept = kept[np.lexsort((-values[kept].imag, speed.astype(np.float32)))]
    values = values[kept]
    left = left[:, kept].conj() / scale[:, None]
    right = right[:, kept] * scale[:, None]
    gaps = np.abs(values[:, None] - values[None]) + np.diag(np.full(count, np.inf))
    simple = gaps.min(axis=1) > _REPEATED.share * np.abs(values).max()
    left = left / np.where(simple, np.sum(left * (E @ right), axis=0), 1)
    return FirstOrder(values, left, right, simple)


def pencil_roots(fit: Fit, matrix: Any, order: int, count: int, errors: bool) -> Roots:
    """The roots that `first_order` finds for matrix(params)."""
    M = np.asarray(at_once(matrix, fit.params))
    continuous = not is_factored(fit) and _known(fit).dt is None
    dt = None if continuous else float(fit.dt)
    if not count:
        return Roots(np.zeros(0, complex), np.zeros((0, 2)), dt)
    if not np.isfinite(M).all():
        raise InputError(f"This fit has no finite model. {fit.message}")
    values, left, right, simple = first_order(M, order, count, continuous)

    def moved(params: PyTree) -> Array:
        change = jnp.sum(left * (matrix(params) @ right), axis=0)
        return jnp.stack([change.real, change.imag * (values.imag != 0)], axis=1)

    stderr = fit.derived(moved).stderr if errors else np.full((count, 2), np.nan)
    return Roots(values, np.where(simple[:, None], stderr, np.nan), dt)
