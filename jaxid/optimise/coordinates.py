"""Local coordinates in which a bounded, badly scaled loss looks like a round, unbounded bowl.

The scale comes from the information matrix, so nothing depends on the units of the parameters,
the data or time. A bounded parameter's distance from its bound goes as sinh² of its coordinate:
like an exponential far from the bound, which suits rates and variances, but like a square within
a standard error of it, so that the bound can be reached and left again. Between two close bounds
it goes as sin².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics import lapack
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import diagonal, diagonal_matrix, matvec, outer
from jaxid.numerics.tolerances import Rounding

Vector = Float[Array, " k"]

# The most that is added to the unit diagonal of the information, far from the minimum.
_DAMPING = 1e-2

# The least that is added to it, so that a direction without information has a finite scale.
_RIDGE = Rounding(1e-12)

# Two bounds are close if they are within this many times a parameter's reach from the nearer.
_CLOSE_BOUNDS = 1e3

# The information across a corner, in units of that which the loss has there.
_STIFFNESS = 1e8


class Bounds(NamedTuple):
    """Of the free parameters, each `(k,)`. One that is absent is infinite."""

    lower: Vector
    upper: Vector

    def nearest(self, x: Vector) -> tuple[Vector, Vector]:
        """The distance to the nearer bound, and the sign of the direction away from it."""
        below, above = x - self.lower, self.upper - x
        return jnp.minimum(below, above), jnp.where(below <= above, 1.0, -1.0)


class Chart(NamedTuple):
    """A map from coordinates to parameters, with the current point at the origin."""

    origin: Vector
    basis: Float[Array, "k k"]
    amplitude: Vector  # 0 for an unbounded parameter
    angle: Vector
    periodic: Bool[Array, " k"]
    bounds: Bounds

    def __call__(self, z: Vector) -> Vector:
        move = matvec(self.basis, z)
        bounded = self.amplitude != 0
        turn = jnp.where(bounded, move, 0)
        # f²(a + t) − f²(a) = f(2a + t) f(t), which stays exact however far away the bound is.
        wave = _sine(2 * self.angle + turn, self.periodic) * _sine(turn, self.periodic)
        x = self.origin + jnp.where(bounded, self.amplitude * wave, move)
        lower, upper = self.bounds
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def _sine(angle: Vector, periodic: Bool[Array, " k"]) -> Vector:
    return jnp.where(periodic, jnp.sin(angle), jnp.sinh(jnp.where(periodic, 0, angle)))


def unit_scale(information: Float[Array, "k k"]) -> Vector:
    """Each parameter's standard error were all others known; 0 if it has no effect."""
    curvature = jnp.abs(diagonal(information))
    return jnp.where(curvature > 0, 1 / jnp.sqrt(jnp.where(curvature > 0, curvature, 1)), 0)


def local_chart(
    x: Vector, bounds: Bounds, local: Sensitivity, n_obs: Int[Array, ""], redundancy: int
) -> Chart:
    """Coordinates around `x` in which the loss per observation has about unit curvature.

    They leave out the `redundancy` directions in which the loss is constant by design.
    """
    error = unit_scale(local.information)
    gap, inward = bounds.nearest(x)
    bounded = jnp.isfinite(gap) & (error > 0)
    gap = jnp.where(bounded, gap, 0)

    # The bound is a stationary point of the chart, so step off it where the slope leads away.
    pull = -inward * local.gradient * error
    width = bounds.upper - bounds.lower
    clearance = jnp.minimum(0.1 * error * jnp.clip(pull, 0, 1), 0.1 * width)
    nudge = jnp.where(bounded, jnp.maximum(clearance - gap, 0), 0)
    gap += nudge

    periodic = bounded & (width < _CLOSE_BOUNDS * (gap + error))
    size = jnp.where(periodic, width, jnp.where(bounded, error, 1))
    root = jnp.sqrt(gap / size)
    angle = jnp.where(periodic, jnp.arcsin(jnp.minimum(root, 1)), jnp.arcsinh(root))
    slope = jnp.where(bounded, inward * size * _sine(2 * angle, periodic), 1)
    bend = jnp.where(bounded, 2 * size + 4 * jnp.where(periodic, -gap, gap), 0)

    curvature = local.information * outer(slope, slope)
    curvature += diagonal_matrix(jnp.abs(local.gradient * bend))
    scale = unit_scale(curvature)
    steepness = jnp.sum((local.gradient * slope * scale) ** 2) / n_obs
    values, vectors = lapack.eigh(curvature * outer(scale, scale))
    values = jnp.abs(values) + jnp.clip(_DAMPING * steepness, _RIDGE.share, _DAMPING)
    values = jnp.where(jnp.arange(len(x)) < redundancy, jnp.inf, values)
    # The symmetric root does not depend on the eigenvectors' signs or order.
    basis = scale[:, None] * (vectors * jnp.sqrt(n_obs / values)[None, :]) @ vectors.T
    amplitude = jnp.where(bounded, inward * size, 0)
    return Chart(x + inward * nudge, basis, amplitude, angle, periodic, bounds)


def blocked(x: Vector, bounds: Bounds, local: Sensitivity) -> Bool[Array, " k"]:
    """Which parameters a Newton step of their own would take past a bound."""
    gap, inward = bounds.nearest(x)
    return inward * local.gradient > gap * jnp.abs(diagonal(local.information))


class Newton(NamedTuple):
    """The Newton step that respects the bounds."""

    step: Vector
    slope: Vector  # the gradient in the directions that are free, in standard errors
    whitener: Float[Array, "k k"]  # takes a gradient to that form
    distance: Float[Array, ""]  # the length of the step, in standard errors


def newton(x: Vector, bounds: Bounds, local: Sensitivity) -> Newton:
    held = blocked(x, bounds, local)
    scale = jnp.where(held, 0, unit_scale(local.information))
    values, vectors = lapack.eigh(local.information * outer(scale, scale))
    whitener = vectors.T * outer(1 / jnp.sqrt(jnp.abs(values) + _RIDGE.share), scale)
    slope = matvec(whitener, local.gradient)
    at_bounds = jnp.where(held, 2 * jnp.abs(local.gradient) * bounds.nearest(x)[0], 0)
    distance = jnp.sqrt(jnp.sum(slope**2) + jnp.sum(at_bounds))
    return Newton(-matvec(whitener.T, slope), slope, whitener, distance)


def at_corner(
    here: Newton, local: Sensitivity, beyond: Vector
) -> tuple[Float[Array, ""], Sensitivity]:
    """The distance left if the loss has a corner between here and the gradient just `beyond`.

    A corner is a minimum when some average of the gradients on its two sides vanishes. With the
    distance comes a local model that is stiff across the corner, for a search along it.
    """
    across = beyond - local.gradient
    jump = matvec(here.whitener, across)
    size = jnp.maximum(jnp.vdot(jump, jump), 1e-30)
    share = jnp.clip(-jnp.vdot(here.slope, jump) / size, 0, 1)
    distance = jnp.where(share > 0, jnp.linalg.norm(here.slope + share * jump), here.distance)
    stiff = local.information + _STIFFNESS * outer(across, across) / size
    return distance, local._replace(gradient=local.gradient + share * across, information=stiff)


def scatter(x: Vector, bounds: Bounds, normal: Vector) -> Vector:
    """Another starting point, from standard normal numbers; all zeros give `x` itself."""
    gap, inward = bounds.nearest(x)
    width = bounds.upper - bounds.lower
    odds = gap / (width - gap) * jnp.exp(2 * normal)
    moved = jnp.where(jnp.isfinite(width), width * odds / (1 + odds), gap * jnp.exp(1.5 * normal))
    # A distant bound says nothing about the size of a parameter; its own value does.
    near = (gap <= 100 * jnp.abs(x)) | ((x == 0) & jnp.isfinite(gap))
    other = jnp.where(near, x + inward * (moved - gap), x * (1 + normal))
    return jnp.where(normal == 0, x, jnp.clip(other, *bounds))
