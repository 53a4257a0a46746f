"""The derivatives of a regression's means, and the curvature that they give its loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxid.numerics.small import decorrelate, matvec, outer, solve
from jaxid.numerics.tolerances import Rounding
from jaxid.numerics.trees import rarely
from jaxid.optimise.coordinates import Vector, unit_scale
from jaxid.regression.cases import Column
from jaxid.regression.criteria import Criterion

Mean = Callable[[Vector], Column]
Matrix = Float[Array, "k k"]

# The relative step of a central difference, and the size that a parameter at 0 is taken to have.
_DIFFERENCE, _SIZE_OF_ZERO = Rounding(1e-6), 1e-3

# A Hessian with unit diagonal curves down only beyond this, since the optimum is not exact.
_FLAT = Rounding(1e-6)

# Keeps the normal equations of a starting value solvable.
_RIDGE = 1e-10


def linearise(mean: Mean, x: Vector) -> tuple[Column, Float[Array, "k rows"]]:
    """The means and their derivatives.

    At a dose of 0 autodiff can meet 0 × ∞, as in (1 − e^(−kD))^m. Differences stand in there.
    """
    along_each = jax.vmap(lambda d: jax.jvp(mean, (x,), (d,)), out_axes=(None, 0))
    value, slopes = along_each(jnp.eye(len(x)))

    def mended(slopes: Array) -> Array:
        steps = _DIFFERENCE.share * jnp.where(x == 0, _SIZE_OF_ZERO, jnp.abs(x))
        ends = jax.vmap(mean)(x[None] + jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]))
        differences = jnp.subtract(*jnp.split(ends, 2)) / (2 * steps[:, None])
        return jnp.where(jnp.isfinite(slopes), slopes, differences)

    needed = jnp.all(jnp.isfinite(value)) & ~jnp.all(jnp.isfinite(slopes))
    return value, rarely(needed, mended, slopes)


def information(slopes: Float[Array, "k rows"], weights: Column) -> Matrix:
    """The inverse of (2.5.1)."""
    if len(slopes) > 8:
        return (slopes * weights[None]) @ slopes.T
    return jnp.sum(slopes[:, None] * (slopes * weights[None])[None], axis=-1)


def weighted_least_squares(basis: Float[Array, "k rows"], y: Column, weights: Column) -> Vector:
    """Coefficients that serve as starting values. Undetermined ones are about 0."""
    matrix = information(basis, weights) * (1 + _RIDGE * jnp.eye(len(basis)))
    return solve(matrix, matvec(basis, weights * y))


def curves_down(
    mean: Mean, criterion: Criterion, x: Vector, expected: Matrix, held: Bool[Array, " k"]
) -> Bool[Array, ""]:
    """Whether the exact Hessian shows a way down, which scoring's curvature never does."""
    means = mean(x)
    slope = criterion(means).slope
    curvature = jax.jvp(lambda means: criterion(means).slope, (means,), (jnp.ones_like(means),))[1]
    bends = jnp.nan_to_num(jax.jacfwd(jax.jacfwd(mean))(x), posinf=0, neginf=0)
    slopes = jnp.nan_to_num(jax.jacfwd(mean)(x).T, posinf=0, neginf=0)
    hessian = information(slopes, curvature) + jnp.sum(slope[:, None, None] * bends, axis=0)
    scale = jnp.where(held, 0, unit_scale(expected))
    scaled = hessian * outer(scale, scale) + _FLAT.share * jnp.eye(len(scale))
    return jnp.any(decorrelate(scaled)[1] < 0)
