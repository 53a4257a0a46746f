"""Algorithm 4 of Schön, Wills & Ninness (2011)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.data.records import Records
from jaxid.execution.marks import engine
from jaxid.model.shaping import start_and_bounds
from jaxid.nonlinear import draws
from jaxid.nonlinear.base import NonlinearBase
from jaxid.nonlinear.draws import Key
from jaxid.nonlinear.expectation import complete_information, expected_loglik
from jaxid.nonlinear.proposal import Proposal
from jaxid.nonlinear.smoothing import Smoothed, smooth
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.damped import Damping, improve

# Iterations between looks at the stopping rule and the progress bar.
BLOCK = 25


class Run(NamedTuple):
    """EM after some iterations."""

    iterations: Int[Array, ""]
    path: Float[Array, "limit k"]  # row 0 is the start
    losses: Float[Array, " limit"]  # the filter's −loglik along the path
    damping: Damping
    information: Float[Array, "k k"]  # of the complete data, at the last E step
    end: Int[Array, ""]  # of the plain iterations, after which the averaged ones follow
    stationary_checks: Int[Array, ""]  # successive looks that found no drift
    small_gain: Bool[Array, ""] | None = None  # whether Q has gained no more than a tolerance


def expectation(
    model: NonlinearBase, free: Vector, records: Records, key: Key, *settings: Any
) -> tuple[Smoothed, np.ndarray, Float[Array, ""]]:
    """The E step: all records end to end, their first rows, and the log-likelihood."""
    stacks = model.map_systems(
        lambda *given: smooth(*given, *settings), model.space.tree(free), records, key
    )
    parts, logliks = zip(*stacks, strict=True)
    if len({part.rows.variance is None for part in parts}) > 1:
        parts = tuple(_with_variance(part) for part in parts)
    joined = jax.tree.map(lambda *xs: jnp.concatenate([lax.collapse(x, 0, 2) for x in xs]), *parts)
    lengths = [part.x.shape[1] for part in parts for _ in range(len(part.x))]
    return joined, np.cumsum([0, *lengths[:-1]]), jnp.sum(jnp.concatenate(logliks))


def _with_variance(part: Smoothed) -> Smoothed:
    known = jnp.zeros_like(part.rows.y) if part.rows.variance is None else part.rows.variance
    return part._replace(rows=part.rows._replace(variance=known))


def drifting(path: Float[Array, "limit k"], iterations: Array) -> Bool[Array, ""]:
    """Whether the later half of the run took any parameter further than its noise would."""
    index = jnp.arange(1, len(path))[:, None]
    steps = jnp.where((index > iterations // 2) & (index <= iterations), jnp.diff(path, axis=0), 0)
    return jnp.any(jnp.sum(steps, axis=0) ** 2 > jnp.sum(steps**2, axis=0))


def _ended_if(small_gain: Bool[Array, ""], run: Run) -> Run:
    """Step 4: the iteration under way is the last plain one if Q(θₖ₊₁, θₖ) − Q(θₖ, θₖ) ≤ ε."""
    end = jnp.where(small_gain, jnp.minimum(run.end, run.iterations + 1), run.end)
    assert run.small_gain is not None
    return run._replace(end=end, small_gain=small_gain | run.small_gain)


@dataclass(frozen=True)
class Iteration:
    """The settings of the loop. `ParticleEM` describes them."""

    particles: int = 100
    iterations: int = 1000
    smoother: str = "mcmc"
    _: KW_ONLY
    resampling: str = "systematic"
    proposal: Proposal | None = None
    tolerance: float = 0.0

    def run(
        self,
        model: NonlinearBase,
        records: Records,
        key: Key,
        *,
        usable: Array,
        stop: bool,
        averaging: int,
        m_step: Callable[[PyTree, Smoothed], PyTree] | None,
        report: Callable[[], None] | None,
        start: Vector | None = None,
    ) -> Run:
        """Iterate from `start`, or else the model's own; not at all unless that is `usable`."""
        (own, bounds), space = start_and_bounds(model), model.space
        start = own if start is None else start
        settings = self.particles, self.smoother, self.resampling, self.proposal

        def iterate(run: Run) -> Run:
            own_key = draws.fold_in(key, run.iterations + 1)
            smoothed, starts, loglik = expectation(
                model, run.path[run.iterations], records, own_key, *settings
            )
            # The E step's passes are engines of their own, which the other phases share.
            return engine(lambda: maximised(run, smoothed, starts, loglik))()

        def maximised(run: Run, smoothed: Smoothed, starts: np.ndarray, loglik: Array) -> Run:
            free, number = run.path[run.iterations], run.iterations + 1
            information = complete_information(model.system_at, free, smoothed, starts)

            def loss(x: Vector) -> Array:
                return -expected_loglik(model.system_at(x), smoothed, starts, model.system_at(free))

            if m_step is None:
                new, damping = improve(loss, information, free, bounds, run.damping, 0.5)
            else:
                arrays = space.layout.arrays(m_step(space.tree(free), smoothed))
                new = space.free(jnp.concatenate([jnp.ravel(array) for array in arrays]))
                new, damping = jnp.clip(new, *bounds), run.damping
            if self.tolerance > 0:
                gain = jnp.where(jnp.isfinite(loglik), loss(free) - loss(new), jnp.nan)
                run = _ended_if(jnp.isfinite(gain) & (gain <= self.tolerance), run)
            new = free + (new - free) / jnp.maximum(number - run.end, 1)
            new = jnp.where(jnp.isfinite(loglik) & jnp.all(jnp.isfinite(new)), new, free)
            path, losses = run.path.at[number].set(new), run.losses.at[run.iterations].set(-loglik)
            return Run(
                number,
                path,
                losses,
                damping,
                information,
                run.end,
                run.stationary_checks,
                run.small_gain,
            )

        def unfinished(run: Run) -> Array:
            return usable & (run.iterations < run.end + averaging)

        def block(run: Run) -> Run:
            until = run.iterations + BLOCK
            run = lax.while_loop(lambda r: unfinished(r) & (r.iterations < until), iterate, run)
            if report is not None:
                jax.debug.callback(report)
            steady = (run.iterations >= 4 * BLOCK) & ~drifting(run.path, run.iterations)
            stationary_checks = (run.stationary_checks + 1) * steady
            end = jnp.where(
                stop & (stationary_checks >= 3), jnp.minimum(run.end, run.iterations), run.end
            )
            return run._replace(end=end, stationary_checks=stationary_checks)

        limit = self.iterations + averaging + 1
        path, losses = jnp.tile(start[None], (limit, 1)), jnp.full(limit, jnp.inf)
        zero, blank = jnp.array(0), jnp.zeros((len(start),) * 2)
        damping, end = Damping.start(start), jnp.array(self.iterations)
        small_gain = jnp.array(False) if self.tolerance > 0 else None
        first = Run(zero, path, losses, damping, blank, end, zero, small_gain)
        return lax.while_loop(unfinished, block, first)
