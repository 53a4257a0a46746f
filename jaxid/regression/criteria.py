"""What a regression minimises, as a function of the means. Chapters 2 and 3 of Frome (1972)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxid.regression.cases import Cases, Column, Conditions


class Terms(NamedTuple):
    """Each row's loss on the scale of −log L, with its slope and expected curvature in the mean."""

    loss: Column
    slope: Column
    weight: Column


Criterion = Callable[[Column], Terms]


def poisson(cases: Cases) -> Criterion:
    """Half the deviance, which is infinite where a mean is negative or rules its count out."""
    y, n = cases.y, cases.n

    def terms(mean: Column) -> Terms:
        positive = jnp.where(mean > 0, mean, 1)
        loss = n * (mean - y + y * jnp.log(jnp.where(y > 0, y / positive, 1)))
        possible = (mean > 0) | ((mean == 0) & (y == 0)) | (n == 0)
        loss = jnp.where(possible, loss, jnp.inf)
        return Terms(loss, n * (1 - y / positive), n / positive * (mean > 0))

    return terms


def binomial(cases: Cases) -> Criterion:
    """Half the deviance of proportions: that of the successes and the failures as Poisson's."""
    successes, failures = poisson(cases), poisson(cases._replace(y=1 - cases.y))

    def terms(probability: Column) -> Terms:
        one, other = successes(probability), failures(1 - probability)
        certain = (probability == 0) | (probability == 1)
        weight = jnp.where(certain, 0, one.weight + other.weight)
        return Terms(one.loss + other.loss, one.slope - other.slope, weight)

    return terms


def least_squares(y: Column, weights: Column) -> Criterion:
    """(3.2.1), halved."""
    return lambda mean: Terms(weights * (mean - y) ** 2 / 2, weights * (mean - y), weights)


def chi_square(cases: Cases, conditions: Conditions) -> Criterion:
    """(3.4.1), halved: the variance in the denominator moves with the mean."""
    z, n = conditions.mean(cases.y, cases.n), cases.n

    def terms(mean: Column) -> Terms:
        positive = jnp.where(mean > 0, mean, 1)
        possible = (mean > 0) | ((mean == 0) & (z == 0)) | (n == 0)
        loss = jnp.where(possible, n * (z - mean) ** 2 / (2 * positive), jnp.inf)
        return Terms(loss, n * (1 - (z / positive) ** 2) / 2, n / positive * (mean > 0))

    return terms


def sample_variances(cases: Cases, conditions: Conditions) -> Column:
    """For each row, the variance among the replicates of its condition."""
    scatter = conditions.total(cases.n * (cases.y - conditions.mean(cases.y, cases.n)) ** 2)
    return scatter / (conditions.total(1.0 * cases.observed) - 1)


def with_variances(cases: Cases, conditions: Conditions, variances: Column) -> Criterion:
    """(3.4.2): least squares of the conditions' means, with weights from the data alone."""
    weights = jnp.where(cases.observed, cases.n / variances, 0)
    return least_squares(conditions.mean(cases.y, cases.n), weights)
