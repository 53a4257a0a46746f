"""The gradient and information matrix of Gaussian prediction errors, by forward-mode autodiff."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.small import congruence, decorrelate, diagonal, matvec, outer


class Sensitivity(NamedTuple):
    """A loss near one point. For −log L: minus the score, Fisher's information, and its estimate
    from the outer products of the terms' gradients.
    """

    gradient: Float[Array, " k"]
    information: Float[Array, "k k"]  # the expected Hessian
    variability: Float[Array, "k k"]  # the covariance of the gradient, from its terms


class Residuals(NamedTuple):
    """Prediction errors ŷ − y that are independent from row to row, and their covariances.

    Where a value is not `observed`, its error and its covariance must still be finite.
    """

    value: Float[Array, "*rows ny"]
    covariance: Float[Array, "*rows ny ny"]
    observed: Bool[Array, "*rows ny"]
    rest: Float[Array, "*rows"] | None = None  # any part of −log L that is not their density


def whitener(residuals: Residuals) -> Float[Array, "*rows ny ny"]:
    """The matrices that take observed residuals to unit variance, and missing ones to 0."""
    both = outer(residuals.observed, residuals.observed)
    T, variance = decorrelate(jnp.where(both, residuals.covariance, 0))
    usable = variance > 0
    return jnp.where(usable, lax.rsqrt(jnp.where(usable, variance, 1)), 0)[..., None] * T


def total(parts: list[Array], keep: int = 0) -> Array:
    """The sum over everything but the last `keep` axes."""
    return sum((jnp.sum(p, axis=tuple(range(p.ndim - keep))) for p in parts), jnp.zeros(()))


def minus_loglik(errors: Sequence[Residuals]) -> Float[Array, ""]:
    """−log of the density of independent Gaussian errors."""
    parts = []
    for error in errors:
        both, ny = outer(error.observed, error.observed), error.value.shape[-1]
        identity = jnp.broadcast_to(jnp.eye(ny), both.shape)
        T, variance = decorrelate(jnp.where(both, error.covariance, identity))
        density = matvec(T, error.value) ** 2 / variance + jnp.log(2 * jnp.pi * variance)
        parts.append(jnp.where(error.observed, density / 2, 0))
    return total(parts)


def _gram(x: Float[Array, "k terms"]) -> Float[Array, "k k"]:
    """x xᵀ. The library product copies x, which for a long record costs too much memory."""
    return x @ x.T if x.size < 10**6 else lax.map(lambda row: x @ row, x)


def independent(terms: Float[Array, "k *rows"]) -> Float[Array, "k k"]:
    """The covariance of a sum of independent terms with mean 0."""
    return _gram(terms.reshape(len(terms), -1))


def score_sensitivity(
    log_densities: Callable[[Float[Array, " k"]], Sequence[Array]], free: Float[Array, " k"]
) -> Sensitivity:
    """For any noise: I ≈ Σ s sᵀ over the scores s of the rows (Berndt, Hall, Hall & Hausman, 1974).

    `log_densities` takes the free parameters, `(k,)`, and gives for each stack the log-density of
    every row given those before it, with 0 for a row that is missing. This estimate of the
    information steers a search well, and `covariance="hessian"` then gives steadier errors.
    """

    def along(direction: Float[Array, " k"]) -> Float[Array, " terms"]:
        changes = jax.jvp(log_densities, (free,), (direction,))[1]
        return jnp.concatenate([change.ravel() for change in changes])

    scores = lax.map(along, jnp.eye(len(free)))
    information = _gram(scores)
    return Sensitivity(-jnp.sum(scores, axis=1), information, information)


def gaussian_sensitivity(
    residuals: Callable[[Float[Array, " k"]], Sequence[Residuals]],
    free: Float[Array, " k"],
    variability: Callable[[Float[Array, "k *rows"]], Float[Array, "k k"]] = independent,
) -> Sensitivity:
    """I = Σ ∂εᵀ F⁻¹ ∂ε + ½ tr(F⁻¹ ∂F F⁻¹ ∂F), for residuals ε with covariance F.

    `residuals` takes the free parameters, `(k,)`, and gives a `Residuals` for each stack.
    """
    residuals = jax.jit(residuals)
    parts = residuals(free)
    whiteners = [whitener(part) for part in parts]
    whitened = [matvec(W, part.value) for W, part in zip(whiteners, parts, strict=True)]

    def along(direction: Float[Array, " k"]) -> list[tuple[Array, Array, Array]]:
        columns = []
        changes = jax.jvp(residuals, (free,), (direction,))[1]
        for W, error, change in zip(whiteners, whitened, changes, strict=True):
            mean, spread = matvec(W, change.value), congruence(W, change.covariance)
            slope = error * (mean - matvec(spread, error) / 2) + diagonal(spread) / 2
            slope = jnp.sum(slope, axis=-1) + (0 if change.rest is None else change.rest)
            i, j = np.triu_indices(mean.shape[-1])  # half the trace's terms repeat
            distinct = [
                spread[..., a, b] * (0.5**0.5 if a == b else 1) for a, b in zip(i, j, strict=True)
            ]
            columns.append((mean.ravel(), jnp.stack(distinct).ravel(), slope))
        return columns

    # One direction at a time, so that only these columns grow with the number of parameters.
    columns = lax.map(along, jnp.eye(len(free)))
    terms = [
        Sensitivity(jax.vmap(jnp.sum)(slope), _gram(mean) + _gram(spread), variability(slope))
        for mean, spread, slope in columns
    ]
    return jax.tree.map(lambda *summands: sum(summands), *terms)


def or_impossible(loglik: Float[Array, ""]) -> Float[Array, ""]:
    """−inf in place of NaN, which an optimiser takes as a rejected step."""
    return jnp.where(jnp.isnan(loglik), -jnp.inf, loglik)


def gaussian_loglik(errors: Sequence[Residuals]) -> Float[Array, ""]:
    """The log-likelihood of each stack's errors, with every constant; −inf where there is none."""
    return or_impossible(-minus_loglik(errors))
