"""Monic polynomials with every root inside the unit circle, for starts."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxid.numerics.trees import rarely
from jaxid.polynomial.filters import Coefficients, is_stable

# Weierstrass's iteration gains a digit in about three steps even at a double root.
_ROOT_STEPS = 60


def with_roots(roots: Complex[Array, " order"], active: Array | None = None) -> Coefficients:
    """Π (1 − root q⁻¹), over those roots whose coefficients are `active`."""
    roots = roots if active is None else roots * active
    p = jnp.ones(1, roots.dtype)
    for root in roots:
        p = jnp.append(p, 0) - root * jnp.pad(p, (1, 0))
    return p[1:].real


def from_reflections(reflections: Float[Array, " order"]) -> Coefficients:
    """Levinson's step-up recursion. The polynomial is stable if they all lie within ±1."""
    p = jnp.zeros(0)
    for reflection in reflections:
        p = jnp.append(p + reflection * p[::-1], reflection)
    return p


def _roots(p: Coefficients) -> Complex[Array, " order"]:
    """By the iteration of Weierstrass, since JAX has no eigenvalues on every device."""
    diagonal, coefficients = np.eye(len(p), dtype=bool), jnp.append(1 + 0j, p)

    def improve(_: Array, z: Array) -> Array:
        others = jnp.prod(jnp.where(diagonal, 1, z[:, None] - z[None]), axis=1)
        return z - jnp.polyval(coefficients, z) / jnp.where(others == 0, 1, others)

    start = jnp.asarray((0.4 + 0.9j) ** np.arange(1, len(p) + 1), coefficients.dtype)
    return lax.fori_loop(0, _ROOT_STEPS, improve, start)


def reflected(p: Coefficients) -> Coefficients:
    """Each root outside the circle gives way to its mirror image, which keeps the shape of |P|."""

    def mirrored(p: Coefficients) -> Coefficients:
        roots = _roots(p)
        return (p != 0) * with_roots(roots / jnp.maximum(jnp.abs(roots), 1) ** 2)

    return rarely(~is_stable(p), mirrored, p) if len(p) else p
