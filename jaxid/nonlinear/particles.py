"""`particle_filter` and `particle_smoother`: the checks and reports around the algorithms."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import FitWarning, InputError, require_choice
from jaxid.base.status import EXPLANATIONS, Status
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, Records, as_records
from jaxid.estimate.fitting import require_key
from jaxid.nonlinear.base import NonlinearBase, require_nonlinear, require_particles
from jaxid.nonlinear.filtering import COLLAPSED, Filter, Step, moments
from jaxid.nonlinear.proposal import Proposal
from jaxid.nonlinear.smoothing import SMOOTHERS, lacks_density, smooth
from jaxid.nonlinear.system import Row, System


class FilteredParticles(eqx.Module):
    """The result of `particle_filter`.

    Attributes:
        mean: Of each row's state, `(rows, nx)`, given the measurements up to and including it.
        var: Its variance, `(rows, nx)`.
        ess: The effective number of particles, `(rows,)`; 0 for an impossible reading.
        row_loglik: Each row's share of `loglik`, `(rows,)`; 0 for a missing row.
    """

    mean: Float[Array, "rows nx"]
    var: Float[Array, "rows nx"]
    ess: Float[Array, " rows"]
    row_loglik: Float[Array, " rows"]

    @property
    def loglik(self) -> Float[Array, ""]:
        """The logarithm of an unbiased estimate of the likelihood."""
        return jnp.sum(self.row_loglik, axis=-1)

    @property
    def collapse(self) -> Int[Array, ""]:
        """The first impossible row, or else the first that one particle carried, or else −1."""
        impossible = self.ess == 0
        worst = jnp.where(jnp.any(impossible, -1, keepdims=True), impossible, self.ess < COLLAPSED)
        return jnp.where(worst.any(axis=-1), jnp.argmax(worst, axis=-1), -1)

    @property
    def message(self) -> str:
        """Where the filter collapsed and what to do, or nothing."""
        ess = np.asarray(self.ess)
        if (ess == 0).any():
            return (
                f"No particle can explain row {np.argmax(ess == 0)} (from 0), so the "
                "log-likelihood is -inf. Check that reading, and that the model is valid there. "
                "Any proposal must be valid too, with noise wherever the transition has it."
            )
        rows = np.flatnonzero(ess < COLLAPSED)
        if not len(rows):
            return ""
        more = f" and {len(rows) - 1} later ones" if len(rows) > 1 else ""
        return (
            f"The filter collapsed to one particle at row {rows[0]} (from 0){more}. Look for an "
            "outlier there, or use more particles or wider noise."
        )


class SmoothedParticles(eqx.Module):
    """The result of `particle_smoother`: each row's state, given all the measurements.

    Attributes:
        mean: Of the state, `(rows, nx)`.
        var: Its variance, `(rows, nx)`.
        particles: `(rows, particles, nx)`. With "mcmc", `particles[:, i]` is one path.
        weights: Of the particles, `(rows, particles)`; they sum to 1 in each row.
    """

    mean: Float[Array, "rows nx"]
    var: Float[Array, "rows nx"]
    particles: Float[Array, "rows particles nx"]
    weights: Float[Array, "rows particles"]


@overload
def particle_filter(
    model: NonlinearBase,
    params: PyTree,
    data: Data,
    key: PRNGKeyArray,
    particles: int = 1000,
    resampling: str = "systematic",
    threshold: float = 1.0,
    *,
    proposal: Proposal | None = None,
) -> FilteredParticles: ...
@overload
def particle_filter(
    model: NonlinearBase,
    params: PyTree,
    data: Sequence[Data],
    key: PRNGKeyArray,
    particles: int = 1000,
    resampling: str = "systematic",
    threshold: float = 1.0,
    *,
    proposal: Proposal | None = None,
) -> list[FilteredParticles]: ...
def particle_filter(
    model: NonlinearBase,
    params: PyTree,
    data: DataLike,
    key: PRNGKeyArray,
    particles: int = 1000,
    resampling: str = "systematic",
    threshold: float = 1.0,
    *,
    proposal: Proposal | None = None,
) -> FilteredParticles | list[FilteredParticles]:
    """A particle filter's `FilteredParticles`, or a list of them. It warns of a collapse.

    Args:
        model: A nonlinear model.
        params: Its parameter values.
        data: One record, or a list.
        key: A JAX random key.
        particles: Their number.
        resampling: "systematic", "stratified" or "multinomial".
        threshold: Resample when the effective share of particles is below this. 1 is always.
        proposal: A function `(p, x, u, t, ahead)` that gives the distribution to draw the next
            state from, in place of the transition. `ahead` has the next row's `y`, `u`, `t` and
            `variance` (`sigma²`), and the transition's distribution as `prior`.
    """
    model, records = require_nonlinear(model, "particle_filter"), as_records(data)
    model.check_data(records)
    count = require_particles(particles, records, stored=0)
    settings = Filter(count, resampling, threshold, proposal)
    stacks = model.compiled(_filtered, params, records, require_key(key), settings=settings)
    found = records.unstack(stacks, data)
    if not is_traced(found):
        for index, one in enumerate(found if isinstance(found, list) else [found]):
            if one.message:
                place = f"Record {index}: " if isinstance(found, list) else ""
                warnings.warn(place + one.message, FitWarning, stacklevel=2)
    return found


@overload
def particle_smoother(
    model: NonlinearBase,
    params: PyTree,
    data: Data,
    key: PRNGKeyArray,
    particles: int = 1000,
    smoother: str = "mcmc",
    *,
    resampling: str = "systematic",
    proposal: Proposal | None = None,
) -> SmoothedParticles: ...
@overload
def particle_smoother(
    model: NonlinearBase,
    params: PyTree,
    data: Sequence[Data],
    key: PRNGKeyArray,
    particles: int = 1000,
    smoother: str = "mcmc",
    *,
    resampling: str = "systematic",
    proposal: Proposal | None = None,
) -> list[SmoothedParticles]: ...
def particle_smoother(
    model: NonlinearBase,
    params: PyTree,
    data: DataLike,
    key: PRNGKeyArray,
    particles: int = 1000,
    smoother: str = "mcmc",
    *,
    resampling: str = "systematic",
    proposal: Proposal | None = None,
) -> SmoothedParticles | list[SmoothedParticles]:
    """`SmoothedParticles`, or a list of them.

    "mcmc" samples paths backward in O(particles) a row. "exact" reweights the filter's particles
    in O(particles²). The other arguments are those of `particle_filter`.
    """
    model, records = require_nonlinear(model, "particle_smoother"), as_records(data)
    model.check_data(records)
    require_choice("smoother", smoother, SMOOTHERS)
    count = require_particles(particles, records, stored=8, pairs=smoother == "exact")
    options = {"forward": Filter(count, resampling, proposal=proposal), "smoother": smoother}
    stacks = model.compiled(_smoothed, params, records, require_key(key), **options)
    found, noiseless, impossible = zip(*stacks, strict=True)
    if not is_traced(stacks):
        if any(map(np.any, noiseless)):
            raise InputError(EXPLANATIONS[Status.NO_DENSITY])
        if any(map(np.any, impossible)):
            raise InputError("No particle can explain some row. jid.particle_filter names it.")
    return records.unstack(found, data)


def _filtered(
    model: NonlinearBase, params: PyTree, records: Records, key: PRNGKeyArray, settings: Filter
) -> list[FilteredParticles]:
    def keep(step: Step) -> FilteredParticles:
        return FilteredParticles(*moments(step.x, step.weights), step.ess, step.loglik)

    return model.map_systems(partial(settings.run, keep=keep), params, records, key)


def _smoothed(
    model: NonlinearBase,
    params: PyTree,
    records: Records,
    key: PRNGKeyArray,
    forward: Filter,
    smoother: str,
) -> list[Any]:
    settings = forward.particles, smoother, forward.resampling, forward.proposal

    def of_record(system: System, rows: Row, key: PRNGKeyArray) -> Any:
        smoothed, loglik = smooth(system, rows, key, *settings)
        found = SmoothedParticles(*moments(smoothed.x, smoothed.weights), *smoothed[1:3])
        noiseless, impossible = lacks_density(system, rows, key), ~jnp.isfinite(loglik)
        found = jax.tree.map(lambda x: jnp.where(noiseless | impossible, jnp.nan, x), found)
        return found, noiseless, impossible

    return model.map_systems(of_record, params, records, key)
