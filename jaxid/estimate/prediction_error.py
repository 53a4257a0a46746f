"""Estimation by prediction errors at any horizons."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.stored import storable
from jaxid.data.records import DataLike, Records, as_records
from jaxid.estimate import criteria
from jaxid.estimate.long_run import long_run_covariance
from jaxid.estimate.minimiser import Minimiser
from jaxid.model.interface import Model
from jaxid.model.transient import is_none
from jaxid.numerics.information import (
    Residuals,
    Sensitivity,
    gaussian_loglik,
    gaussian_sensitivity,
    total,
)
from jaxid.numerics.small import outer
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.objective import Minimum, Objective

_NAMED = {"likelihood": criteria.Likelihood(), "determinant": criteria.Determinant()}


@storable
@dataclass(frozen=True, init=False)
class PredictionError(Minimiser):
    """Minimise a loss of the prediction errors. Standard errors allow for their correlation.

    Args:
        horizon: How many rows ahead to predict; a pair (p1, p2) for the mean loss over that
            range; or None for pure simulation error.
        criterion: "likelihood" for V2, the mean of −log of each error's density; "determinant"
            for V1, det(Σ v vᵀ) / N; or a smooth function of one row's y − ŷ, `(ny,)`, that is
            least at 0, whose mean is the loss.
        **search: `optimizer`, `starts`, `max_iterations` and `tolerance`, as for
            `MaximumLikelihood`.
    """

    horizon: tuple[int, int] | None = (1, 1)
    criterion: str | Callable[[Array], Array] = "likelihood"

    def __init__(
        self,
        horizon: int | tuple[int, int] | None = 1,
        criterion: str | Callable[[Array], Array] = "likelihood",
        **search: Any,
    ) -> None:
        if not callable(criterion):
            require_choice("criterion", criterion, _NAMED)
        for name in search:
            require_choice(
                "An option", name, ("optimizer", "starts", "max_iterations", "tolerance")
            )
        object.__setattr__(self, "horizon", _horizons(horizon))
        object.__setattr__(self, "criterion", criterion)
        Minimiser.__init__(self, covariance="sandwich", **search)

    def loss(self, model: Model, params: PyTree, data: DataLike) -> Float[Array, ""]:
        """The value of the criterion."""
        records = as_records(data)
        self.check_data(model, records)
        return model.evaluate(_loss, params, records, method=self)

    def check_data(self, model: Model, records: Records) -> None:
        last, rows = (self.horizon or (1, 1))[1], max(len(stack.data) for stack in records.stacks)
        if last > rows:
            raise InputError(f"A horizon of {last} needs as many rows, but the data have {rows}.")

    @property
    def _criterion(self) -> criteria.Criterion:
        return (
            criteria.Custom(self.criterion) if callable(self.criterion) else _NAMED[self.criterion]
        )

    def _counts(self, records: Records) -> tuple[Array, int]:
        """The numbers of origins and of horizons. Every horizon uses the same origins."""
        first, last = self.horizon or (1, 1)
        origins = (jnp.sum(jnp.maximum(stack.length - last + 1, 0)) for stack in records.stacks)
        return sum(origins, jnp.array(0)), last - first + 1

    @property
    def _simulates(self) -> bool:
        return self.horizon is None

    def _residuals_at(self, model: Model, free: Vector, records: Records) -> list[Residuals]:
        return self._errors(model, model.space.tree(free), records)

    def _errors(self, model: Model, params: PyTree, records: Records) -> list[Residuals]:
        scored = partial(self._scored, model, params)
        count = model._estimated_states(records, self._simulates)
        if is_none(count):
            return scored(records)
        removed = partial(self._without_transients, scored, model)
        return lax.cond(count > 0, removed, scored, records)

    def _scored(self, model: Model, params: PyTree, records: Records) -> list[Residuals]:
        """The errors from the origins that every horizon has."""
        (first, last), kept = self.horizon or (1, 1), []
        parts = model.prediction_errors(params, records, self.horizon)
        for part, stack in zip(parts, records.stacks, strict=True):
            horizons, rows = part.value.shape[1:3]
            origin = jnp.arange(rows)[None] - jnp.arange(first - 1, first - 1 + horizons)[:, None]
            latest = jnp.reshape(stack.length, (-1, 1, 1)) - last
            observed = part.observed & ((origin[None] >= 0) & (origin[None] <= latest))[..., None]
            kept.append(Residuals(jnp.where(observed, part.value, 0), part.covariance, observed))
        return kept

    def objective(self, model: Model, records: Records) -> Objective:
        if model.redundancy and self.criterion != "likelihood":
            raise InputError(
                'A black-box model estimates its noise, so it needs criterion="likelihood".'
            )
        loss = Partial(self._scaled_loss, model, records)
        sensitivity = Partial(self._sensitivity, model, records)
        return Objective(loss, sensitivity, records.n_obs, model.redundancy)

    def _scaled_loss(self, model: Model, records: Records, free: Vector) -> Float[Array, ""]:
        origins, horizons = self._counts(records)
        errors = self._residuals_at(model, free, records)
        return self._criterion.scaled(errors, origins * horizons) / horizons

    def _sensitivity(self, model: Model, records: Records, free: Vector) -> Sensitivity:
        origins, horizons = self._counts(records)

        def equivalent(free: Vector) -> list[Residuals]:
            errors = self._residuals_at(model, free, records)
            return self._criterion.equivalent(errors, origins * horizons)

        def variability(slopes: Float[Array, "k records horizons rows"]) -> Float[Array, "k k"]:
            memory = (self.horizon or (1, 1))[1] - 1
            return long_run_covariance(jnp.mean(slopes, axis=2), memory)

        gradient, information, covariance = gaussian_sensitivity(equivalent, free, variability)
        return Sensitivity(gradient / horizons, information / horizons, covariance)

    def likelihood(self, model: Model, records: Records, found: Minimum) -> tuple[Array, int]:
        """The likelihood of the one-step errors, so that fits at all horizons compare.

        Only V2 estimates their covariance. The other criteria take it from the errors.
        """
        params, ny = model.space.tree(found.x), records.channels[0]
        if self.criterion == "likelihood":
            return model.loglik(params, records), 0
        errors = PredictionError()._errors(model, params, records)
        counts = total([error.observed for error in errors], keep=1)
        covariance = criteria.scatter_matrix(errors) / jnp.sqrt(
            jnp.maximum(outer(counts, counts), 1)
        )
        loglik = gaussian_loglik([criteria.with_covariance(e, covariance) for e in errors])
        return loglik, ny * (ny + 1) // 2


def _horizons(horizon: Any) -> tuple[int, int] | None:
    if horizon is None or horizon in ("simulation", math.inf):
        return None
    ends = horizon if isinstance(horizon, list | tuple) else (horizon, horizon)
    if len(ends) != 2:
        raise InputError(f"horizon must be a number, a pair (p1, p2) or None, not {horizon!r}.")
    first = require_count("horizon", ends[0])
    return first, require_count("The last horizon", ends[1], first)


def _loss(model: Model, params: PyTree, records: Records, method: PredictionError) -> Array:
    counts = method._counts(records)
    return method._criterion.value(method._errors(model, params, records), *counts)
