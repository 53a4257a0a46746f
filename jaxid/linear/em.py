"""EM for linear models, with the Kalman smoother as an exact E step."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxid.core import limits
from jaxid.core.ascent import Damping, improve
from jaxid.core.coordinates import Vector, newton
from jaxid.core.criteria import minus_loglik
from jaxid.core.descent import Progress
from jaxid.core.errors import InputError, require_count
from jaxid.core.history import PathHistory
from jaxid.core.information import Residuals, gaussian_sensitivity
from jaxid.core.maximum_likelihood import MaximumLikelihood
from jaxid.core.minimise import Minimum
from jaxid.core.minimiser import start_and_bounds
from jaxid.core.model import Method, Model
from jaxid.core.node import replaced
from jaxid.core.records import Records
from jaxid.core.result import Fit
from jaxid.core.small import decorrelate, diagonal, matvec, square_root
from jaxid.core.status import Status
from jaxid.core.stored import storable
from jaxid.linear.kalman import System
from jaxid.linear.model import LinearModel
from jaxid.linear.states import smoothed, with_copy

Pairs = Float[Array, "points rows 2*n"]


def _successive_states(system: System) -> Pairs:
    """Points with the smoothed mean and covariance of each row's (next state, state)."""
    n = system.H.shape[-1]
    H, W = with_copy(system, jnp.eye(n, 2 * n))

    def longer(rows: Array) -> Array:
        return jnp.pad(rows, [(0, 1)] + [(0, 0)] * (rows.ndim - 1), "edge")

    H, W = (longer(x) if x.ndim == 3 else x for x in (H, W))
    shift = jnp.pad(system.shift, ((0, 1), (0, n)))
    observed = jnp.pad(system.observed, ((0, 1), (0, 0)))
    x0, P0 = jnp.pad(system.x0, (0, n)), jnp.pad(system.P0, (0, n))
    both = smoothed(System(H, W, shift, observed, x0, P0, system.length + 1), uncertain_start=False)
    offsets = (2 * n) ** 0.5 * jnp.moveaxis(square_root(both.cov[1:]), -1, 0)
    return both.mean[None, 1:] + jnp.concatenate([offsets, -offsets])


def _noises(system: System, pairs: Pairs) -> list[Residuals]:
    """The noise that each point implies. Q is quadratic in it, so the points give Q exactly."""
    (points, rows, _), n = pairs.shape, len(system.x0)
    later, x = pairs[..., :n], pairs[..., n:]
    noise = matvec(system.H, x) + system.shift[None]
    noise -= jnp.pad(later, ((0, 0), (0, 0), (system.observed.shape[1], 0)))
    moves = jnp.broadcast_to(jnp.arange(rows)[:, None] < system.length - 1, (rows, n))
    used = jnp.broadcast_to(jnp.concatenate([system.observed, moves], axis=1), noise.shape)
    W = jnp.broadcast_to(system.W, (*noise.shape, noise.shape[-1]))
    random = jnp.broadcast_to(_has_variance(system.P0), (points, n))
    first = jnp.where(random, system.x0[None] - x[:, 0], 0)
    P0 = jnp.broadcast_to(system.P0, (points, n, n))
    return [Residuals(jnp.where(used, noise, 0), W, used), Residuals(first, P0, random)]


def _has_variance(covariance: Array) -> Bool[Array, "... n"]:
    return decorrelate(covariance)[1] > 1e-13 * diagonal(covariance)


def _is_fixed_point(model: LinearModel, start: Vector, records: Records) -> Bool[Array, ""]:
    """Whether a noise is 0, or a first state without variance depends on a parameter."""

    def systems(free: Vector) -> list[tuple[Array, Array, Array]]:
        def parts(system: System) -> tuple[Array, Array, Array]:
            W = system.W if system.W.ndim == 2 else system.W[0]
            return W, system.x0, system.P0

        return model.map_systems(lambda a, _: parts(a.system), model.space.tree(free), records)

    stuck = jnp.array(False)
    for (W, _, P0), (_, *slopes) in zip(systems(start), jax.jacfwd(systems)(start), strict=True):
        moves = jnp.any(slopes[0] != 0, axis=-1) | jnp.any(slopes[1] != 0, axis=(-2, -1))
        stuck |= jnp.any(~_has_variance(W)) | jnp.any(moves & ~_has_variance(P0))
    return stuck


@storable
@dataclass(frozen=True)
class ExactEM(Method):
    """EM for a `LinearModel`. No iteration lowers the likelihood.

    It is the yardstick for `ParticleEM`; `MaximumLikelihood` reaches the same point sooner.

    Args:
        iterations: The most that are run.
        tolerance: Stop when an iteration gains less log-likelihood than this.
    """

    iterations: int = 1000
    tolerance: float = 1e-9

    ignores_padding = True

    def __post_init__(self) -> None:
        count = require_count("iterations", self.iterations)
        limits.require_at_most("iterations", count, limits.ITERATIONS)
        object.__setattr__(self, "iterations", count)
        if not (isinstance(self.tolerance, int | float) and self.tolerance >= 0):
            raise InputError(f"tolerance must be a number of at least 0, not {self.tolerance!r}.")

    @property
    def maximises_likelihood(self) -> bool:
        return True

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        if not isinstance(model, LinearModel) or model.infinite_variance:
            raise InputError("ExactEM needs a jid.LinearModel whose start is not diffuse.")
        if model.form.initial == "estimate":
            raise InputError('ExactEM cannot take initial="estimate". Use jid.MaximumLikelihood.')
        model = replaced(model, _estimated=None)
        start, bounds = start_and_bounds(model)

        def systems(free: Vector) -> list[System]:
            return model.map_systems(lambda a, _: a.system, model.space.tree(free), records)

        def iterate(state: Any) -> Any:
            count, path, losses, damping, _ = state
            free = path[count]
            pairs = list(map(jax.vmap(_successive_states), systems(free)))

            def noises(free: Vector) -> list[Residuals]:
                stacks = map(jax.vmap(_noises), systems(free), pairs)
                return [part for stack in stacks for part in stack]

            information = gaussian_sensitivity(noises, free).information
            new, damping = improve(
                lambda x: minus_loglik(noises(x)), information, free, bounds, damping, 0.01
            )
            loss = -model.loglik(model.space.tree(new), records)
            going = (losses[count] - loss >= self.tolerance) | (self.tolerance == 0)
            path, losses = path.at[count + 1].set(new), losses.at[count + 1].set(loss)
            return count + 1, path, losses, damping, going

        first, stuck = -model.loglik(model.params, records), _is_fixed_point(model, start, records)
        path = jnp.tile(start[None], (self.iterations + 1, 1))
        losses = jnp.full(self.iterations + 1, first)
        state = jnp.array(0), path, losses, Damping.start(start), jnp.isfinite(first) & ~stuck
        count, path, losses, *_ = lax.while_loop(
            lambda s: (s[0] < self.iterations) & s[-1], iterate, state
        )

        rows = jnp.minimum(jnp.arange(self.iterations + 1), count)
        local = model.sensitivity(path[count], records)
        distance = newton(path[count], bounds, local).distance
        status = jnp.where(distance < 1e-2, Status.CONVERGED, Status.EM_UNFINISHED)
        status = jnp.where(stuck, Status.NO_DENSITY, status)
        status = jnp.where(jnp.isfinite(first), status, Status.NON_FINITE_START)
        progress = Progress(count, losses)
        found = Minimum(path[count], losses[count], local, distance, status, progress)
        fit = MaximumLikelihood().assessed(model, records, found)
        return replace(fit, method=self, history=PathHistory(count, losses[rows], path[rows]))
