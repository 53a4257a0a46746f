"""Estimators of nonlinear models that need no particles."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.history import History
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.model.distributions import as_normal, fisher_coordinates, log_density
from jaxid.model.interface import Model
from jaxid.model.readings import sensitivity_of
from jaxid.nonlinear import kalman
from jaxid.nonlinear.base import NonlinearBase, innovations, kalman_loglik, require_nonlinear
from jaxid.nonlinear.system import Row, System
from jaxid.numerics.information import (
    Residuals,
    Sensitivity,
    gaussian_sensitivity,
    total,
)
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.objective import Objective


@storable
@dataclass(frozen=True)
class ExtendedKalman(MaximumLikelihood):
    """Maximise the extended Kalman filter's likelihood of a Gaussian `NonlinearModel`.

    It is biased unless the model is nearly linear over the uncertainty of the state. The
    arguments are those of `MaximumLikelihood`.
    """

    approximation: ClassVar = staticmethod(kalman.extended)

    def objective(self, model: Model, records: Records) -> Objective:
        model = require_nonlinear(model, type(self).__name__)
        loss = Partial(self._loss, model, records)
        return Objective(loss, Partial(self._sensitivity, model, records), records.n_obs)

    def _loss(self, model: NonlinearBase, records: Records, free: Vector) -> Float[Array, ""]:
        return -kalman_loglik(model, model.space.tree(free), records, self.approximation)

    def _sensitivity(self, model: NonlinearBase, records: Records, free: Vector) -> Sensitivity:
        def residuals(free: Vector) -> list[Residuals]:
            return innovations(model, model.space.tree(free), records, self.approximation)

        return gaussian_sensitivity(residuals, free)


@storable
@dataclass(frozen=True)
class UnscentedKalman(ExtendedKalman):
    """Like `ExtendedKalman`, with sigma points in place of derivatives in the state."""

    approximation: ClassVar = staticmethod(kalman.unscented)


@storable
class NoiselessHistory(History):
    """The course of output error.

    Attributes:
        ignored: Whether the model's states have noise, which the fit left out.
    """

    ignored: Bool[Array, ""]

    def remark(self) -> str:
        if not self.ignored:
            return ""
        return (
            "Output error left out the noise of the states, but predictions and samples include "
            "it, and so vary too much. Give the states a variance of 0."
        )


@storable
@dataclass(frozen=True)
class OutputError(MaximumLikelihood):
    """Maximise the likelihood of a `NonlinearModel` whose state follows its means, without noise.

    The observation may have any distribution. The arguments are those of `MaximumLikelihood`.
    """

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        known = require_nonlinear(model, "OutputError")
        fit = super().estimate(model, records, key)

        def is_noisy(system: System, rows: Row, _: None) -> Array:
            start, row = as_normal(system.initial()), jax.tree.map(lambda leaf: leaf[0], rows)
            return jnp.any(start.var + as_normal(system.transition(start.mean, row)).var > 0)

        ignored = jnp.any(jnp.concatenate(known.map_systems(is_noisy, fit.params, records)))
        history = NoiselessHistory(fit.history.iterations, fit.history.padded, ignored)
        return replaced(fit, history=history)

    def objective(self, model: Model, records: Records) -> Objective:
        model = require_nonlinear(model, "OutputError")
        loss = Partial(_noiseless_loss, model, records)
        return Objective(loss, Partial(_noiseless_sensitivity, model, records), records.n_obs)

    def _output_errors(
        self, model: Model, free: Vector, records: Records
    ) -> list[Residuals] | None:
        def of_record(system: System, rows: Row, _: None) -> Residuals:
            def of_row(x: Array, row: Row) -> Residuals:
                reading = as_normal(system.observation(x, row))
                return Residuals(reading.mean - row.y, reading.cov, row.observed)

            return jax.vmap(of_row)(kalman.noiseless_path(system, rows), rows)

        known = require_nonlinear(model, "OutputError")
        if not known.traits(records).moments:
            return None
        return known.map_systems(of_record, model.space.tree(free), records)


def _noiseless_terms(
    model: NonlinearBase, records: Records, free: Vector
) -> list[tuple[Array, Array]]:
    """Each row's −log density, and coordinates of its distribution with unit information."""

    def of_record(system: System, rows: Row, _: None) -> tuple[Array, Array]:
        def of_row(x: Array, row: Row) -> tuple[Array, Array]:
            given = system.observation(x, row), row.y, row.observed
            return -log_density(*given), fisher_coordinates(*given)

        return jax.vmap(of_row)(kalman.noiseless_path(system, rows), rows)

    return model.map_systems(of_record, model.space.tree(free), records)


def _noiseless_loss(model: NonlinearBase, records: Records, free: Vector) -> Float[Array, ""]:
    return total([losses for losses, _ in _noiseless_terms(model, records, free)])


def _noiseless_sensitivity(model: NonlinearBase, records: Records, free: Vector) -> Sensitivity:
    terms = partial(_noiseless_terms, model, records)
    columns = lax.map(lambda d: jax.jvp(terms, (free,), (d,))[1], jnp.eye(len(free)))
    return sensitivity_of(columns)
