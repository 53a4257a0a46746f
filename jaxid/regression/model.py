"""The regression model."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.digits import with_error
from jaxid.base.errors import InputError, plural, require_choice
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.measurements import Data
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Record, Records, with_samples
from jaxid.estimate.fitting import require_key
from jaxid.estimate.result import Fit
from jaxid.model.description import Check
from jaxid.model.interface import Method
from jaxid.model.params import ParameterSpace
from jaxid.model.storage import Storage
from jaxid.numerics import random_numbers
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import matvec
from jaxid.optimise.coordinates import Vector
from jaxid.regression.base import FAMILIES, RegressionBase
from jaxid.regression.cases import Cases, Columns
from jaxid.regression.derivatives import information, linearise
from jaxid.regression.goodness import goodness_of_fit
from jaxid.regression.groups import Groups
from jaxid.regression.negative_binomial import best_alpha
from jaxid.regression.scoring import Scoring


@storable
class Regression(RegressionBase):
    """Independent measurements whose mean is any differentiable function of their inputs.

    Args:
        mean: `mean(p, x)` gives each row's expected output, `(rows,)`. `x` maps the names of
            the inputs to their columns; a group column holds the number of each row's level.
        params: Starting values: any pytree of numbers, arrays and `Param`s.
        family: "poisson" for counts, or "negative_binomial" for those whose variance is
            mean + mean² / size. "binomial" for successes, and `mean` is then their probability.
            "gaussian" has the data's `sigma`, or else one variance.
        exposure: An input that multiplies the mean, such as a concentration or a time at risk.
        replicates: An input that says how many replicates each output is the mean of.
        separate: Parameters with a value for each level of a group column, or of several:
            `{"scale": "experiment"}`. They become dicts by level; `mean` sees them as columns.
        variance: The Gaussian noise that `sample` and `simulate` use without a `sigma`. A fit
            ignores it, and leaves its own estimate in `fit.model.variance`.
        trials: The input that holds each binomial count's total. Without it a row is one trial.
        size: As `variance`, for negative binomial counts. The estimate is `fit.model.size`.
    """

    code: ClassVar[tuple[str, ...]] = ("function",)
    settings: ClassVar[tuple[str, ...]] = ("family", "exposure", "replicates", "trials")

    def __init__(
        self,
        mean: Callable[[PyTree, Columns], ArrayLike],
        params: PyTree,
        family: str = "poisson",
        *,
        exposure: str | None = None,
        replicates: str | None = None,
        separate: Mapping[str, str | Sequence[str]] | None = None,
        variance: ArrayLike | None = None,
        trials: str | None = None,
        size: ArrayLike | None = None,
    ) -> None:
        if not callable(mean):
            raise InputError(
                f"Regression takes a function mean(p, x) first, not {type(mean).__name__}."
            )
        require_choice("family", family, FAMILIES)
        if variance is not None and (
            family != "gaussian" or not (is_traced(variance) or np.asarray(variance) >= 0)
        ):
            raise InputError('variance must be at least 0, and needs family="gaussian".')
        if size is not None and (
            family != "negative_binomial" or not (is_traced(size) or np.asarray(size) > 0)
        ):
            raise InputError('size must be above 0, and needs family="negative_binomial".')
        if trials is not None and (family != "binomial" or not isinstance(trials, str)):
            raise InputError('trials names the column of the totals, and needs family="binomial".')
        if family == "binomial" and (exposure or replicates):
            raise InputError(
                f"{'exposure' if exposure else 'replicates'} does not apply to binomial counts. "
                "Name the column of their totals as trials."
            )
        if family == "negative_binomial":
            self.size = jnp.asarray(np.nan if size is None else size, float)
        self.function, self.space, self.family = mean, ParameterSpace(params), family
        self.variance = jnp.asarray(np.nan if variance is None else variance, float)
        self.exposure, self.replicates, self.trials = exposure, replicates, trials
        self.groups = Groups.of(separate, params)
        self.inputs, self.levels, self.numbering = (), (), ()

    def like(self, stored: Storage) -> Self:
        groups = getattr(stored, "groups", self.groups)
        if not groups.separate or groups.separate != self.groups.separate or self.groups.cells:
            return self
        return replaced(self, space=groups.expanded(self.space))

    def arranged(self, params: PyTree) -> PyTree:
        if self.groups.separate and isinstance(params, dict):
            return self.groups.spread(params)
        return params

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood. An unknown variance is at its best value, RSS / N, as is a size."""
        records = self.records(data)
        self.shaped_for(records).check_values(records)
        return self.evaluate(_loglik, params, records)

    def _record_logliks(self, params: PyTree, records: Records) -> Float[Array, " records"]:
        """An unknown variance or size is the best for all the records together."""
        cases = self.cases(records)
        means, variance = self.observed_means(params, cases), None
        alpha = self._settled(cases, means).alpha
        if self.estimates_variance(cases):
            squares = jnp.sum(cases.n * (cases.y - means) ** 2)
            variance = jnp.maximum(squares / records.n_obs, jnp.finfo(float).tiny)
        stacks = zip(records.stacks, records.members, strict=True)
        owner = np.concatenate([np.repeat(members, len(s.data)) for s, members in stacks])

        def own(index: Array) -> Float[Array, ""]:
            y, n = (jnp.where(owner == index, column, 0) for column in (cases.y, cases.n))
            known = cases.variance if variance is None else variance / jnp.maximum(n, 1)
            return self.loglik_of(jnp.where(n > 0, means, 1), Cases(y, n, cases.u, known, alpha))

        return jax.lax.map(own, jnp.arange(records.count))

    @by_record
    def simulate(self, params: PyTree, data: DataLike) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, 1)`. An unknown variance or size comes from these data."""
        return self.by_row(_simulate, params, data)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` at the same inputs."""
        bare = any(stack.data.sigma is None for stack in self.records(data).stacks)
        unknown = self.family == "gaussian" and bare
        if unknown and not is_traced(self.variance) and np.isnan(self.variance):
            raise InputError(
                "The noise is unknown. Give the data a sigma or a Regression a variance, or sample "
                "from a fit."
            )
        if self.size is not None and not is_traced(self.size) and np.isnan(self.size):
            raise InputError("The size is unknown. Give the Regression one, or sample from a fit.")
        return with_samples(data, self.by_row(_sample, params, data, require_key(key)))

    def default_method(self) -> Method:
        return Scoring()

    def sensitivity(self, free: Vector, records: Records) -> Sensitivity:
        cases = self.cases(records)
        means, slopes = linearise(lambda x: self.observed_means(self.space.tree(x), cases), free)
        loss, slope, weight = self.criterion(cases)(means)
        unit = 2 * jnp.sum(loss) / records.n_obs if self.estimates_variance(cases) else 1
        matrices = information(slopes, weight / unit), information(slopes, (slope / unit) ** 2)
        return Sensitivity(matvec(slopes, slope / unit), *matrices)

    def check_data(self, records: Records) -> None:
        self.check_values(records)
        if is_traced(records) or records.channels[0] != 1:
            return
        rows = [
            np.asarray(s.data.u)[~np.isnan(np.asarray(s.data.y)[..., 0])] for s in records.stacks
        ]
        u, k = np.vstack(rows), len(self.space.names)
        kept = [i for i in range(u.shape[1]) if i != self._repeats]
        varied = any(len(np.unique(u[:, i])) >= k for i in kept)  # which is far quicker to see
        count = k if varied else len(np.unique(u[:, kept], axis=0))
        if 0 < count < k:
            raise InputError(
                f"The model has {plural(k, 'free parameter')}, but the data have only "
                f"{plural(count, 'distinct condition')}. Fix some, or use a simpler curve."
            )
        if len(u) == k and self.family == "gaussian" and records.stacks[0].data.sigma is None:
            raise InputError(
                f"{k} parameters leave none of {k} rows to estimate the variance. Give a sigma."
            )

    def equation(self, fit: Fit) -> list[str]:
        if self.size is None:
            return []
        law = "variance = mean + mean² / size"
        if (error := getattr(fit.history, "size_error", None)) is None:
            return [f"{law}. Only jid.Scoring reports the size, and counts it in the AIC and BIC."]
        size = with_error(float(self.size), error if np.isfinite(error) else np.nan)
        return [f"{law}, where size = {size}"]

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        return goodness_of_fit(fit, records).checks()


def _loglik(model: Regression, params: PyTree, records: Records) -> Float[Array, ""]:
    cases = model.cases(records)
    return model.loglik_of(model.observed_means(params, cases), cases)


def _simulate(model: Regression, params: PyTree, records: Records) -> list[Prediction]:
    cases, variance = model.cases(records), model.variance
    if model.estimates_variance(cases):
        loss = jnp.sum(model.criterion(cases)(model.observed_means(params, cases)).loss)
        estimate = 2 * loss / jnp.maximum(records.n_obs, 1)
        variance = jnp.where(jnp.isnan(variance), estimate, variance)
    alpha = jnp.zeros(())
    if model.size is not None:
        best = best_alpha(cases, model.observed_means(params, cases))
        alpha = jnp.where(jnp.isnan(model.size) & (records.n_obs > 0), best, 1 / model.size)

    def of_record(record: Record) -> Prediction:
        mean, n = model.means(params, record.data.u)[:, None], _replicates(model, record)
        if record.data.sigma is not None:
            return Prediction(mean, jnp.nan_to_num(record.data.sigma) ** 2)
        if model.family == "binomial":
            spread = mean * (1 - mean / jnp.maximum(n, 1))
            return Prediction(mean, jnp.where(spread < 0, jnp.nan, spread))
        of_count = jnp.where(mean < 0, jnp.nan, mean + alpha * mean**2)
        return Prediction(mean, (of_count if model._counts else variance) / n)

    return records.map(of_record)


def _replicates(model: Regression, record: Record) -> Float[Array, "rows 1"]:
    """Or the trials, of which a row without a measurement may have none."""
    place, u, least = model._repeats, record.data.u, int(model.trials is None)
    return jnp.ones((len(u), 1)) if place is None else jnp.maximum(u[:, place, None], least)


def _sample(model: Regression, params: PyTree, records: Records, key: PRNGKeyArray) -> list[Array]:
    def of_record(record: Record) -> Array:
        own, sigma = jax.random.fold_in(key, record.index), record.data.sigma
        mean, n = model.means(params, record.data.u)[:, None], _replicates(model, record)
        if model.family == "binomial":
            probability = mean / jnp.maximum(n, 1)
            counts = jax.random.binomial(own, n, probability)
            return jnp.where((probability >= 0) & (probability <= 1), counts, jnp.nan)
        if model.size is not None:  # a Poisson count whose rate has a gamma distribution
            own, mixing = jax.random.split(own)
            shape = n * jnp.where(jnp.isfinite(model.size), model.size, 1)
            mean *= jnp.where(jnp.isinf(model.size), 1, jax.random.gamma(mixing, shape) / shape)
            mean = jnp.where(jnp.isnan(model.size), jnp.nan, mean)
        if model._counts:
            return random_numbers.poisson(own, n * mean) / n
        spread = jnp.sqrt(model.variance / n) if sigma is None else jnp.nan_to_num(sigma)
        return mean + spread * jax.random.normal(own, mean.shape)

    return records.map(of_record)
