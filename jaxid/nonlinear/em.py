"""Particle EM: the method, its refinement, and the judgement of what it found."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxid.base import limits, progress
from jaxid.base.errors import InputError, require_choice, require_count, require_flag
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.assessment import assess_minimum
from jaxid.estimate.history import PathHistory
from jaxid.estimate.result import Fit, make_fit
from jaxid.estimate.uncertainty import Uncertainty, assess
from jaxid.execution.marks import usual
from jaxid.model.distributions import Normal
from jaxid.model.dosing import require_row_first
from jaxid.model.interface import Method, Model
from jaxid.model.shaping import start_and_bounds
from jaxid.nonlinear import draws, linearised, surface
from jaxid.nonlinear.base import (
    NonlinearBase,
    particle_loglik,
    require_nonlinear,
    require_particles,
)
from jaxid.nonlinear.draws import Key
from jaxid.nonlinear.inflation import inflated_start
from jaxid.nonlinear.iteration import BLOCK, Iteration, Run
from jaxid.nonlinear.proposal import require_proposal
from jaxid.nonlinear.resampling import SCHEMES
from jaxid.nonlinear.smoothing import SMOOTHERS, Smoothed, lacks_density
from jaxid.numerics.random_numbers import threefry
from jaxid.numerics.trees import choose
from jaxid.optimise.coordinates import Vector

# Likelihoods that judge an estimate use this many times EM's particles, in several runs.
_MORE_PARTICLES = 10
_REPLICATES = 8

# The shares of EM's path at which refinements start.
_EARLIER = 0.5 ** np.linspace(0, 5, 8)

# A particle estimate within this many standard errors of the maximum has converged.
_NEAR = 1.0

# A loss of log-likelihood that does not matter.
_HARMLESS = 0.2

# A Monte Carlo error of the log-likelihood beyond which it confirms nothing.
_NOISIEST = 1.5

# The relative Monte Carlo error of a curvature, which is twice that of its standard error.
_VAGUEST_CURVATURE = 0.4

# EM is heading for a bound if no more than this share of the way from its start is left.
_CRAWLING = 0.01

_bars: list[Callable[[int], None]] = []


class Refinement(IntEnum):
    NONE = 0
    LINEARISED = 1
    SURFACE = 2


@storable
class EMHistory(PathHistory):
    """The course of particle EM. Its `path` and `loss` end before any refinement.

    Attributes:
        refinement: What moved EM's estimate: 0 nothing, 1 the linearised likelihood, 2 a
            quadratic fitted to particle likelihoods.
        error: The Monte Carlo standard error of the fit's log-likelihood.
        cramped: Whether the errors come from probes that a near bound has bent.
    """

    refinement: Int[Array, ""]
    error: Float[Array, ""]
    cramped: Bool[Array, ""]
    key: UInt32[Array, " 2"]

    @property
    def loglik_error(self) -> Float[Array, ""]:
        """The Monte Carlo standard error of the fit's log-likelihood."""
        return self.error

    def prediction_options(self) -> dict[str, Any]:
        return {"key": threefry(self.key)}

    def remark(self) -> str:
        if self.cramped:
            return (
                "A bound lies within two standard errors, where the likelihood is far from "
                "quadratic, so the errors may be several times too small. Use jid.bootstrap."
            )
        if self.padded_path.shape[-1] <= surface.MOST_PARAMETERS or self.refinement:
            return ""
        return (
            f"With more than {surface.MOST_PARAMETERS} parameters, particles give no standard "
            "errors and no test that this is the maximum. jid.bootstrap gives errors."
        )


class _Estimate(NamedTuple):
    x: Vector
    uncertainty: Uncertainty
    status: Int[Array, ""]
    on_bound: Bool[Array, " k"]
    distance: Float[Array, ""]
    refinement: Int[Array, ""]
    loglik: Float[Array, ""]
    error: Float[Array, ""]


@storable
@dataclass(frozen=True)
class ParticleEM(Iteration, Method):
    """Maximum likelihood for a `NonlinearModel` by EM with a particle smoother. It needs a key.

    Args:
        particles: In each E step.
        iterations: The most that are run.
        smoother: "mcmc", which is O(particles), or the paper's "exact", which is O(particles²).
        refine: Begin with more process noise, and finish by maximising the likelihood directly,
            each if particles confirm the gain.
        resampling: In each E step: "systematic", "stratified" or the paper's "multinomial".
        proposal: A function `(p, x, u, t, ahead)` that moves the particles, as for
            `particle_filter`. The filters that start, refine and judge the fit use it too.
        tolerance: End at the first iteration that raises Q by no more than this, as the paper does.
            With 0, Q is not looked at.
        stop: End early, once no parameter drifts more than Monte Carlo noise explains.
        averaging: Further iterations whose steps shrink as 1/n, which averages the noise away.
        m_step: A closed form in place of the automatic M step. It takes the parameters and the
            `Smoothed` particles, and returns new parameters.
        progress: Whether to show a bar. By default, in a terminal or a notebook.
    """

    refine: bool = True
    _: KW_ONLY
    stop: bool = True
    averaging: int = 0
    m_step: Callable[[PyTree, Smoothed], PyTree] | None = None
    progress: bool | None = None

    def check_data(self, model: Model, records: Records) -> None:
        require_row_first(records, "Particle EM")

    def __post_init__(self) -> None:
        for name, least in {"particles": 2, "iterations": 1, "averaging": 0}.items():
            object.__setattr__(self, name, require_count(name, getattr(self, name), least))
        limits.require_at_most("iterations", self.iterations + self.averaging, limits.ITERATIONS)
        require_choice("smoother", self.smoother, SMOOTHERS)
        require_choice("resampling", self.resampling, SCHEMES)
        require_proposal(self.proposal)
        if not (isinstance(self.tolerance, int | float) and self.tolerance >= 0):
            raise InputError(f"tolerance must be a number of at least 0, not {self.tolerance!r}.")
        require_flag("refine", self.refine)
        require_flag("stop", self.stop)
        if not (self.m_step is None or callable(self.m_step)):
            raise InputError(f"m_step must be a function, not {self.m_step!r}.")

    @contextmanager
    def running(self, traced: bool) -> Iterator[Method]:
        shown = not traced and (progress.is_watched() if self.progress is None else self.progress)
        with progress.bar("EM", self.iterations + self.averaging, 0, shown) as advance:
            _bars.append(advance)
            try:
                yield replace(self, progress=shown)
                if shown:
                    jax.effects_barrier()
            finally:
                _bars.remove(advance)

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        model = require_nonlinear(model, "ParticleEM")
        if key is None:
            raise InputError(
                "Particle EM is random, so it needs a key: pass key=jax.random.key(0)."
            )
        require_particles(self.particles, records, 12, self.smoother == "exact")
        keys = draws.split(draws.handed_down(key), 4)
        stuck = _is_fixed_point(model, records, keys[0])
        report = (lambda: _bars[-1](BLOCK) if _bars else None) if self.progress else None
        settings = {"stop": self.stop, "averaging": self.averaging, "m_step": self.m_step}
        start = start_and_bounds(model)[0]
        if self.refine:
            inflated = inflated_start(model, records, keys[0], self.particles, self.proposal)
            start = jnp.where(stuck, start, inflated)
        run = self.run(
            model,
            records,
            keys[1],
            start=start,
            usable=~stuck,
            report=report,
            **settings,  # type: ignore[arg-type]
        )
        finish = jax.jit(partial(self._finish, model, records, run, keys[2]))
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(finish))._replace(x=run.path[0])
        found = lax.cond(
            stuck, lambda: blank._replace(loglik=blank.loglik - jnp.inf), usual(finish)
        )

        status = jnp.where(found.error > _NOISIEST, Status.TOO_NOISY, found.status)
        status = jnp.where(jnp.all(jnp.isfinite(run.information)), status, Status.NON_FINITE_START)
        status = jnp.where(jnp.isfinite(found.loglik), status, Status.NO_PARTICLE)
        status = jnp.where(stuck, Status.NO_DENSITY, status)
        failed = stuck | ~jnp.isfinite(found.loglik)
        covariance = jnp.where(failed, jnp.nan, found.uncertainty.covariance)
        done = jnp.arange(len(run.losses)) >= run.iterations
        room = start_and_bounds(model)[1].nearest(found.x)[0]
        near_bound = jnp.any(~found.on_bound & (room**2 < 4 * jnp.diagonal(covariance)))
        history = EMHistory(
            run.iterations,
            jnp.where(done, run.losses[jnp.maximum(run.iterations - 1, 0)], run.losses),
            jnp.where(done[:, None], run.path[run.iterations][None], run.path),
            found.refinement,
            found.error,
            near_bound & (found.refinement != Refinement.LINEARISED.value),
            jax.random.key_data(draws.typed(keys[3])),
        )
        return make_fit(
            model,
            self,
            records,
            estimates=found.x,
            uncertainty=found.uncertainty._replace(covariance=covariance),
            loglik=found.loglik,
            history=history,
            status_code=status,
            on_bound=found.on_bound,
            distance=jnp.where(failed, jnp.inf, found.distance),
        )

    def _finish(self, model: NonlinearBase, records: Records, run: Run, key: Key) -> _Estimate:
        x, keys = run.path[run.iterations], draws.split(key, 4)
        particles = _MORE_PARTICLES * self.particles

        @jax.jit
        def loglik(x: Vector, key: Key) -> Array:
            return particle_loglik(
                model, model.space.tree(x), records, key, particles, self.proposal
            )

        def by_particles() -> _Estimate:
            return self._by_particles(model, run, loglik, keys[0])

        if not (self.refine and model.traits(records).additive):
            return by_particles()
        # EM settles on one branch for good as the noise shrinks. Earlier iterates try others.
        shares = _EARLIER if len(x) <= surface.MOST_PARAMETERS else _EARLIER[:1]
        starts = run.path[(run.iterations * shares).astype(int)]
        minima = linearised.candidates(model, records, starts, keys[2], particles, self.proposal)
        scores = _judged(loglik, minima.x, keys[3])[0]
        scores = jnp.where(jnp.isfinite(minima.value), scores, -jnp.inf)
        found = jax.tree.map(lambda stacked: stacked[jnp.argmax(scores)], minima)
        best = assess_minimum(model, found)
        (before, after), errors = _judged(loglik, jnp.stack([x, best.estimates]), keys[1])
        margin = 2 * jnp.linalg.norm(errors)
        # A blunt check shows little, unless the linearised likelihood agrees with the particles'.
        agrees = (margin < _HARMLESS) | (jnp.abs(found.value + after) < 3 * errors[1])
        kept = (after > before + margin) | (agrees & (after > before - margin))
        kept &= jnp.isfinite(found.value)
        refinement = jnp.array(Refinement.LINEARISED.value)
        refined = _Estimate(*best[:4], found.distance, refinement, after, errors[1])
        return lax.cond(kept, lambda: refined, by_particles)

    def _by_particles(
        self, model: NonlinearBase, run: Run, loglik: Callable[..., Array], key: Key
    ) -> _Estimate:
        """EM's estimate or a better one, with errors from the particle likelihood around it."""
        x, bounds = run.path[run.iterations], start_and_bounds(model)[1]
        nowhere = jnp.zeros(len(x), bool)
        bound_key, probe_key, key = draws.split(key, 3)
        if len(x) > surface.MOST_PARAMETERS:
            known = assess(run.information, jnp.zeros_like(x), nowhere)
            known = known._replace(covariance=known.covariance * jnp.nan)
            status = jnp.where(known.undetermined.any(), Status.INSEPARABLE, Status.CONVERGED)
            settled = run.stationary_checks > 0
            if run.small_gain is not None:
                settled |= run.small_gain
            status = jnp.where(settled, status, Status.EM_UNFINISHED)
            (value,), (error,) = _judged(loglik, x[None], key)
            return _Estimate(x, known, status, nowhere, jnp.zeros(()), jnp.array(0), value, error)

        # EM only crawls towards a bound, so try each parameter on its nearer one.
        nearer = jnp.where(bounds.nearest(x)[1] > 0, *bounds)
        moved = jnp.eye(len(x), dtype=bool) & jnp.isfinite(nearer)[None]
        tried = jnp.where(moved, nearer[None], x[None])
        values, errors = _judged(loglik, jnp.vstack([x, tried]), bound_key)
        held = jnp.isfinite(nearer) & (values[1:] > values[0] - _HARMLESS / 2)
        held &= bounds.nearest(x)[0] < _CRAWLING * jnp.abs(run.path[0] - nearer) + (x == nearer)
        centre = jnp.where(held & self.refine, nearer, x)

        found = surface.explore(
            loglik, centre, held, bounds, run.information, probe_key, self.refine
        )
        value, error, kept = values[0], errors[0], jnp.array(False)
        if self.refine:
            (after,), (spread,) = _judged(loglik, found.x[None], key)
            kept = after > value - _HARMLESS - 2 * jnp.hypot(error, spread)
            x, value, error = choose(kept, (found.x, after, spread), (x, value, error))
        known = assess(found.information, jnp.zeros_like(x), held)
        # Noise alone can reject a refinement. EM's own estimate then stands, if it is as near.
        apart = jnp.sqrt(jnp.abs((x - found.x) @ found.information @ (x - found.x)))
        found = found._replace(distance=jnp.maximum(found.distance, apart))
        far = ~(found.distance <= _NEAR + found.error * np.sqrt(len(x)))
        noisy = ~(found.error < _VAGUEST_CURVATURE) | (self.refine & ~kept & far)
        status = jnp.where(known.undetermined.any(), Status.INSEPARABLE, Status.CONVERGED)
        status = jnp.where(far | (held.any() & ~kept), Status.EM_UNFINISHED, status)
        status = jnp.where(noisy, Status.TOO_NOISY, status)
        known = known._replace(covariance=jnp.where(noisy, jnp.nan, known.covariance))
        refinement = kept * Refinement.SURFACE.value
        distance = jnp.where(noisy, jnp.inf, found.distance)
        return _Estimate(x, known, status, held & kept, distance, refinement, value, error)


def _judged(
    loglik: Callable[..., Array], points: Float[Array, "points k"], key: Key
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """Each point's log-likelihood from several filters, and its Monte Carlo standard error."""
    repeated = jnp.repeat(points, _REPLICATES, axis=0)
    values = lax.map(lambda given: loglik(*given), (repeated, draws.split(key, len(repeated))))
    values = values.reshape(len(points), _REPLICATES)
    # The likelihood is unbiased and its logarithm is not, so average before taking it.
    mean = jax.nn.logsumexp(values, axis=1) - np.log(_REPLICATES)
    error = jnp.std(jnp.exp(values - mean[:, None]), axis=1, ddof=1) / np.sqrt(_REPLICATES)
    # That error cannot exceed 1, however far one filter is above the others.
    clipped = jnp.maximum(values, mean[:, None] - 1e3)
    spread = jnp.std(clipped, axis=1, ddof=1) / np.sqrt(_REPLICATES)
    return mean, jnp.nan_to_num(jnp.where(error < 0.5, error, jnp.maximum(error, spread)))


def _is_fixed_point(model: NonlinearBase, records: Records, key: Key) -> Bool[Array, ""]:
    """Whether a state has no noise, or a first state without variance depends on a parameter."""
    start = start_and_bounds(model)[0]
    stuck = jnp.any(jnp.concatenate(model.map_systems(lacks_density, model.params, records, key)))
    first = model.system_at(start).initial()
    if not isinstance(first, Normal):
        return stuck
    slopes = jax.jacfwd(lambda x: model.system_at(x).initial())(start)
    spread = slopes.spread.reshape(len(first.mean), -1)
    moves = jnp.any(slopes.mean != 0, axis=1) | jnp.any(spread != 0, axis=1)
    return stuck | jnp.any(moves & (first.decorrelated(None)[1] == 0))
