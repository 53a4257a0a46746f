"""Priors for an impulse response that is smooth and dies out, each as a root F of K = F Fᵀ.

Both are a Wiener process in the time α^lag, which runs to 0 as the lag grows; the stable spline
integrates it once. Their roots need no factorisation, which so ill-conditioned a K would not bear.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def _steps(lags: int, rate: Float[Array, ""]) -> tuple[Array, Array]:
    """√(αᵏ − αᵏ⁺¹) for α = exp(−rate), and each step's share of αᵏ. The last one ends at 0."""
    share = jnp.where(np.arange(lags) < lags - 1, -jnp.expm1(-rate), 1)
    return jnp.exp(-rate * np.arange(lags) / 2) * jnp.sqrt(share), share


def tuned_correlated(lags: int, decay: Float[Array, ""]) -> Float[Array, "lags lags"]:
    """K[i, j] = α^max(i, j), whose standard deviation falls by e in `decay` lags."""
    return jnp.triu(jnp.broadcast_to(_steps(lags, 2 / decay)[0], (lags, lags)))


def stable_spline(lags: int, decay: Float[Array, ""]) -> Float[Array, "lags 2*lags"]:
    """K[i, j] = α^(i + j + max(i, j)) / 2 − α^(3 max(i, j)) / 6, with `decay` likewise."""
    rate = 2 / (3 * decay)
    (root, share), time = _steps(lags, rate), jnp.exp(-rate * np.arange(lags))
    # Each step adds a slope from its middle on, and an independent shift.
    slope = (time[:, None] - (time * (1 - share / 2))[None]) * root[None]
    shift = jnp.broadcast_to(root**3 / np.sqrt(12), (lags, lags))
    return jnp.hstack([jnp.triu(slope), jnp.triu(shift)])


KERNELS = {"tc": tuned_correlated, "ss": stable_spline}
