"""Scoring from several starts, in coordinates that suit regressors far from zero."""

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import decorrelate, diagonal, diagonal_matrix, matmul, matvec, outer
from jaxid.numerics.tolerances import Rounding
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.incumbent import Incumbent
from jaxid.optimise.objective import Minimum, Progress
from jaxid.regression.derivatives import Matrix, information, linearise
from jaxid.regression.solver import LevenbergMarquardt, Problem, ScoringState

# The shares of a regressor's sum of squares that the earlier ones leave. Below the first, the
# normal equations lose too many digits; below the second, nothing but rounding is left.
_COLLINEAR, _DEPENDENT = Rounding(1e-9), Rounding(1e-20)
_RIDGE = Rounding(1e-13)

# A further start gets so many iterations to pass the best one.
_SCREENING = 200

# Sums of squares within this many times what rounding of the means leaves are equally exact.
_EXACT = 1e6


def local_minimum(
    solver: LevenbergMarquardt,
    problem: Problem,
    n_obs: Int[Array, ""],
    start: Vector,
    best: Incumbent,
) -> Minimum:
    """The minimum from this start, with a value on the scale of −log L."""
    shear, inverse = _shear(problem, start)
    mean = Partial(lambda z: problem.mean(matvec(shear, z)))
    sheared = problem._replace(mean=mean, start=matvec(inverse, start))

    def going(state: ScoringState) -> Bool[Array, ""]:
        ahead = _value(problem, n_obs, state.point.loss, state.point.rounding) < best.value
        return solver.going(sheared, state) & (ahead | (state.iterations < _SCREENING))

    end = solver.loop(going, lambda state: solver.step(sheared, state), solver.init(sheared))
    found = solver.result(sheared, end)
    z, loss, gradient, matrix, rounding, _ = found.point
    variance = problem.variance(loss + _EXACT * rounding)
    matrix = inverse.T @ matrix @ inverse / variance
    local = Sensitivity(matvec(inverse.T, gradient) / variance, matrix, matrix)
    value, progress = (
        _value(problem, n_obs, loss, rounding),
        Progress(found.iterations, found.losses),
    )
    return Minimum(matvec(shear, z), value, local, found.distance, found.status, progress)


def _value(problem: Problem, n_obs: Array, loss: Array, rounding: Array) -> Float[Array, ""]:
    if problem.dof is None:
        return loss
    return n_obs / 2 * jnp.log(loss + _EXACT * rounding + jnp.finfo(loss.dtype).tiny)


def _shear(problem: Problem, start: Vector) -> tuple[Matrix, Matrix]:
    """x = shear z, and its inverse. Each z moves the means as those before it cannot.

    For a line against dates, that centres the dates. It is the identity unless the regressors are
    nearly collinear, and for parameters with a bound.
    """
    means, slopes = linearise(problem.mean, start)
    weights, identity = problem.criterion(means).weight, jnp.eye(len(start))
    unbounded = jnp.isinf(problem.bounds.lower) & jnp.isinf(problem.bounds.upper)
    gram = information(slopes, weights)
    size = diagonal(gram)
    ridged = jnp.where(outer(unbounded, unbounded), gram, 0) + diagonal_matrix(_RIDGE.share * size)
    T, pivots = decorrelate(ridged)
    left = diagonal(information(T @ slopes, weights))
    helps = jnp.any(unbounded & (pivots < _COLLINEAR.share * size))
    helps &= jnp.all(left > _DEPENDENT.share * size)
    shear = jnp.where(helps, T.T, identity)
    # Each step of the back substitution settles one more row.
    inverse = lax.fori_loop(
        0, len(T), lambda _, X: identity - matmul(shear - identity, X), identity
    )
    return shear, inverse
