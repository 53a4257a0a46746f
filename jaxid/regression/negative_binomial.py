"""Counts with the variance mean + α mean², where α = 1 / size is 0 for Poisson counts.

The likelihood is written in α and in Stirling's remainder, so it keeps its digits for large counts
and right up to the Poisson limit, where differences of log Γ would lose them all.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.numerics.tolerances import Rounding
from jaxid.regression.cases import Cases, Column
from jaxid.regression.criteria import Criterion, Terms, poisson

Scalar = Float[Array, ""]

# Stirling's remainder in odd powers of 1 / x. From x = 15 on, these are exact to rounding.
_STIRLING, _STIRLING_FROM = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12), 15

# Below this, log(1 + x) / x comes from six terms of its series, whose derivatives do not cancel.
_SERIES_BELOW = 1e-3

# α is 0 if it would add less than this share to any variance. No data need more than the second.
_NEGLIGIBLE, _MOST_ALPHA = Rounding(1e-7), 1e6

# The search for log α ends on a step this short, which the last Newton step then squares.
_SETTLED, _MOST_STEPS = Rounding(1e-7), 60


def with_alpha(cases: Cases, alpha: Scalar) -> Criterion:
    """Half the deviance at a known α."""
    y, n = cases.y, cases.n

    def terms(mean: Column) -> Terms:
        positive = jnp.where(mean > 0, mean, 1)
        ratio = (y - mean) / (positive * (1 + alpha * y))
        shrunk = (y - mean) / (1 + alpha * jnp.abs(mean))
        loss = y * jnp.log1p(jnp.where(y > 0, ratio, 0)) - shrunk * _log1p_over(alpha * shrunk)
        limit, inflation = poisson(cases)(mean), 1 + alpha * jnp.abs(mean)
        loss = jnp.where(jnp.isfinite(limit.loss), n * loss, jnp.inf)
        return Terms(loss, limit.slope / inflation, limit.weight / inflation)

    return terms


def at_best_alpha(cases: Cases) -> Criterion:
    """−log L above a saturated Poisson model's, with α at its best for each set of means.

    The slope is that at a fixed α, since α is at a minimum. So is the expected curvature, since
    the information has no term between α and a mean.
    """

    def terms(mean: Column) -> Terms:
        alpha = best_alpha(cases, mean)
        found = with_alpha(cases, alpha)(mean)
        return found._replace(loss=found.loss + saturated_loss(cases, alpha))

    return terms


def saturated_loss(cases: Cases, alpha: Scalar) -> Column:
    """How much less likely each count is than a Poisson count, if its mean is the count itself."""
    own = alpha / jnp.maximum(cases.n, 1)  # of the total of n replicates
    widened = _stirling(own / (1 + alpha * cases.y))
    return jnp.log1p(alpha * cases.y) / 2 + _stirling(own) - widened


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    point: Scalar
    step: Scalar
    steps: Int[Array, ""]


@jax.jit
def best_alpha(cases: Cases, mean: Column) -> Scalar:
    """The α of greatest likelihood, by Newton's method in log α within a shrinking bracket."""
    mean = jnp.where(jnp.isfinite(poisson(cases)(mean).loss), mean, 1)
    known = lax.stop_gradient((cases, mean))
    derivatives = partial(_derivatives, *known)

    def narrowed(state: _Bracket) -> _Bracket:
        slope, curvature = derivatives(state.point)
        low = jnp.where(slope < 0, state.point, state.low)
        high = jnp.where(slope < 0, state.high, state.point)
        newton = state.point - slope / curvature
        useful = (curvature > 0) & (low <= newton) & (newton <= high)
        point = jnp.where(useful, newton, (low + high) / 2)
        return _Bracket(low, high, point, jnp.abs(point - state.point), state.steps + 1)

    def going(state: _Bracket) -> Array:
        return (state.step > _SETTLED.share) & (state.steps < _MOST_STEPS)

    largest = jnp.max(jnp.maximum(known[0].y, known[1]), initial=1)
    low, high = jnp.log(_NEGLIGIBLE.share / largest), jnp.log(jnp.asarray(_MOST_ALPHA, mean.dtype))
    first = _Bracket(low, high, jnp.zeros_like(low), high - low, jnp.array(0))
    point = lax.while_loop(going, narrowed, first).point
    # One more step, through which α has its derivatives in the means and the counts.
    slope, curvature = _derivatives(cases, mean, point)
    inside = (point > low + 1) & (point < high - 1) & (curvature > 0)
    point -= jnp.where(inside, slope / jnp.where(inside, curvature, 1), 0)
    return jnp.where(point > low + 1, jnp.exp(point), 0)


def size_error(cases: Cases, mean: Column, alpha: Scalar) -> Scalar:
    """The standard error of the size, from the observed information; infinite at α = 0."""
    safe = jnp.where(alpha > 0, alpha, 1)
    curvature = _derivatives(cases, mean, jnp.log(safe))[1]
    return jnp.where((alpha > 0) & (curvature > 0), lax.rsqrt(jnp.abs(curvature)) / safe, jnp.inf)


@jax.jit
def _derivatives(cases: Cases, mean: Column, log_alpha: Scalar) -> tuple[Scalar, Scalar]:
    """The slope and the curvature of −log L in log α."""

    def loss(point: Scalar) -> Scalar:
        alpha = jnp.exp(point)
        return jnp.sum(with_alpha(cases, alpha)(mean).loss + saturated_loss(cases, alpha))

    one = jnp.ones_like(log_alpha)
    return jax.jvp(lambda point: jax.jvp(loss, (point,), (one,))[1], (log_alpha,), (one,))


def _stirling(inverse: Array) -> Array:
    """log x! − log(√(2πx) (x / e)ˣ), given 1 / x."""
    large = inverse < 1 / _STIRLING_FROM
    x = 1 / jnp.where(large, 1, inverse)
    direct = lax.lgamma(x + 1) - (x + 0.5) * jnp.log(x) + x - jnp.log(2 * jnp.pi) / 2
    return jnp.where(large, inverse * _horner(_STIRLING, inverse**2), direct)


def _log1p_over(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    small = jnp.abs(x) < _SERIES_BELOW
    safe, series = jnp.where(small, 1, x), _horner(tuple(1 / i for i in range(6, 0, -1)), -x)
    return jnp.where(small, series, jnp.log1p(safe) / safe)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total
