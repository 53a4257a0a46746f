"""The chi-square partition and the heterogeneity factor: section 2.5 of Frome (1972)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.stored import storable
from jaxid.regression.cases import Cases, Column, Conditions

LEVEL = 0.05

# Outcomes of 0 or 1 have a chi-square only if their conditions pool about this many each.
_LEAST_POOLED = 5


def chi_square_tail(statistic: Array, dof: Array) -> Array:
    return jnp.where(dof > 0, special.gammaincc(jnp.maximum(dof, 1) / 2, statistic / 2), jnp.nan)


@storable
class Partition(NamedTuple):
    """Qt = Qw + Qr: the scatter within conditions, and that of their means about the curve."""

    Qw: Float[Array, ""]
    Qr: Float[Array, ""]
    Dw: Int[Array, ""]
    Dr: Int[Array, ""]

    @property
    def Qt(self) -> Float[Array, ""]:
        """The total scatter."""
        return self.Qw + self.Qr

    @property
    def Dt(self) -> Int[Array, ""]:
        """The degrees of freedom of Qt."""
        return self.Dw + self.Dr

    @property
    def F(self) -> Float[Array, ""]:
        """(Qr / Dr) / (Qw / Dw); NaN without degrees of freedom."""
        ratio = jnp.divide(self.Qr * self.Dw, self.Qw * self.Dr)
        return jnp.where((self.Dw > 0) & (self.Dr > 0), ratio, jnp.nan)

    @jax.jit
    def p_values(self) -> Float[Array, " 4"]:
        """Of Qt, Qw, Qr and F, `(4,)`; NaN without degrees of freedom."""
        statistics = jnp.stack([self.Qt, self.Qw, self.Qr])
        tails = chi_square_tail(statistics, jnp.stack([self.Dt, self.Dw, self.Dr]))
        Dw, Dr = jnp.maximum(self.Dw, 1), jnp.maximum(self.Dr, 1)
        share = jnp.nan_to_num(jnp.divide(self.Qw, self.Qt), nan=1)
        ratio = special.betainc(Dw / 2, Dr / 2, share)
        ratio = jnp.where((self.Dw > 0) & (self.Dr > 0), ratio, jnp.nan)
        return jnp.concatenate([tails, ratio[None]])

    def heterogeneous(self) -> Bool[Array, ""]:
        """Whether Qt and Qw are significant and F is not, which is when H = Qw / Dw applies."""

        def tested() -> Array:
            total, within, _, ratio = self.p_values()
            return (total < LEVEL) & (within < LEVEL) & ~(ratio < LEVEL)

        # The 5% point of chi-square is always above this, and most fits need no p-value.
        large = self.Qw > self.Dw + 1.6 * jnp.sqrt(2.0 * self.Dw)
        return lax.cond(large, tested, lambda: jnp.array(False))


def partition(
    cases: Cases,
    conditions: Conditions,
    mean: Column,
    weights: Column,
    k: Array | int,
    bound: Array,
) -> Partition:
    """(2.5.4), with the inverse variances `weights`, after `k` parameters were estimated.

    Of those, `bound` ended on a bound. One that so holds a mean at 0 has taken that condition's
    degree of freedom, and does not cost another.
    """
    z = conditions.mean(cases.y, weights)
    within, about = jnp.sum(weights * (cases.y - z) ** 2), jnp.sum(weights * (z - mean) ** 2)
    # A count whose mean is 0 whatever the parameters cannot scatter, so it is no degree of freedom.
    random = cases.observed & (weights != 0)
    groups = jnp.sum(jax.ops.segment_sum(1 * random, conditions.place, len(random)) > 0)
    Dw, Dr = jnp.sum(random) - groups, groups - k + jnp.minimum(bound, conditions.number - groups)
    return Partition(within, about, Dw, Dr)


def of_trials(parts: Partition, cases: Cases, conditions: Conditions) -> Partition:
    """Single trials scatter as their mean dictates, which leaves Qr, if they pool, or nothing."""
    single = jnp.all(cases.n <= 1)
    sparse = single & (jnp.sum(cases.n) < _LEAST_POOLED * conditions.number)
    dropped = single, sparse, single, sparse
    return Partition(*(jnp.where(drop, 0, x) for drop, x in zip(dropped, parts, strict=True)))
