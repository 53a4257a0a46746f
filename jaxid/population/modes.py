"""A subject's most probable random effects, and how they move with the parameters."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxid.numerics.small import decorrelate, matvec, symmetric
from jaxid.numerics.tolerances import Rounding
from jaxid.numerics.trees import choose
from jaxid.population.subject import Effects, Subject

# Distances from the mode, in its standard deviations. A Newton step from `_LAST_STEP` leaves about
# its square, which a search of the parameters no longer feels. Within `_QUADRATIC`, a solver's
# error may hide a step's gain. A mode that has come within `_FOUND` counts.
_LAST_STEP, _QUADRATIC, _FOUND = Rounding(1e-4), 0.2, 0.02

_FIRST_RADIUS = 2.0  # of the steps, in the population's standard deviations
_LEAST_RADIUS = 1e-9
_MOST_TRIALS = 60

# The population alone gives a curvature of 1. With less than this, the point is no proper mode.
_FLATTEST = 1e-3


class Mode(NamedTuple):
    """The log of p(y | z) exp(−z² / 2) near a point."""

    z: Effects
    value: Float[Array, ""]
    gradient: Effects
    curvature: Float[Array, "q q"]  # minus the Hessian

    @property
    def root(self) -> Float[Array, "q q"]:
        """Upper triangular, with R Rᵀ the inverse of the curvature, made positive if need be."""
        T, pivots = decorrelate(self.curvature)
        positive = jnp.where(pivots > _FLATTEST, pivots, jnp.maximum(-pivots, 1))
        return T.T * lax.rsqrt(positive)[None]

    @property
    def distance(self) -> Float[Array, ""]:
        return jnp.linalg.norm(matvec(self.root.T, self.gradient))

    @property
    def found(self) -> Bool[Array, ""]:
        proper = jnp.all(decorrelate(self.curvature)[1] > _FLATTEST) & jnp.isfinite(self.value)
        return proper & (self.distance < _FOUND)


def _expanded(subject: Subject, z: Effects) -> Mode:
    value, gradient, hessian = subject.expansion(z)
    return Mode(z, value - jnp.vdot(z, z) / 2, gradient - z, jnp.eye(len(z)) - symmetric(hessian))


class _Search(NamedTuple):
    trials: Int[Array, ""]
    best: Mode
    radius: Float[Array, ""]
    going: Bool[Array, ""]


@jax.jit
def _searched(subject: Subject) -> Mode:
    """Newton's method within a trust radius, from the typical subject."""

    def step(state: _Search) -> _Search:
        best, first = state.best, state.trials == 0
        newton = matvec(best.root, matvec(best.root.T, best.gradient))
        full = jnp.linalg.norm(newton)
        length = jnp.minimum(full, state.radius)
        trial = _expanded(subject, best.z + newton * jnp.where(full > length, length / full, 1))
        nearer = (best.distance < _QUADRATIC) & (trial.distance < best.distance / 2)
        better = ((trial.value > best.value) | nearer) & jnp.isfinite(trial.value + trial.distance)
        radius = jnp.where(better, jnp.maximum(state.radius, 2 * length), length / 4)
        going = (best.distance > _LAST_STEP.share) & (radius > _LEAST_RADIUS)
        going = jnp.where(first, better, going) & (state.trials < _MOST_TRIALS)
        return _Search(state.trials + 1, choose(better, trial, best), radius, going)

    zeros = jnp.zeros(len(subject.varying))
    unseen = Mode(zeros, jnp.array(-jnp.inf, float), zeros, jnp.eye(len(zeros)))
    start = _Search(jnp.array(0), unseen, jnp.array(_FIRST_RADIUS, float), jnp.array(True))
    return lax.while_loop(lambda state: state.going, step, start).best


@jax.custom_jvp
def mode_of(subject: Subject) -> Mode:
    """It has derivatives of any order, in any mode."""
    return _searched(subject)


@partial(mode_of.defjvp, symbolic_zeros=True)
def _implicit(given: tuple[Subject], changes: tuple[Subject]) -> tuple[Mode, Any]:
    """The gradient stays 0 at the mode, so curvature · dz is its change at a fixed z."""
    arrays, structure = jax.tree.flatten(given[0])
    tangents = jax.tree.leaves(changes[0])
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def expanded(moved: dict[int, Array], z: Effects) -> Mode:
        return _expanded(
            jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(arrays)]), z
        )

    z, change = mode_of(given[0]).z, {i: tangents[i] for i in moving}
    mode, linear = jax.linearize(expanded, {i: arrays[i] for i in moving}, z)
    pull = linear(change, jnp.zeros_like(z)).gradient
    return mode, linear(change, matvec(mode.root, matvec(mode.root.T, pull)))
