"""The likelihood of measurements that are independent, since the state follows a known path.

Each row has any distribution, and a value may be censored.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, plural
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.data.records import Records
from jaxid.model.distributions import (
    Distribution,
    LogNormal,
    Normal,
    as_normal,
    draw,
    fisher_coordinates,
    has_moments,
    log_density,
    on_normal_scale,
    require_support,
)
from jaxid.numerics.information import Residuals, Sensitivity, independent, total

# Each stack's −log densities `(records, rows)`, and coordinates with unit information.
Terms = list[tuple[Array, Array]]


class Measured(NamedTuple):
    """One row's outputs, or all rows'."""

    y: Float[Array, "*rows ny"]  # where it is missing, a value that the channel has elsewhere
    observed: Bool[Array, "*rows ny"]
    censored: Int[Array, "*rows ny"] | None
    variance: Float[Array, "*rows ny"] | None  # sigma²

    @staticmethod
    def of(data: Data) -> "Measured":
        # A density may have no gradient at an arbitrary value, even if it is then ignored.
        usual = jnp.max(data.y, axis=0, where=data.observed, initial=-jnp.inf, keepdims=True)
        y = jnp.where(data.observed, data.y, jnp.where(jnp.isfinite(usual), usual, 1))
        variance = None if data.sigma is None else jnp.nan_to_num(data.sigma) ** 2
        return Measured(y, data.observed, data.censored, variance)


class Readings(NamedTuple):
    """One record. `reading` gives a row's distribution from its entry of `path`."""

    reading: Callable[[Any], Distribution]
    path: PyTree
    measured: Measured

    def map(self, function: Callable[..., PyTree], *more: PyTree) -> PyTree:
        """`function(distribution, measured, *more)` for each row."""

        def of_row(entry: PyTree, row: Measured, *more: PyTree) -> PyTree:
            return function(
                with_known_noise(self.reading(entry), row.variance, len(row.y)), row, *more
            )

        return jax.vmap(of_row)(self.path, self.measured, *more)

    def terms(self) -> tuple[Float[Array, " rows"], Array]:
        return self.map(row_terms)

    def prediction(self) -> Prediction:
        def moments(distribution: Distribution, _: Measured) -> Prediction:
            normal = as_normal(distribution)
            return Prediction(normal.mean, normal.var)

        return self.map(moments)

    def residuals(self) -> Residuals:
        """On any scale on which the noise is normal. Censored values are left out."""

        def of_row(distribution: Distribution, row: Measured) -> Residuals:
            exact = row.observed if row.censored is None else row.observed & (row.censored == 0)
            normal, y = on_normal_scale(distribution, row.y)
            both = exact[:, None] & exact[None]
            return Residuals(
                jnp.where(exact, normal.mean - y, 0), jnp.where(both, normal.cov, 0), exact
            )

        return self.map(of_row)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "rows ny"]:
        keys = jax.random.split(key, len(self.measured.y))
        return self.map(lambda distribution, _, key: draw(distribution, key), keys)


def checked(name: str, found: Any) -> Distribution:
    if not (hasattr(found, "sample") and hasattr(found, "log_prob")):
        raise InputError(
            f"{name} must return a distribution, such as jid.Normal(mean, var=...) or an object "
            "with sample(key) and log_prob(value), but returns a bare value."
        )
    return found


def with_known_noise(
    found: Distribution, variance: Array | None, ny: int | None = None
) -> Distribution:
    """With the data's sigma. If `ny` is given, it must describe so many outputs."""
    shape = None if ny is None else jax.eval_shape(lambda: draw(found, jax.random.key(0))).shape
    if ny is not None and shape != (ny,):
        raise InputError(
            f"The observation describes values of shape {shape}, but the data have "
            f"{plural(ny, 'output')}."
        )
    if variance is None:
        return found
    if not isinstance(found, Normal):
        raise InputError(
            f"The data have a sigma, which adds to a Normal, but observation returns a "
            f"{type(found).__name__}. Leave sigma out."
        )
    return found.widened(variance)


def row_terms(distribution: Distribution, row: Measured) -> tuple[Float[Array, ""], Array]:
    """A censored value counts by the probability beyond its limit: M3 of Beal (2001)."""
    exact = row.observed if row.censored is None else row.observed & (row.censored == 0)
    loss = -log_density(distribution, row.y, exact)
    coordinates = fisher_coordinates(distribution, row.y, exact)
    if row.censored is None:
        return loss, coordinates
    if not (isinstance(distribution, LogNormal) or getattr(distribution, "independent", False)):
        raise InputError(
            "Censored values need independent errors: jid.Normal(mean, var=...), or jid.LogNormal."
        )
    normal, limit = on_normal_scale(distribution, row.y)
    beyond = row.observed & ~exact
    certain = ~(normal.var > 0) | jnp.isinf(normal.mean)  # as for a drug that is not yet given
    mean, var = (jnp.where(beyond & ~certain, x, 1) for x in (normal.mean, normal.var))
    z = row.censored * (jnp.where(beyond, limit, 1) - mean) / jnp.sqrt(var)
    sure = jnp.where((row.censored * (limit - normal.mean) > 0) & (normal.var >= 0), 0, -jnp.inf)
    logs = jnp.where(beyond, jnp.where(certain, sure, jax.scipy.special.log_ndtr(z)), 0)
    # The curvature of −log Φ(z) is λ (λ + z), with λ = φ / Φ.
    ratio = jnp.exp(jax.scipy.stats.norm.logpdf(z) - jax.scipy.special.log_ndtr(z))
    weight = jnp.where(beyond & ~certain, jnp.sqrt(jnp.clip(ratio * (ratio + z), 0, 1)), 0)
    return loss - jnp.sum(logs), jnp.concatenate([coordinates, jax.lax.stop_gradient(weight) * z])


def loglik_of(terms: Terms) -> Float[Array, ""]:
    return -total([losses for losses, _ in terms])


def sensitivity_of(columns: Terms) -> Sensitivity:
    """From the terms' derivatives, which have the parameters as their first axis."""
    parts = [
        Sensitivity(jax.vmap(jnp.sum)(slopes), independent(roots), independent(slopes))
        for slopes, roots in columns
    ]
    return jax.tree.map(lambda *summands: sum(summands), *parts)


def sensitivity_at(terms: Callable[[Float[Array, " k"]], Terms], free: Array) -> Sensitivity:
    """All parameters at once, for a path that is cheaper so."""
    return sensitivity_of(jax.vmap(lambda d: jax.jvp(terms, (free,), (d,))[1])(jnp.eye(len(free))))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Family:
    """What can be told about a distribution without any values."""

    kind: type
    moments: bool

    @staticmethod
    def of(distribution: Distribution) -> "Family":
        return Family(type(distribution), has_moments(distribution))

    def check(self, records: Records) -> None:
        for stack in () if is_traced(records) else records.stacks:
            require_support(self.kind, np.asarray(stack.data.y))
