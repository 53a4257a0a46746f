"""The infinite part of a covariance, κ V Vᵀ as κ → ∞, after Koopman (1997).

A measurement that sees V removes one of its columns. Whether it does is decided entry by entry,
against the terms that were summed, so the decision does not depend on units.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.numerics.small import matmul, matvec, outer


def _cleaned(value: Array, terms: Array) -> Array:
    """Exact zeros where the terms cancelled to rounding. Derivatives pass unchanged."""
    rounding = jnp.finfo(value.dtype).eps ** (2 / 3)
    return value - lax.stop_gradient(jnp.where(jnp.abs(value) <= rounding * terms, value, 0))


def carried(H: Float[Array, "... m n"], V: Float[Array, "... n d"]) -> Float[Array, "... m d"]:
    """The infinite part of H x."""
    return _cleaned(matmul(H, V), matmul(jnp.abs(H), jnp.abs(V)))


def resolve(
    V: Float[Array, "m d"], i: int, observed: Bool[Array, ""]
) -> tuple[Float[Array, "m d"], Float[Array, " m"], Float[Array, ""]]:
    """Condition on entry i: what remains of V, the regression on it, and its variance over κ.

    That variance is 0 if the entry is missing or has no infinite part.
    """
    size = jnp.where(observed, jnp.sum(V[i] ** 2), 0)
    safe = jnp.where(size > 0, size, 1)
    # A reflection turns the direction that is seen into one column, which is then dropped.
    largest = jnp.abs(V[i]) == jnp.max(jnp.abs(V[i]))
    index = jnp.arange(V.shape[1])
    pivot = index == jnp.min(jnp.where(largest, index, len(index)))
    normal = V[i] + jnp.where(pivot, jnp.where(V[i] < 0, -1, 1) * jnp.sqrt(safe), 0)
    scaled = 2 * normal / jnp.where(size > 0, jnp.sum(normal**2), 1)
    terms = jnp.abs(V) + outer(matvec(jnp.abs(V), jnp.abs(normal)), jnp.abs(scaled))
    reflected = jnp.where(pivot[None], 0, _cleaned(V - outer(matvec(V, normal), scaled), terms))
    return jnp.where(size > 0, reflected, V), matvec(V, V[i]) / safe, size


def with_infinite(cov: Float[Array, "... n n"], V: Float[Array, "... n d"] | None) -> Array:
    """cov + κ V Vᵀ."""
    if V is None:
        return cov
    infinite = carried(V, V.mT)
    return jnp.where(infinite == 0, cov, jnp.where(infinite > 0, jnp.inf, -jnp.inf))
