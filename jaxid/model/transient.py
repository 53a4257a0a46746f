"""The transient from a record's unknown first state, and the state that best explains it.

Prediction errors are linear in that state, ε(x) = ε(0) + Φ x. So a regression removes it at any
parameters, and a search never sees it: the variable projection of Golub & Pereyra (1973).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.base.node import replaced
from jaxid.data.records import Records
from jaxid.numerics.information import Residuals, whitener
from jaxid.numerics.small import matvec, outer

Count = int | Int[Array, ""]
States = list[Float[Array, "records n"]]  # for each stack
Errors = Callable[[Records], list[Residuals]]


def is_none(count: Count) -> bool:
    """Whether no state is estimated, whatever the data."""
    return isinstance(count, int) and count == 0


def with_states(records: Records, states: States) -> Records:
    """The records, each with an addition to the model's own first state."""
    stacks = (
        stack._replace(data=replaced(stack.data, _state=x if len(members) > 1 else x[0]))
        for stack, members, x in zip(records.stacks, records.members, states, strict=True)
    )
    return replaced(records, stacks=tuple(stacks))


def zero_states(records: Records, size: int) -> States:
    return [jnp.zeros((len(members), size)) for members in records.members]


def pseudo_inverse(basis: Float[Array, "n terms"]) -> Float[Array, "n terms"]:
    """What takes a series to its coefficients on `basis`, by modified Gram-Schmidt.

    The transients of slow poles are too alike for the normal equations. One that those before it
    explain, up to rounding, gets the coefficient 0.
    """
    n, terms = basis.shape
    peak = lax.stop_gradient(jnp.max(jnp.abs(basis), axis=1, keepdims=True))
    table = jnp.hstack([basis, jnp.eye(n)]) / jnp.where(peak > 0, peak, 1)
    rounding = jnp.finfo(basis.dtype).eps ** (2 / 3)
    least = rounding**2 * jnp.sum(table[:, :terms] ** 2, axis=1)

    def orthogonalise(i: Array, table: Array) -> Array:
        products = jnp.sum(table[:, :terms] * table[i, None, :terms], axis=1)
        new = products[i] > least[i]
        scale = jnp.where(new, lax.rsqrt(jnp.where(new, products[i], 1)), 0)
        index, unit = jnp.arange(n), scale * table[i]
        later = table - outer(jnp.where(index > i, scale * products, 0), unit)
        return jnp.where((index == i)[:, None], unit[None], later)

    table = lax.fori_loop(0, n, orthogonalise, table)
    return table[:, terms:].T @ table[:, :terms]


@jax.custom_jvp
def least_squares(basis: Float[Array, "n terms"], series: Float[Array, " terms"]) -> Array:
    """The sum of squares that a regression of `series` on `basis` leaves."""
    return jnp.sum((series - (pseudo_inverse(basis) @ series) @ basis) ** 2)


@least_squares.defjvp
def _at_fixed_coefficients(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple:
    """At their optimum, a change of the coefficients changes nothing."""
    (basis, series), (basis_change, series_change) = primals, tangents
    coefficients = pseudo_inverse(basis) @ series
    left = series - coefficients @ basis
    return jnp.sum(left**2), 2 * jnp.vdot(left, series_change - coefficients @ basis_change)


class Transient(NamedTuple):
    """How the errors of a stack of records depend on each record's first state."""

    slopes: Float[Array, "records n terms"]  # Φ
    regression: Float[Array, "records n terms"]  # (Φᵀ F⁻¹ Φ)⁻¹ Φᵀ F⁻¹

    def state(self, errors: Residuals) -> Float[Array, "records n"]:
        """The change of the state that makes these errors least."""
        return -matvec(self.regression, errors.value.reshape(len(errors.value), -1))

    def removed_from(self, errors: Residuals) -> Residuals:
        change = jnp.sum(self.state(errors)[..., None] * self.slopes, axis=1)
        return errors._replace(value=errors.value + change.reshape(errors.value.shape))


def transients(
    errors: Errors, records: Records, states: States, count: Count
) -> tuple[list[Transient], list[Residuals]]:
    """The transients of the first `count` states, and the errors, both at `states`."""
    size = states[0].shape[1]

    def moved(move: Float[Array, " n"]) -> tuple[list[Array], list[Residuals]]:
        parts = errors(with_states(records, [x + move[None] for x in states]))
        return [part.value for part in parts], parts

    def of_record(slopes: Float[Array, "*rows ny n"], part: Residuals) -> Transient:
        slopes = jnp.moveaxis(jnp.where(part.observed[..., None], slopes, 0), -1, 0)
        W = whitener(part)
        whitened = matvec(W, slopes).reshape(size, -1)
        regression = pseudo_inverse(jnp.where(np.arange(size)[:, None] < count, whitened, 0))
        regression = matvec(W.mT, regression.reshape(slopes.shape))
        return Transient(slopes.reshape(size, -1), regression.reshape(size, -1))

    slopes, parts = jax.jacfwd(moved, has_aux=True)(jnp.zeros(size))
    return list(map(jax.vmap(of_record), slopes, parts)), parts


def without_transients(
    errors: Errors, records: Records, size: int, count: Count
) -> list[Residuals]:
    """The errors from each record's best first state, with exact derivatives."""
    if not size:
        return errors(records)
    found = transients(errors, records, zero_states(records, size), count)
    return list(map(Transient.removed_from, *found))


def locally_without_transients(
    errors: Callable[[Float[Array, " k"], Records], list[Residuals]],
    free: Float[Array, " k"],
    records: Records,
    size: int,
    count: Count,
) -> Callable[[Float[Array, " k"]], list[Residuals]]:
    """`without_transients` near `free`, where Φ is taken as constant (Kaufman, 1975).

    The gradient is exact, and the information is what remains when the states are unknown.
    """
    if not size:
        return lambda x: errors(x, records)

    def estimated() -> tuple[list[Transient], States]:
        found = transients(lambda r: errors(free, r), records, zero_states(records, size), count)
        return found[0], list(map(Transient.state, *found))

    estimated = jax.jit(estimated)
    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(estimated))
    found, states = lax.cond(count > 0, estimated, lambda: none)
    started = with_states(records, states)
    return lambda x: list(map(Transient.removed_from, found, errors(x, started)))
