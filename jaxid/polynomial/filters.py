"""Polynomials in the delay q⁻¹, applied to series that are 0 before their first row.

A monic polynomial 1 + p1 q⁻¹ + … is given by its coefficients after the 1.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.execution.marks import shared_size
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.rows import unrolled_scan

Series = Float[Array, " rows"]
Coefficients = Float[Array, " order"]

_SHARED_ORDERS = 8  # so many in a row use one engine


def monic(p: Coefficients) -> Float[Array, " order+1"]:
    return jnp.concatenate([jnp.ones(1), p])


def product(p: Coefficients, other: Coefficients) -> Coefficients:
    """Of two monic polynomials."""
    return multiply(p, jnp.pad(monic(other), (0, len(p))))[1:]


def delayed(x: Series, lag: int) -> Series:
    """x(t − lag). After the last row, x holds its value."""
    rows = min(abs(lag), len(x))
    return jnp.pad(x, (rows, 0))[: len(x)] if lag >= 0 else jnp.pad(x, (0, rows), "edge")[rows:]


def lagged(x: Series, first: int, count: int) -> Float[Array, "rows count"]:
    """The columns x(t − first), x(t − first − 1), …"""
    columns = [delayed(x, first + i) for i in range(count)]
    return jnp.stack(columns).T if count else jnp.zeros((len(x), 0))


def pulses(sizes: Coefficients, first: int, rows: int) -> Series:
    """These values from row `first` on, and otherwise 0."""
    return jnp.pad(sizes, (first, max(rows - first - len(sizes), 0)))[:rows]


def weighted(b: Coefficients, x: Series, first: int) -> Series:
    """Σ bᵢ x(t − first − i)."""
    return sum((b[i] * delayed(x, first + i) for i in range(len(b))), jnp.zeros(len(x)))


def multiply(p: Coefficients, x: Series) -> Series:
    return x + weighted(p, x, 1)


def _recursion(p: Coefficients, past: Coefficients, value: Array) -> tuple[Coefficients, Array]:
    new = value - jnp.sum(p * past)
    return jnp.concatenate([new[None], past[:-1]]), new


def _unrolled(batch: float, p: Coefficients, x: Series) -> Series:
    """Off the CPU. Blocks of rows side by side would lose digits where slow poles lie together."""
    return unrolled_scan(partial(_recursion, p), jnp.zeros(len(p)), x)[1]


@partial(one_kernel, on_device=_unrolled)
@jax.jit
def _divide(p: Coefficients, x: Series) -> Series:
    return lax.scan(partial(_recursion, p), jnp.zeros(len(p)), x)[1]


def divide(p: Coefficients, x: Series) -> Series:
    if not len(p):
        return x
    more = shared_size(len(p), _SHARED_ORDERS) - len(p)
    return _divide(jnp.pad(p, (0, more)) if more else p, x)


def is_stable(p: Coefficients) -> Bool[Array, ""]:
    """Whether every root is inside the unit circle, by Schur and Cohn's step-down recursion."""
    stable, p = jnp.array(True), lax.stop_gradient(p)
    for _ in range(len(p)):
        reflection = p[-1]
        stable &= jnp.abs(reflection) < 1
        p = (p[:-1] - reflection * p[:-1][::-1]) / (1 - reflection**2)
    return stable


def stabilised(p: Coefficients) -> Coefficients:
    """The polynomial, with its roots drawn towards 0 until all are within 0.995."""
    if not len(p):
        return p
    powers = np.arange(1, len(p) + 1)
    factors = np.array([1, 0.98, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2, 0])[:, None] ** powers
    shrunk = factors * jnp.nan_to_num(p)[None]
    return shrunk[jnp.argmax(jax.vmap(is_stable)(shrunk / 0.995 ** powers[None]))]


def response(p: Coefficients, turns: Float[Array, " points"]) -> Array:
    """Σ pᵢ exp(−2π i · turns · i), for any polynomial from its constant term on."""
    return jnp.exp(-2j * jnp.pi * jnp.outer(turns, jnp.arange(len(p)))) @ (p + 0j)
