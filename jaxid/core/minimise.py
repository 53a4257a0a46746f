"""Minimise a loss within bounds, in rounds that each take fresh coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxid.core.coordinates import (
    Bounds,
    Newton,
    Vector,
    at_corner,
    local_chart,
    newton,
    scatter,
)
from jaxid.core.descent import Loss, Progress, choose, follow_gradient, nelder_mead, rounding
from jaxid.core.errors import InputError, require_choice, require_count
from jaxid.core.information import Sensitivity
from jaxid.core.small import outer
from jaxid.core.status import Status

Optimizer: TypeAlias = optax.GradientTransformation | Literal["lbfgs", "nelder_mead"] | None

# A search that can get no nearer than this many standard errors has converged all the same.
_NEAR_ENOUGH = 1e-2


class Objective(NamedTuple):
    """A loss on the scale of −log L, where a change of ½ is one standard error."""

    loss: Loss
    sensitivity: Callable[[Vector], Sensitivity]
    n_obs: Int[Array, ""]
    redundancy: int = 0  # directions in which the loss is constant by design
    # A search whose start is nearer the minimum than this many standard errors stays there.
    least_distance: Float[Array, ""] | float = 0.0


def holding(objective: Objective, values: Vector, held: Bool[Array, " k"]) -> Objective:
    """The objective with some parameters held at their `values`. Which ones may be traced."""

    def sensitivity(x: Vector) -> Sensitivity:
        gradient, *matrices = objective.sensitivity(jnp.where(held, values, x))
        kept = (jnp.where(outer(~held, ~held), matrix, 0) for matrix in matrices)
        return Sensitivity(jnp.where(held, 0, gradient), *kept)

    return objective._replace(
        loss=lambda x: objective.loss(jnp.where(held, values, x)), sensitivity=sensitivity
    )


class Minimum(NamedTuple):
    x: Vector
    value: Float[Array, ""]
    local: Sensitivity
    distance: Float[Array, ""]  # from the true minimum, in standard errors
    status: Int[Array, ""]
    progress: Progress


@dataclass(frozen=True)
class Search:
    """The settings that all methods with an optimiser share."""

    optimizer: Optimizer = None
    starts: int = 1
    max_iterations: int | None = None
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        if isinstance(self.optimizer, str):
            name = self.optimizer.lower().replace("-", "_")
            require_choice("optimizer", name, ("lbfgs", "nelder_mead"))
            object.__setattr__(self, "optimizer", None if name == "lbfgs" else name)
        elif not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise InputError(
                f"optimizer cannot be {self.optimizer!r}. Give an optax optimiser such as "
                "optax.adam(0.01), or 'lbfgs' or 'nelder_mead'."
            )
        object.__setattr__(self, "starts", require_count("starts", self.starts))
        if self.max_iterations is not None:
            limit = require_count("max_iterations", self.max_iterations)
            object.__setattr__(self, "max_iterations", limit)
        if not (isinstance(self.tolerance, int | float) and 0 < self.tolerance < np.inf):
            raise InputError(f"tolerance must be a positive number, not {self.tolerance!r}.")

    def minimise(
        self, objective: Objective, start: Vector, bounds: Bounds, key: PRNGKeyArray | None
    ) -> Minimum:
        """The lowest minimum found from `start` and from `starts − 1` points around it."""
        if self.starts == 1:
            return self._minimise_from(objective, start, bounds)

        def from_another(normal: Vector) -> Minimum:
            return self._minimise_from(objective, scatter(start, bounds, normal), bounds)

        minima = lax.map(from_another, _start_offsets(self.starts, len(start), key))
        # Among equal minima, prefer one that was reached cleanly.
        penalty = jnp.where(minima.status == Status.CONVERGED, 0, _NEAR_ENOUGH)
        best = jnp.argmin(minima.value + penalty)
        return jax.tree.map(lambda stacked: stacked[best], minima)

    def _minimise_from(self, objective: Objective, start: Vector, bounds: Bounds) -> Minimum:
        size, n_obs = len(start), jnp.maximum(objective.n_obs, 1)
        limit = self.max_iterations or (1000 if self.optimizer is None else 10_000)
        # A user's optimiser may follow a schedule, so it is not interrupted.
        span = {None: min(15 + 2 * size, 30), "nelder_mead": 100 * size}.get(self.optimizer, limit)  # type: ignore[arg-type]

        def descend(loss: Loss, progress: Progress, until: Array) -> tuple[Vector, Array, Progress]:
            tolerance = 0.3 * self.tolerance / jnp.sqrt(n_obs)
            if isinstance(self.optimizer, str):
                return nelder_mead(loss, size, progress, until, tolerance)
            return follow_gradient(loss, size, self.optimizer, progress, until, tolerance)

        def one_round(state: tuple[Minimum, Array, Newton, Array, Array]) -> Any:
            previous, gain, before, probing, _ = state
            x, iterations = previous.x, previous.progress.iterations
            # A search that is stuck takes one more round, to look for a corner just ahead. The
            # loss has one wherever a delay is a whole number of intervals.
            ahead = jnp.clip(x + 0.3 * _NEAR_ENOUGH * before.step / before.distance, *bounds)
            seen = objective.sensitivity(jnp.where(probing, ahead, x))
            local = choose(probing, previous.local, seen)
            here = newton(x, bounds, local)
            corner = at_corner(here, local, seen.gradient)
            distance, guide = choose(probing, corner, (here.distance, local))
            stuck = (gain <= rounding(previous.value)) & ~(distance < previous.distance / 2)
            near = jnp.where(probing, _NEAR_ENOUGH, self.tolerance)
            last = (stuck & ~probing) | ~(distance > near) | (iterations >= limit)
            last |= jnp.isinf(previous.value) & (distance < objective.least_distance)
            probe = stuck & ~probing & (distance > _NEAR_ENOUGH) & jnp.isfinite(distance)

            # The last round only evaluates the loss, at x itself.
            chart = local_chart(x, bounds, guide, n_obs, objective.redundancy)

            def place(z: Vector) -> Vector:
                return jnp.where(last, x, chart(z))

            def loss(z: Vector) -> Array:
                return objective.loss(place(z)) / n_obs

            until = jnp.where(last, iterations, jnp.minimum(iterations + span, limit))
            z, value, progress = descend(loss, previous.progress, until)
            worse = ~(value <= previous.value + 10 * rounding(previous.value)) | jnp.isinf(value)
            x, value = jnp.where(worse, x, place(z)), jnp.where(worse, previous.value, value)
            found = Minimum(x, value, local, distance, previous.status, progress)
            gain = previous.value - value
            futile = jnp.isinf(value) | (probing & (gain <= rounding(value)))
            return found, gain, here, probe, (last & ~probe) | futile

        infinity = jnp.array(jnp.inf, float)
        blank = Sensitivity(jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros((size, size)))
        progress = Progress(jnp.array(0, int), jnp.full(limit + 1, infinity))
        nothing = Minimum(start, infinity, blank, infinity, jnp.array(0), progress)
        unknown = Newton(blank.gradient, blank.gradient, blank.information, infinity)
        state = nothing, infinity, unknown, jnp.array(False), jnp.array(False)
        found = lax.while_loop(lambda state: ~state[-1], one_round, state)[0]

        iterations, losses = found.progress
        near = found.distance <= max(self.tolerance, _NEAR_ENOUGH)
        status = jnp.where(iterations >= limit, Status.ITERATION_LIMIT, Status.STALLED)
        status = jnp.where(near, Status.CONVERGED, status)
        status = jnp.where(jnp.isinf(found.value), Status.NON_FINITE_START, status)
        losses = jnp.where(jnp.arange(limit + 1) < iterations, losses, found.value) * n_obs
        return found._replace(
            value=found.value * n_obs, status=status, progress=Progress(iterations, losses)
        )


def _start_offsets(starts: int, size: int, key: PRNGKeyArray | None) -> Float[Array, "starts k"]:
    """Zeros, then normal numbers: random with a key, and an even fixed pattern without."""
    if key is not None:
        return jax.random.normal(key, (starts, size)).at[0].set(0)
    # The additive recurrence on square roots of primes fills a cube evenly in any dimension.
    numbers = np.arange(2, 20 + 20 * size)
    primes = [n for n in numbers if np.all(n % numbers[: int(np.sqrt(n)) - 1])][:size]
    uniform = (0.5 + np.outer(np.arange(starts), np.sqrt(primes))) % 1
    return jax.scipy.special.ndtri(uniform)
