"""An ARIMA model's polynomials, multiplied out, and Harvey's state-space form of them."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.base.stored import storable
from jaxid.linear.matrices import Matrices
from jaxid.polynomial.filters import Coefficients, monic, product
from jaxid.polynomial.structure import Params


def at_seasons(p: Coefficients, period: int) -> Float[Array, " order*period"]:
    """A monic polynomial in q⁻ˢ, as one in q⁻¹."""
    return jnp.pad(p[:, None], ((0, 0), (period - 1, 0))).ravel() if len(p) else p


@storable
@dataclass(frozen=True)
class _StateSpaceForm:
    """The states are those of the ARMA part, then the past values that the differences need."""

    d: int
    D: int = 0
    period: int = 0

    @property
    def lags(self) -> tuple[int, ...]:
        """Of each difference."""
        return (1,) * self.d + (self.period,) * self.D

    @property
    def differences(self) -> list[np.ndarray]:
        """Each factor 1 − q⁻ˡᵃᵍ, from its constant term on."""
        return [np.r_[1.0, np.zeros(lag - 1), -1.0] for lag in self.lags]

    @property
    def differencing(self) -> np.ndarray:
        """(1 − q⁻¹)ᵈ (1 − q⁻ˢ)ᴰ, without its leading 1."""
        whole = np.ones(1)
        for factor in self.differences:
            whole = np.convolve(whole, factor)
        return whole[1:]

    def multiplied(self, p: Params) -> tuple[Coefficients, Coefficients]:
        """`ar` and `ma` of the same model without seasonal factors."""
        if "sar" not in p:
            return p["ar"], p["ma"]
        sar, sma = (at_seasons(p[name], self.period) for name in ("sar", "sma"))
        return -product(-p["ar"], -sar), product(p["ma"], sma)

    def __call__(self, p: Params) -> Matrices:
        (ar, ma), past = self.multiplied(p), sum(self.lags)
        r = max(len(ar), len(ma) + 1)
        C = np.concatenate([np.eye(r)[0], -self.differencing])
        A = np.zeros((r + past, r + past))
        A[:r, :r], A[r:, r:], A[r : r + 1] = np.eye(r, k=1), np.eye(past, k=-1), C
        first_column = jnp.outer(jnp.pad(ar, (0, len(A) - len(ar))), np.eye(len(A))[0])
        push = jnp.pad(monic(ma), (0, len(A) - len(ma) - 1))
        Q = p["variance"] * jnp.outer(push, push)
        level, growth = p.get("mean"), None
        if "drift" in p:  # there is one difference, and this is its mean
            level = p["drift"] * past
            growth = level * np.eye(len(A))[r]
        return Matrices(
            A + first_column, C=C, D=p.get("beta"), Q=Q, output_bias=level, state_bias=growth
        )
