"""Losses of prediction errors: (3.4) to (3.11) in Källström, Essebo & Åström (1975).

Errors come in parts, with axes (records, horizons, rows, ny), and are 0 where not `observed`.
`terms` is the number of origins times the number of horizons.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics import lapack
from jaxid.numerics.information import Residuals, minus_loglik, total
from jaxid.numerics.small import decorrelate, matvec, outer
from jaxid.optimise.coordinates import unit_scale

Errors = list[Residuals]
Scalar = Float[Array, ""]


def scatter_matrix(errors: Errors) -> Float[Array, "ny ny"]:
    """Σ v vᵀ."""
    return total([outer(error.value, error.value) for error in errors], keep=2)


def with_covariance(error: Residuals, covariance: Float[Array, "ny ny"]) -> Residuals:
    return error._replace(covariance=jnp.broadcast_to(covariance, error.covariance.shape))


def _weighted(error: Residuals, covariance: Float[Array, "ny ny"]) -> Residuals:
    """The errors under a fixed weight, with the zeros for missing ones taken as they are."""
    weighted = with_covariance(error, lax.stop_gradient(covariance))
    return weighted._replace(observed=jnp.ones_like(error.observed))


class Criterion(abc.ABC):
    @abc.abstractmethod
    def value(self, errors: Errors, origins: Array, horizons: int) -> Scalar:
        """The loss as the paper defines it."""

    @abc.abstractmethod
    def scaled(self, errors: Errors, terms: Array) -> Scalar:
        """An increasing function of the loss, on the scale of −log L."""

    @abc.abstractmethod
    def equivalent(self, errors: Errors, terms: Array) -> Errors:
        """Gaussian errors whose −log L has the gradient and expected curvature of `scaled`."""


class Likelihood(Criterion):
    """V2."""

    def value(self, errors: Errors, origins: Array, horizons: int) -> Scalar:
        return minus_loglik(errors) / (origins * horizons)

    def scaled(self, errors: Errors, terms: Array) -> Scalar:
        return minus_loglik(errors)

    def equivalent(self, errors: Errors, terms: Array) -> Errors:
        return errors


class Determinant(Criterion):
    """V1."""

    def value(self, errors: Errors, origins: Array, horizons: int) -> Scalar:
        return jnp.prod(decorrelate(scatter_matrix(errors) / horizons)[1]) / origins

    def scaled(self, errors: Errors, terms: Array) -> Scalar:
        return terms / 2 * jnp.sum(jnp.log(decorrelate(scatter_matrix(errors) / terms)[1]))

    def equivalent(self, errors: Errors, terms: Array) -> Errors:
        return [_weighted(error, scatter_matrix(errors) / terms) for error in errors]


@dataclass(frozen=True)
class Custom(Criterion):
    """The mean of a user's function of each row's y − ŷ."""

    function: Callable[[Float[Array, " ny"]], Array]

    def _cost(self, difference: Float[Array, " ny"]) -> Scalar:
        return jnp.sum(self.function(-difference))

    def _each(self, function: Callable[[Array], Array], error: Residuals) -> Array:
        """`function` of every row that has a measurement, and 0 for the others."""

        def one(value: Array, present: Array) -> Array:
            return jnp.where(present, function(jnp.where(present, value, 1)), 0)

        return jax.vmap(jax.vmap(jax.vmap(one)))(error.value, jnp.any(error.observed, axis=-1))

    def _excess(self, errors: Errors) -> Scalar:
        least = self._cost(jnp.zeros(errors[0].value.shape[-1]))
        return total([self._each(lambda v: self._cost(v) - least, error) for error in errors])

    def value(self, errors: Errors, origins: Array, horizons: int) -> Scalar:
        return total([self._each(self._cost, error) for error in errors]) / (origins * horizons)

    def scaled(self, errors: Errors, terms: Array) -> Scalar:
        return terms / 2 * jnp.log(self._excess(errors) / terms)

    def equivalent(self, errors: Errors, terms: Array) -> Errors:
        known = lax.stop_gradient(errors)
        factor, slope = terms / (2 * self._excess(known)), jax.grad(self._cost)
        counts = jnp.maximum(total([error.observed for error in known], keep=1), 1)
        # Differences in place of second derivatives also see the corners of a robust loss.
        width = jnp.sqrt(jnp.diagonal(scatter_matrix(known)) / counts) * counts ** (-1 / 3)

        def bend(v: Array) -> Array:
            change = jax.vmap(lambda move: slope(v + move) - slope(v - move))(jnp.diag(width))
            return change / (2 * width[:, None])

        bends = [self._each(bend, e) * outer(e.observed, e.observed) for e in known]
        curvature = factor * total(bends, keep=2) / jnp.sqrt(outer(counts, counts))
        scale = jnp.where(jnp.diagonal(curvature) != 0, unit_scale(curvature), width)
        values, vectors = lapack.eigh(curvature * outer(scale, scale))
        covariance = (vectors / (jnp.abs(values) + 1e-12)[None]) @ vectors.T * outer(scale, scale)
        pulls = [matvec(covariance, factor * self._each(slope, error)) for error in known]
        return [
            _weighted(error._replace(value=error.value - fixed.value + pull), covariance)
            for error, fixed, pull in zip(errors, known, pulls, strict=True)
        ]
