"""EM for linear models, with the Kalman smoother as an exact E step."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxid.base import limits
from jaxid.base.errors import InputError, require_count
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.assessment import fit_at_minimum
from jaxid.estimate.history import PathHistory
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import unwrapped
from jaxid.execution.marks import note_progress
from jaxid.linear.kalman import System
from jaxid.linear.model import LinearModel
from jaxid.linear.states import smoothed, with_copy
from jaxid.model.interface import Method, Model
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics.information import Residuals, gaussian_sensitivity, minus_loglik
from jaxid.numerics.small import decorrelate, diagonal, matvec, square_root
from jaxid.numerics.tolerances import NO_VARIANCE
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.damped import Damping, improve
from jaxid.optimise.objective import minimum_at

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
    return decorrelate(covariance)[1] > NO_VARIANCE.share * diagonal(covariance)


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


class _Run(NamedTuple):
    iterations: Int[Array, ""]
    path: Float[Array, "limit k"]  # row 0 is the start
    losses: Float[Array, " limit"]
    damping: Damping
    gaining: Bool[Array, ""]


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

    _remedies: ClassVar = {
        Status.EM_UNFINISHED: "Raise iterations, or go on from here with jid.MaximumLikelihood.",
        Status.NO_DENSITY: "Start every variance above 0, or use jid.MaximumLikelihood.",
    }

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
        model = unwrapped(model)
        if not isinstance(model, LinearModel) or model.infinite_variance:
            raise InputError("ExactEM needs a jid.LinearModel whose start is not diffuse.")
        if model.form.initial == "estimate":
            raise InputError('ExactEM cannot take initial="estimate". Use jid.MaximumLikelihood.')
        model = replaced(model, _estimated=None)
        start, bounds = start_and_bounds(model)

        def systems(free: Vector) -> list[System]:
            return model.map_systems(lambda a, _: a.system, model.space.tree(free), records)

        def iterate(run: _Run) -> _Run:
            free, number = run.path[run.iterations], run.iterations + 1
            pairs = list(map(jax.vmap(_successive_states), systems(free)))

            def noises(free: Vector) -> list[Residuals]:
                stacks = map(jax.vmap(_noises), systems(free), pairs)
                return [part for stack in stacks for part in stack]

            information = gaussian_sensitivity(noises, free).information
            new, damping = improve(
                lambda x: minus_loglik(noises(x)), information, free, bounds, run.damping, 0.01
            )
            loss = -model.loglik(model.space.tree(new), records)
            note_progress(number, loss)
            gaining = (run.losses[run.iterations] - loss >= self.tolerance) | (self.tolerance == 0)
            path, losses = run.path.at[number].set(new), run.losses.at[number].set(loss)
            return _Run(number, path, losses, damping, gaining)

        first, stuck = -model.loglik(model.params, records), _is_fixed_point(model, start, records)
        path = jnp.tile(start[None], (self.iterations + 1, 1))
        losses = jnp.full(self.iterations + 1, first)
        run = _Run(jnp.array(0), path, losses, Damping.start(start), jnp.isfinite(first) & ~stuck)
        run = lax.while_loop(lambda r: (r.iterations < self.iterations) & r.gaining, iterate, run)

        x, loss = run.path[run.iterations], run.losses[run.iterations]
        minimum = minimum_at(x, loss, model.sensitivity(x, records), bounds, Status.EM_UNFINISHED)
        status = jnp.where(stuck & jnp.isfinite(first), Status.NO_DENSITY, minimum.status)
        fit = fit_at_minimum(self, model, records, minimum._replace(status=status))
        rows = jnp.minimum(jnp.arange(self.iterations + 1), run.iterations)
        return replaced(fit, history=PathHistory(run.iterations, run.losses[rows], run.path[rows]))
