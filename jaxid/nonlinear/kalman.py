"""Gaussian approximations: the extended and the unscented Kalman filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.model.distributions import Distribution, Normal, Value, as_normal
from jaxid.nonlinear.system import Row, System
from jaxid.numerics.information import Residuals, minus_loglik, whitener
from jaxid.numerics.small import congruence, matmul, matvec, outer, square_root
from jaxid.numerics.trees import choose

Conditional = Callable[[Value], Distribution]
Path = Float[Array, "rows nx"]


class Belief(NamedTuple):
    mean: Float[Array, "*rows n"]
    cov: Float[Array, "*rows n n"]


class Affine(NamedTuple):
    """x = x̄ + basis ξ leads to mean + slope ξ + noise, where ξ has the covariance `inner`."""

    mean: Float[Array, " m"]
    slope: Float[Array, "m n"]
    noise: Float[Array, "m m"]
    basis: Float[Array, "n n"]
    inner: Float[Array, "n n"]

    def belief(self) -> Belief:
        return Belief(self.mean, congruence(self.slope, self.inner) + self.noise)


Approximation = Callable[[Conditional, Belief, Value | None], Affine]


def _moments(distribution: Distribution) -> Belief:
    normal = as_normal(distribution)
    invalid = isinstance(distribution, Normal) & ~normal.valid
    return Belief(normal.mean, jnp.where(invalid, jnp.nan, normal.cov))


def extended(conditional: Conditional, state: Belief, anchor: Value | None) -> Affine:
    """The tangent at `anchor`, or else at the mean."""

    def mean(x: Value) -> tuple[Value, Belief]:
        found = _moments(conditional(x))
        return found.mean, found

    slope, there = jax.jacfwd(mean, has_aux=True)(state.mean if anchor is None else anchor)
    value = there.mean if anchor is None else there.mean + matvec(slope, state.mean - anchor)
    return Affine(value, slope, there.cov, jnp.eye(len(state.mean)), state.cov)


def unscented(conditional: Conditional, state: Belief, anchor: Value | None) -> Affine:
    """The regression on 2n + 1 sigma points, with κ = max(3 − n, 0) so no weight is negative."""
    n, root = len(state.mean), square_root(state.cov)
    width = max(n, 3) ** 0.5
    offsets = width * jnp.concatenate([jnp.zeros((1, n)), root.T, -root.T])
    weights = jnp.full(2 * n + 1, 0.5 / width**2).at[0].set(1 - n / width**2)
    means, covs = jax.vmap(lambda x: _moments(conditional(x)))(state.mean[None] + offsets)
    mean = matvec(means.T, weights)
    slope = (means[1 : n + 1] - means[n + 1 :]).T / (2 * width)
    middles = (means[1 : n + 1] + means[n + 1 :]) / 2
    bends = jnp.concatenate([means[:1], middles, middles]) - mean[None]
    noise = jnp.sum(weights[:, None, None] * (covs + outer(bends, bends)), axis=0)
    return Affine(mean, slope, noise, root, jnp.eye(n))


def _measure(state: Belief, reading: Affine, row: Row) -> tuple[Belief, Residuals]:
    """Condition on a row's measurements, in Joseph's form."""
    expected = reading.belief()
    residual = jnp.where(row.observed, expected.mean - row.y, 0)
    errors = Residuals(residual, expected.cov, row.observed)
    W = whitener(errors)
    gain = matmul(matmul(reading.basis, matmul(reading.inner, matmul(W, reading.slope).T)), W)
    kept = reading.basis - matmul(gain, reading.slope)
    noise = jnp.where(outer(row.observed, row.observed), reading.noise, 0)
    cov = congruence(kept, reading.inner) + congruence(gain, noise)
    return Belief(state.mean - matvec(gain, errors.value), cov), errors


def advance(
    system: System, state: Belief, row: Row, how: Approximation, anchor: Value | None = None
) -> Belief:
    moved = how(lambda x: system.transition(x, row), state, anchor).belief()
    return choose(row.moves, moved, state)


def filter_pass(
    system: System,
    rows: Row,
    how: Approximation = extended,
    anchors: Path | None = None,
    nudges: Path | None = None,
) -> tuple[Belief, Residuals]:
    """Each row's state before its measurement, and the prediction errors.

    With `anchors` the model is linearised along that path. `nudges` add to the predicted means.
    """

    def step(state: Belief, given: Any) -> Any:
        row, anchor, nudge = given
        state = state if nudge is None else state._replace(mean=state.mean + nudge)
        reading = how(lambda x: system.observation(x, row), state, anchor)
        known, errors = _measure(state, reading, row)
        # Padding keeps the last predicted state, at which the observation is known to be valid.
        return choose(row.moves, advance(system, known, row, how, anchor), state), (state, errors)

    return lax.scan(step, _moments(system.initial()), (rows, anchors, nudges))[1]


def smoothed_path(system: System, rows: Row, anchors: Path) -> Path:
    """The smoothed means of the model linearised along `anchors`: x̂ + P ∂loglik/∂x̂."""

    def loss(nudges: Path) -> tuple[Array, Belief]:
        states, errors = filter_pass(system, rows, extended, anchors, nudges)
        return minus_loglik([errors]), states

    slope, states = jax.grad(loss, has_aux=True)(jnp.zeros_like(anchors))
    return states.mean - matvec(states.cov, slope)


def noiseless_path(system: System, rows: Row) -> Path:
    """The states when the first is at its mean and every transition leads to its mean."""

    def step(x: Value, row: Row) -> tuple[Value, Value]:
        return jnp.where(row.moves, as_normal(system.transition(x, row)).mean, x), x

    return lax.scan(step, as_normal(system.initial()).mean, rows)[1]
