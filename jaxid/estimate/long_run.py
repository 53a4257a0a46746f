"""The covariance of a sum of correlated terms."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.data.records import rounded_length
from jaxid.numerics import lapack
from jaxid.numerics.small import outer
from jaxid.optimise.coordinates import unit_scale


def long_run_covariance(terms: Float[Array, "k records rows"], memory: int) -> Float[Array, "k k"]:
    """Sum the autocovariances within records, under the flat-top window of Politis (2011).

    The window is flat as far as the terms are seen to be correlated, and at least `memory` lags.
    Unlike Bartlett's, it does not shrink the lags that matter.
    """
    rows = terms.shape[-1]
    size = 2 ** math.ceil(math.log2(1.5 * rounded_length(rows) + 1))
    spectra = jnp.fft.rfft(terms, size)
    longest = rounded_length(rows) // 8
    count = jnp.maximum(jnp.sum(jnp.any(terms != 0, axis=0)), 2)
    power = jnp.sum(jnp.abs(spectra) ** 2, axis=1)
    covariances = jnp.fft.irfft(power, size)[:, : longest + 1]
    seen = jnp.abs(covariances) > 2 * jnp.sqrt(jnp.log10(count) / count) * covariances[:, :1]
    # Oscillating correlations pass through zero, so wait for a lull as long as what went before.
    lags, passed = jnp.arange(longest + 1), jnp.cumsum(jnp.any(seen, axis=0))
    lull = passed[jnp.minimum(lags + jnp.maximum(lags, 5), longest)] == passed
    flat = jnp.minimum(jnp.maximum(jnp.argmax(lull), memory), longest)

    lag = jnp.minimum(jnp.arange(size), size - jnp.arange(size))
    window = jnp.clip(2 - lag / jnp.maximum(flat, 0.5), 0, 1)
    smoothed = jnp.fft.irfft(spectra * jnp.fft.rfft(window)[None, None], size)[..., :rows]
    # At an optimum the terms sum to zero, which takes this share away.
    total = jnp.einsum("irt,jrt->ij", terms, smoothed) / jnp.maximum(
        1 - jnp.sum(window) / count, 0.5
    )
    scale = unit_scale(total)
    values, vectors = lapack.eigh(total * outer(scale, scale))
    back = jnp.where(scale > 0, 1 / scale, 0)
    return (vectors * jnp.abs(values)[None]) @ vectors.T * outer(back, back)
