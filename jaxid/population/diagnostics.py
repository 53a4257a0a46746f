"""A population's fit beside its data: predictions, weighted residuals and simulated studies."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.data.events import exact_values
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, as_list
from jaxid.estimate.result import Fit
from jaxid.execution.marks import engine
from jaxid.numerics.random_numbers import threefry
from jaxid.population import predictions
from jaxid.population.base import PopulationBase
from jaxid.population.individuals import estimated, subjects_of
from jaxid.population.predictions import Linearised
from jaxid.population.subjects import Subjects

Rows = Float[np.ndarray, "rows ny"]


class Diagnostics(NamedTuple):
    """All the subjects' rows end to end, with the fit's order of outputs."""

    subject: np.ndarray  # each row's, by its place
    y: Rows  # NaN where it is missing or censored
    population: Rows  # PRED
    individual: Rows  # IPRED
    weighted: Rows  # CWRES


def diagnostics(fit: Fit, data: DataLike) -> Diagnostics:
    """With log-normal errors, the predictions are medians and the residuals are of logarithms."""
    subjects, records = subjects_of(fit, data, "This check"), as_list(fit._matched(data))
    z, skewed = estimated(fit, subjects).z, fit.model._is_log_normal(subjects)
    typical, own = (
        curves(fit, records, at, horizon) for at, horizon in ((np.zeros_like(z), None), (z, 1))
    )
    y = [np.asarray(exact_values(record)) for record in records]
    with np.errstate(divide="ignore", invalid="ignore"):
        pairs = zip(y, own, z, strict=True)
        weighted = [
            _weighted(*_on_normal_scale(one, found, skewed), at) for one, found, at in pairs
        ]
    of_population, of_individuals = [
        np.vstack([centre(x, skewed) for x in found]) for found in (typical, own)
    ]
    subject = np.repeat(np.arange(len(y)), list(map(len, y)))
    return Diagnostics(subject, np.vstack(y), of_population, of_individuals, np.vstack(weighted))


def curves(fit: Fit, records: list[Data], z: Any, horizon: int | None) -> list[Linearised]:
    """Each record's prediction at its own row of `z`."""
    model: Any = fit.model
    subjects = model.records(records)
    found = model.compiled(predictions.linearised, fit.params, subjects, z, horizon=horizon)
    stacks, rows = jax.device_get(found), {}
    for stack, members in zip(stacks, subjects.members, strict=True):
        for place, i in enumerate(members):
            rows[i] = Linearised(*(x[place, : len(records[i])] for x in stack))
    return [rows[i] for i in range(len(records))]


def centre(found: Linearised, skewed: bool) -> Rows:
    """The mean, or the median of log-normal values."""
    mean, var = np.asarray(found.mean), np.asarray(found.var)
    return mean / np.sqrt(1 + skewed * var / np.where(mean > 0, mean, 1) ** 2) if skewed else mean


def _on_normal_scale(y: Rows, found: Linearised, skewed: bool) -> tuple[Rows, Linearised]:
    if not skewed:
        return y, found
    mean, var, slopes = found
    logs = np.log(centre(found, True)), np.log1p(var / mean**2), slopes / mean[..., None]
    return np.log(y), Linearised(*logs)  # type: ignore[arg-type]


def _weighted(y: Rows, found: Linearised, z: np.ndarray) -> Rows:
    """Errors from the population's prediction, made independent, when linearised at the mode `z`.

    Each value in turn updates the effects, which is the same as dividing by a Cholesky factor.
    """
    mean, var, slopes = map(np.asarray, found)
    errors, weighted = y - mean + slopes @ z, np.full(y.shape, np.nan)
    effects, covariance = np.zeros(len(z)), np.eye(len(z))
    for place in zip(*np.nonzero(np.isfinite(errors + var) & (var > 0)), strict=True):
        pull = covariance @ slopes[place]
        error, variance = errors[place] - slopes[place] @ effects, var[place] + slopes[place] @ pull
        weighted[place] = error / np.sqrt(variance)
        effects += pull * error / variance
        covariance -= np.outer(pull, pull) / variance
    return weighted


def simulated_studies(fit: Fit, data: DataLike, count: int, key: PRNGKeyArray) -> np.ndarray:
    """The measurements of so many new studies of this design, `(count, rows, ny)`."""
    subjects, records = subjects_of(fit, data, "This check"), as_list(data)
    seeds = jax.random.key_data(jax.random.split(key, count))
    stacks = jax.device_get(fit.model.compiled(_studies, fit.params, subjects, seeds))
    rows = {
        i: stack[:, place, : len(records[i])]
        for stack, members in zip(stacks, subjects.members, strict=True)
        for place, i in enumerate(members)
    }
    return np.concatenate([rows[i] for i in range(len(records))], axis=1)


def _studies(
    model: PopulationBase, params: PyTree, subjects: Subjects, seeds: Array
) -> list[Array]:
    @engine
    def of_all(model: PopulationBase, arrays: list[Array], subjects: Subjects, seeds: Array) -> Any:
        def one(seed: Array) -> list[Array]:
            key = threefry(seed)
            return predictions.samples(model, model.space.layout.build(arrays), subjects, key)

        return jax.lax.map(one, seeds)

    return of_all(model, model.space.layout.arrays(params), subjects, seeds)
