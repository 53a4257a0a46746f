"""Correlations and prewhitening: (14) to (17), (24) and (25) in Werness & Anderson's IDENT.

A missing value adds nothing to the sums of products, which keeps them positive definite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.base.errors import require_count
from jaxid.data.measurements import Numbers
from jaxid.execution.program import program
from jaxid.signals.series import Series, as_pair, as_series, centred, count_present


def fast_length(rows: int) -> int:
    """A length of at least `rows` with only small prime factors."""
    return min(odd << (-(-rows // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25))


@program(2)
def lagged_products(x: Series, y: Series, lags: int) -> Float[Array, " 2*lags+1"]:
    """Σ x(t) y(t + k) for k from −lags to lags."""
    size = fast_length(len(x) + lags + 1)
    circular = jnp.fft.irfft(jnp.conj(jnp.fft.rfft(x, size)) * jnp.fft.rfft(y, size), size)
    return jnp.concatenate([circular[size - lags :], circular[: lags + 1]])


@program(2)
def correlations(x: Series, y: Series, lags: int) -> Float[Array, " 2*lags+1"]:
    """`ccf` without its checks."""
    x, y = (series / jnp.linalg.norm(series) for series in (centred(x), centred(y)))
    return lagged_products(x, y, lags)


def acf(x: Numbers, lags: int) -> Float[Array, " lags+1"]:
    """The autocorrelations of `x`, `(rows,)`, from lag 0: `(lags + 1,)`. NaN is a missing value."""
    lags = require_count("lags", lags, 0)
    x = as_series("x", x, rows=lags + 1, gaps=True)
    return _autocorrelations(x, lags)


@program(1)
def _autocorrelations(x: Series, lags: int) -> Float[Array, " lags+1"]:
    return correlations(x, x, lags)[lags:].at[0].set(1)


def acf_stderr(x: Numbers, lags: int) -> Float[Array, " lags+1"]:
    """Bartlett's standard error at each lag, were all correlations from that lag on zero.

    `x` is `(rows,)`, and the result is `(lags + 1,)`.
    """
    squares = jnp.concatenate([jnp.zeros(1), 2 * jnp.cumsum(acf(x, lags)[:-1] ** 2) - 1])
    return jnp.sqrt(squares / count_present(as_series("x", x, gaps=True)))


def ccf(x: Numbers, y: Numbers, lags: int) -> Float[Array, " 2*lags+1"]:
    """The correlation of x(t) with y(t + k), for k from −lags to lags. At k > 0, y follows x.

    `x` and `y` are `(rows,)`, and the result is `(2 lags + 1,)`.
    """
    lags = require_count("lags", lags, 0)
    return correlations(*as_pair(("x", "y"), x, y, rows=lags + 1, gaps=True), lags)


def autocovariance(x: Numbers, lags: int) -> Float[Array, " lags+1"]:
    """Frome's (5.1.1) for `x`, `(rows,)`, from lag 0, where it is the variance: `(lags + 1,)`."""
    lags = require_count("lags", lags, 0)
    x = as_series("x", x, rows=max(lags + 1, 2), gaps=True, varying=False)
    return _covariances(x, x, lags)[lags:]


def cross_covariance(x: Numbers, y: Numbers, lags: int) -> Float[Array, " 2*lags+1"]:
    """The covariance of x(t) with y(t + k), for k from −lags to lags: `ccf` in the data's units.

    `x` and `y` are `(rows,)`, and the result is `(2 lags + 1,)`.
    """
    lags = require_count("lags", lags, 0)
    x, y = as_pair(("x", "y"), x, y, rows=max(lags + 1, 2), gaps=True, varying=False)
    return _covariances(x, y, lags)


@program(2)
def _covariances(x: Series, y: Series, lags: int) -> Float[Array, " 2*lags+1"]:
    count = jnp.sqrt(count_present(x)) * jnp.sqrt(count_present(y))
    return lagged_products(centred(x), centred(y), lags) / count


@program()
def durbin(r: Float[Array, " lags+1"]) -> tuple[Float[Array, " lags+1"], Float[Array, " lags"]]:
    """From autocorrelations to partial ones, and to φ in x(t) = Σ φₖ x(t − k) + e(t)."""
    lags = len(r) - 1
    index = jnp.arange(lags)

    def grow(state: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], Array]:
        phi, variance = state
        earlier = index < order
        last = (r[order + 1] - jnp.sum(jnp.where(earlier, phi * r[order - index], 0))) / variance
        last = jnp.where(variance > 0, jnp.clip(last, -1, 1), 0)
        phi = jnp.where(earlier, phi - last * phi[order - 1 - index], last * (index == order))
        return (phi, variance * (1 - last**2)), last

    if not lags:
        return r, jnp.zeros(0)
    (phi, _), partials = lax.scan(grow, (jnp.zeros(lags), r[0]), index)
    return jnp.concatenate([r[:1], partials]), phi


def pacf(x: Numbers, lags: int) -> Float[Array, " lags+1"]:
    """The partial autocorrelations of `x`, `(rows,)`, from lag 0: `(lags + 1,)`.

    Past the true order, each has error 1/√N.
    """
    return durbin(acf(x, lags))[0]


class Prewhitened(NamedTuple):
    """Series after the all-pole filter that whitens the first.

    `x` and `y` are `(rows,)`, with NaN in the first `order` rows. `coefficients` is `(order,)`.
    """

    x: Series
    y: Series | None
    coefficients: Float[Array, " order"]  # φ in x(t) = Σ φₖ x(t − k) + white noise


def _filtered(x: Series, phi: Float[Array, " order"]) -> Series:
    """By a loop over the lags: under `vmap`, XLA's convolution is far slower on a CPU."""

    def subtract(state: tuple[Series, Series], weight: Array) -> tuple[tuple[Series, Series], None]:
        white, lagged = state
        lagged = jnp.roll(lagged, 1)
        return (white - weight * lagged, lagged), None

    x = x - jnp.nanmean(x)
    (white, _), _ = lax.scan(subtract, (x, x), phi)
    return white.at[: len(phi)].set(jnp.nan)


def prewhiten(x: Numbers, order: int, y: Numbers | None = None) -> Prewhitened:
    """Fit an all-pole model to `x`, and pass `x` and any `y`, `(rows,)`, through its inverse."""
    order = require_count("order", order, 0)
    x, other = as_pair(("x", "y"), x, x if y is None else y, rows=order + 2, gaps=True)
    return _prewhitened(x, None if y is None else other, order)


@program(2)
def _prewhitened(x: Series, y: Series | None, order: int) -> Prewhitened:
    phi = durbin(acf(x, order))[1]
    return Prewhitened(_filtered(x, phi), None if y is None else _filtered(y, phi), phi)
