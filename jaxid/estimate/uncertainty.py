"""The covariance of estimates, including what the data leave undetermined."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxid.base.stored import storable
from jaxid.numerics import lapack
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import outer
from jaxid.numerics.tolerances import Rounding
from jaxid.numerics.trees import rarely
from jaxid.optimise.coordinates import Vector, unit_scale

# The share of a direction that may lie in the null space through rounding alone.
_LEAK = Rounding(1e-5)

# With a unit diagonal, an information matrix that sums many rows has eigenvalues this many times
# k ε from the true ones. A smaller one is 0.
_EIGENVALUE_ROUNDING = 5e3

# A parameter that is this small beside its own standard error has only rounding for a derivative.
_INERT = Rounding(1e-10)

# With a unit diagonal: the least curvature that shows a direction without information to be no
# ridge, and the least that differences of gradients tell from none.
_ISOLATED, _DEFINITE = 1e-3, Rounding(1e-8)

# A second look at the information stretches its weakest directions as if they had this eigenvalue.
# It then resolves those down to the second, whose root is still far above a Jacobian's rounding.
_STRETCHED, _RESOLVED = Rounding(1e-12), Rounding(1e-20)

# The information and variability along the columns of a basis.
InBasis = Callable[[Float[Array, "k k"]], Sensitivity]


@storable
class Uncertainty(NamedTuple):
    """A covariance that holds for every combination of parameters that the data determine."""

    covariance: Float[Array, "*batch k k"]  # a generalised inverse, always finite
    null: Float[Array, "*batch k k"]  # projects on the undetermined directions, in units of scale
    scale: Float[Array, "*batch k"]
    undetermined: Bool[Array, "*batch k"]

    def stderr(self, jacobian: Float[Array, "q k"]) -> Float[Array, " q"]:
        """Standard errors by the delta method; NaN for what the data do not determine."""
        variance = jnp.sum((jacobian @ self.covariance) * jacobian, axis=1)
        scaled = jacobian * self.scale[None, :]
        leak = jnp.sum((scaled @ self.null) ** 2, axis=1) > _LEAK.share**2 * jnp.sum(
            scaled**2, axis=1
        )
        unknown = jnp.any((jacobian != 0) & (self.undetermined & (self.scale == 0))[None, :], 1)
        return jnp.where(leak | unknown, jnp.nan, jnp.sqrt(jnp.maximum(variance, 0)))


def invert(
    information: Float[Array, "k k"],
    ignored: Bool[Array, " k"],
    span: Float[Array, "k d"] | None = None,
) -> Uncertainty:
    """Invert an information matrix, apart from its null space and the `ignored` parameters.

    A `span` that holds all of its columns makes that quicker.
    """
    scale = jnp.where(ignored, 0, unit_scale(information))
    scaled = information * outer(scale, scale)
    if span is None:
        values, vectors = lapack.eigh(scaled)
    else:
        basis = lapack.orthonormal(span * scale[:, None])
        values, vectors = lapack.eigh(basis.T @ scaled @ basis)
        vectors = basis @ vectors
    determined = values > _EIGENVALUE_ROUNDING * len(scale) * jnp.finfo(values.dtype).eps
    inverse = (vectors * jnp.where(determined, 1 / values, 0)[None, :]) @ vectors.T
    if span is None:
        null = (vectors * ~determined[None, :]) @ vectors.T
    else:
        null = jnp.eye(len(scale)) - (vectors * determined[None, :]) @ vectors.T
    undetermined = jnp.diagonal(null) > _LEAK.share**2
    return Uncertainty(inverse * outer(scale, scale), null, scale, undetermined)


def magnitudes(start: Vector, estimates: Vector) -> Vector:
    """How large each parameter is meant to be. A start at 0 says nothing of that, and gives 0."""
    return jnp.where(start == 0, 0, jnp.maximum(jnp.abs(start), jnp.abs(estimates)))


def assess(
    information: Float[Array, "k k"],
    size: Vector,
    on_bound: Bool[Array, " k"],
    span: Float[Array, "k d"] | None = None,
) -> Uncertainty:
    """The uncertainty of estimates of magnitude `size`, which is 0 where unknown.

    A parameter on its bound counts like any other, unless it has no information left there.
    Then it is taken as known.
    """
    inert = (size > 0) & (unit_scale(information) > size / _INERT.share)
    chosen = invert(information, inert, span)
    singular = jnp.any(chosen.undetermined & on_bound)
    chosen = rarely(singular, lambda _: invert(information, inert | on_bound, span), chosen)
    return chosen._replace(undetermined=chosen.undetermined & ~(singular & on_bound))


def resolved(
    known: Uncertainty,
    information: Float[Array, "k k"],
    x: Vector,
    in_basis: InBasis,
    needed: Bool[Array, ""],
    sandwich: bool = False,
) -> tuple[Uncertainty, Float[Array, "k k"]]:
    """The uncertainty if the information is only ill-conditioned, and a root of that covariance.

    Forming JᵀJ loses half of J's digits. Along its own eigenvectors, stretched to like lengths, it
    loses none. The root is 0 where `known` stands.
    """

    def root_of_covariance(root: Array) -> Array:
        values, vectors = lapack.eigh(information * outer(known.scale, known.scale))
        basis = vectors * outer(known.scale, jnp.maximum(values, _STRETCHED.share) ** -0.5)
        _, stretched, variability = in_basis(basis)
        values, vectors = lapack.eigh(stretched)
        root = vectors / jnp.sqrt(jnp.abs(values))[None]
        # An estimate that has merely run far along a ridge has errors beyond its own size.
        length = jnp.linalg.norm((basis @ root) / known.scale[:, None])
        regular = values[0] * _STRETCHED.share > _RESOLVED.share
        regular &= length < jnp.linalg.norm(x / known.scale)
        if sandwich:
            values, vectors = lapack.eigh(root.T @ variability @ root)
            root = root @ (vectors * jnp.sqrt(jnp.abs(values))[None])
        return jnp.where(regular, basis @ root, 0)

    needed &= known.undetermined.any() & jnp.all(known.scale > 0)
    root = rarely(needed, root_of_covariance, jnp.zeros_like(information))
    regular = jnp.any(root != 0)
    return Uncertainty(
        jnp.where(regular, root @ root.T, known.covariance),
        jnp.where(regular, 0, known.null),
        known.scale,
        known.undetermined & ~regular,
    ), root


def with_curvature(
    known: Uncertainty, hessian: Float[Array, "k k"], on_bound: Bool[Array, " k"]
) -> tuple[Uncertainty, Bool[Array, ""]]:
    """The inverse observed Hessian in place of the inverse information, and whether it exists.

    The Hessian need not be positive across a bound, so parameters on one are taken as known.
    """
    scale = jnp.where(on_bound, 0, known.scale)
    # The information can be singular at an isolated optimum, as at a moving average's unit root.
    inert = jnp.diag(1.0 * (scale == 0))
    scaled, identity = hessian * outer(scale, scale) + inert, jnp.eye(len(scale))
    across = known.null @ scaled @ known.null + identity - known.null
    least = jax.vmap(lapack.eigh)(jnp.stack([across, scaled]))[0][:, 0]
    isolated = (least[0] > _ISOLATED) & (least[1] > _DEFINITE.share)
    known = known._replace(
        null=jnp.where(isolated, inert, known.null),
        undetermined=known.undetermined & ~(isolated & (scale > 0)),
    )
    kept = (jnp.eye(len(scale)) - known.null) * outer(scale > 0, scale > 0)
    completed = kept @ (hessian * outer(scale, scale)) @ kept + jnp.eye(len(scale)) - kept
    values, vectors = lapack.eigh(completed)
    inverse = kept @ (vectors / values[None, :]) @ vectors.T @ kept
    return known._replace(covariance=inverse * outer(scale, scale), scale=scale), values[0] > 0


def with_variability(known: Uncertainty, variability: Float[Array, "k k"]) -> Uncertainty:
    """The sandwich form, for a gradient whose covariance is not the information matrix."""
    return known._replace(covariance=known.covariance @ variability @ known.covariance)
