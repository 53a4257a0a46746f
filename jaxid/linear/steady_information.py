"""The information in the errors of a predictor with a constant gain, without a pass over the rows.

A parameter changes the whitened errors by dε = C dx + D z, where dx⁺ = F dx + B z and z are the
row's signals. With O = Cᵀ C + Fᵀ O F, the sum of squares telescopes:

    Σ |dε|² = Σ [|D z|² + (B z)ᵀ O B z + 2 dxᵀ (Cᵀ D + Fᵀ O B) z] − dxᵀ O dx after the last row.

So it needs only Σ z zᵀ and Σ dx zᵀ. The second is a sum over the powers of F, and by Cayley and
Hamilton those are combinations of n matrices, however many rows and parameters there are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.numerics import lapack
from jaxid.numerics.small import symmetric

# Random combinations beyond n, with which they span the powers' entries to rounding.
_SPARE = 2


class Slopes(NamedTuple):
    """The recursion above, with a B and a D for each parameter."""

    F: Float[Array, "n n"]
    C: Float[Array, "ny n"]
    B: Float[Array, "k n width"]
    D: Float[Array, "k ny width"]
    observability: Float[Array, "n n"]  # O


class Powers(NamedTuple):
    """Fᵗ = Σ weights[t, a] matrices[a]."""

    weights: Float[Array, "rows terms"]
    matrices: Float[Array, "terms n n"]

    @staticmethod
    def of(F: Float[Array, "n n"], rows: int) -> "Powers":
        n, size = len(F), int(np.ceil(rows**0.5))

        def first(step: Array) -> tuple[Array, Array]:
            return lax.scan(lambda power, _: (power @ step, power), jnp.eye(n), length=size)

        leap, near = first(F)
        table = jnp.einsum("aij,bjk->abik", first(leap)[1], near).reshape(-1, n * n)[:rows]
        probes = np.random.default_rng(0).normal(size=(n * n, n + _SPARE))
        weights = lapack.orthonormal(table @ probes)
        return Powers(weights, (weights.T @ table).reshape(-1, n, n))

    def applied(self, x: Float[Array, " n"]) -> Float[Array, "rows n"]:
        """Fᵗ x."""
        return self.weights @ (self.matrices @ x)

    def summed(self, signals: Float[Array, "rows width"]) -> Float[Array, "n n width"]:
        """Σ Fᵗ zₜ."""
        return jnp.einsum("aij,aw->ijw", self.matrices, self.weights.T @ signals)


def _lagged(
    weights: Float[Array, "rows terms"], signals: Float[Array, "rows width"]
) -> Float[Array, "terms width width"]:
    """Σ weights[τ] z(t − 1 − τ) z(t)ᵀ over τ and t, by Parseval's theorem."""
    size = 2 * len(signals)
    filters = jnp.fft.rfft(jnp.pad(weights.T, ((0, 0), (1, 0))), size)
    spectra = jnp.fft.rfft(signals.T, size)
    shares = np.pad(np.full(len(signals) - 1, 2.0), 1, constant_values=1) / size

    def as_real(x: Array) -> Array:
        return jnp.hstack([x.real, x.imag])

    later = as_real(spectra * shares[None]).T
    return lax.map(lambda response: as_real(spectra * response[None]) @ later, filters)


def steady_information(
    slopes: Slopes,
    powers: Powers,
    signals: Float[Array, "rows width"],
    length: Int[Array, ""],
    spread: Float[Array, "n n"],
) -> Float[Array, "k k"]:
    """Of the first `length` rows, beyond which the `signals` are 0.

    The first state takes its share, of which the record leaves the covariance `spread`.
    """
    F, C, B, D, gramian = slopes

    def inner(left: Array, right: Array) -> Float[Array, "k k"]:
        return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T

    products, weighted = signals.T @ signals, jnp.einsum("ij,kjw->kiw", gramian, B)
    pull = jnp.einsum("yi,kyw->kiw", C, D) + jnp.einsum("ji,kjw->kiw", F, weighted)
    over_lags = jnp.einsum("aij,avw->jviw", powers.matrices, _lagged(powers.weights, signals))
    crossed = jnp.einsum("kjv,jviw->kiw", B, over_lags)
    last = jnp.einsum("ijw,kjw->ki", powers.summed(jnp.roll(signals[::-1], length, axis=0)), B)
    squares = inner(D @ products, D) + inner(weighted @ products, B) + 2 * inner(crossed, pull)

    # Σ (C Fᵗ)ᵀ dε, which telescopes likewise.
    whole = jnp.einsum("a,aij->ij", powers.weights[length - 1], powers.matrices) @ F
    shared = jnp.einsum("jiw,kjw->ki", powers.summed(signals), pull) - last @ gramian @ whole
    return symmetric(squares - last @ gramian @ last.T - shared @ spread @ shared.T)
