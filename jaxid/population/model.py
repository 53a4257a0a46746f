"""The population model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxid.data.measurements import Data
from jaxid.data.overloads import by_record
from jaxid.data.records import DataLike
from jaxid.estimate.result import Fit
from jaxid.extend import (
    Check,
    InputError,
    Method,
    Model,
    ParameterSpace,
    Prediction,
    Records,
    Sensitivity,
    Status,
    is_traced,
    require_count,
    require_key,
    storable,
    with_samples,
)
from jaxid.model.params import Param
from jaxid.optimise.coordinates import Vector
from jaxid.population import likelihood, predictions
from jaxid.population.base import PopulationBase
from jaxid.population.checks import population_checks
from jaxid.population.effects import STRONGEST, pair_names
from jaxid.population.laplace import Laplace
from jaxid.population.subjects import Subjects


@storable
class Population(PopulationBase):
    """Mixed effects: every record is a subject, whose parameters vary around typical values.

    A parameter without bounds varies normally, one with one bound log-normally in its distance
    from that, and one with two logit-normally. The parameters are a dict of "typical", which is the
    individual model's at the median, and "spread"; and of any "correlation" and "effects". A
    Gaussian regression on data without `sigma` adds "sigma", its noise.

    Args:
        individual_model: Of one subject, with the typical values to start from.
        spread: The parameters that vary, by name, with starting standard deviations or `Param`s.
        correlated: Whether their random effects are; or the names of those that are.
        effects: Starting values for the covariates' effects. Without a function they are by
            parameter and term, as in `{"CL": {"log(WT/70)": 0.75, "sex=female": 0}}`, and add to
            the random effect.
        covariates: `covariates(p, effects, c)` gives the typical parameters of a subject whose
            covariates are `c`. Compare a text as in `c["sex"] == "female"`.
    """

    def __init__(
        self,
        individual_model: Model,
        spread: Mapping[str, Any],
        correlated: bool | Sequence[str] = False,
        *,
        effects: PyTree = None,
        covariates: Callable[..., PyTree] | None = None,
    ) -> None:
        _require_individual(individual_model)
        if not (isinstance(spread, Mapping) and spread):
            raise InputError(
                f'spread names the parameters that vary, as {{"CL": 0.3}} does, not {spread!r}.'
            )
        if not (covariates is None or callable(covariates)):
            raise InputError(
                "covariates is a function of (p, effects, c). For the usual forms leave it out, "
                'and give effects={"CL": {"log(WT/70)": 0.75}}.'
            )
        self.individual, self.covariates, self.varying = individual_model, covariates, tuple(spread)
        self._require_room(self._places(self.varying))
        params = {
            "typical": individual_model.space.marked(),
            "spread": {name: _deviation(name, given) for name, given in spread.items()},
        }
        if pairs := pair_names(_correlated(correlated, self.varying)):
            params["correlation"] = dict.fromkeys(pairs, Param(0.0, -STRONGEST, STRONGEST))
        if effects is not None:
            params["effects"] = effects if covariates else self._by_term(effects)
        self.space = ParameterSpace(params)

    def _require_room(self, places: Sequence[int]) -> None:
        space = self.individual.space
        for i in () if is_traced(space) else places:
            if np.asarray(space.start)[i] in (
                np.asarray(space.lower)[i],
                np.asarray(space.upper)[i],
            ):
                raise InputError(
                    f"{space.layout.names[i]} starts on its bound, from which no effect can move "
                    "it. Start it inside."
                )

    def _by_term(self, effects: Any) -> dict[str, dict[str, Any]]:
        by_name = isinstance(effects, Mapping)
        if not (by_name and all(isinstance(terms, Mapping) for terms in effects.values())):
            raise InputError(
                "Without a covariates function, effects are by parameter and term, as in "
                f'{{"CL": {{"log(WT/70)": 0.75}}}}, not {effects!r}.'
            )
        self._require_room(self._places(effects))
        return {name: dict(terms) for name, terms in effects.items()}

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """By Laplace's approximation; or for a fit's own model, at the nodes of its method."""
        return self.evaluate(_loglik, params, self.records(data))

    def _record_logliks(self, params: PyTree, records: Records) -> Float[Array, " records"]:
        return likelihood.logliks(self, params, self.records(records))

    def sensitivity(self, free: Vector, records: Records) -> Sensitivity:
        """The exact gradient, with the information of the model linearised in its effects."""
        return likelihood.sensitivity(self, free, self.records(records))

    @by_record
    def simulate(self, params: PyTree, data: DataLike) -> Prediction | list[Prediction]:
        """The population's `Prediction`, `(rows, ny)`: of a typical subject with these covariates.

        Its variance includes the spread among subjects, to first order.
        """
        return self.by_row(predictions.of_population, params, data)

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, horizon: int = 1
    ) -> Prediction | list[Prediction]:
        """The individual `Prediction`, `(rows, ny)`: at the mode from all the subject's data.

        Its variance includes the uncertainty of that mode, to first order.
        """
        horizon = require_count("horizon", horizon)
        return self.by_row(predictions.of_individuals, params, data, horizon=horizon)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` of new subjects, with the same times, doses and covariates."""
        return with_samples(data, self.by_row(predictions.samples, params, data, require_key(key)))

    def default_method(self) -> Method:
        return Laplace()

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        return population_checks(fit, records)

    @property
    def _has_residual_tests(self) -> bool:
        return False

    def _expected(self, params: PyTree, records: Records, simulation: bool) -> list[Prediction]:
        found = predictions.typical(self, params, self.records(records))
        return [Prediction(mean, var) for mean, var, _ in found]

    def _diagnosed(self, params: PyTree, records: Records, status: Array) -> Int[Array, ""]:
        found = likelihood.scored(self, self.space._vector(params), self.records(records)).found
        lost = ~found.all() & (status != Status.NON_FINITE_START)
        return jnp.where(lost, Status.MODE_NOT_FOUND.value, status)


def _loglik(model: Population, params: PyTree, subjects: Subjects) -> Float[Array, ""]:
    return likelihood.weighted_sum(subjects, likelihood.logliks(model, params, subjects))


def _require_individual(model: Any) -> None:
    if not isinstance(model, Model) or isinstance(model, Population):
        raise InputError(
            f"Population takes the model of one subject first, not {type(model).__name__}."
        )
    if model.redundancy or not model._takes_bounds:
        raise InputError(
            f"The parameters of a {type(model).__name__} cannot vary among subjects. Write the "
            "model as a jid.LinearModel, jid.ODEModel or jid.Regression."
        )


def _deviation(name: str, given: Any) -> Param:
    param = given if isinstance(given, Param) else Param(given)
    if param.value.shape or not (is_traced(param) or param.value > 0 or param.fixed[0]):
        raise InputError(f"The spread of {name} must start at one number above 0, not {given!r}.")
    return Param(param.value, jnp.maximum(param.lower, 0), param.upper, param.fixed[0])


def _correlated(given: Any, varying: tuple[str, ...]) -> list[str]:
    if isinstance(given, bool | np.bool_):
        return list(varying) if given else []
    if not isinstance(given, list | tuple) or len(set(given)) < 2 or set(given) - set(varying):
        raise InputError(
            f"correlated is True, False, or two or more of {list(varying)}, not {given!r}."
        )
    return [name for name in varying if name in given]
