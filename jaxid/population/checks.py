"""What `validate` says of a population. Each test takes the subjects as its independent units."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxid.data.measurements import Data
from jaxid.estimate.result import Fit
from jaxid.extend import Check
from jaxid.population.diagnostics import diagnostics
from jaxid.population.individuals import Individuals, estimated, subjects_of
from jaxid.population.subjects import Label

_LEVEL = 0.05
_FEWEST = 8  # subjects for a test

# Beyond this shrinkage, plots of the effects and of individual predictions can mislead.
_SHRUNK = 0.3


def population_checks(fit: Fit, records: list[Data]) -> list[Check]:
    subjects = subjects_of(fit, records, "validate")
    own = Individuals(subjects.names, fit, estimated(fit, subjects))
    checks = [_shrinkage(name, share) for name, share in own.shrinkage.items()]
    if own.found.sum() < _FEWEST:
        return [*checks, Check("residuals", None, None, "Not tested: the subjects are too few.")]
    return [*checks, *_covariates(own, subjects.covariates), *_residuals(fit, records)]


def _shrinkage(name: str, share: float) -> Check:
    verdict = "The subjects' own data determine it."
    if not share <= _SHRUNK:
        verdict = "The subjects' own data say little of it, so their estimates are too alike."
    return Check(f"shrinkage of {name}, %", 100 * share, None, verdict)


def _covariates(own: Individuals, covariates: dict[str, Any]) -> Iterator[Check]:
    """The strongest relation of an effect to a covariate, allowing for all those that are tried."""
    tests = {
        (effect, name): p
        for effect, values in own.effects.items()
        for name, column in covariates.items()
        if (p := _relation(values[own.found], column, own.found)) is not None
    }
    if tests:
        (effect, name), p = min(tests.items(), key=lambda test: test[1])
        bad = f"The random effect of {effect} goes with {name}: give that covariate an effect."
        good = "No covariate is left in the random effects."
        yield _verdict("effects against covariates", p * len(tests), good, bad)


def _relation(effects: np.ndarray, column: Any, kept: np.ndarray) -> float | None:
    """The p of a regression on the covariate's ranks, or on its levels."""
    from scipy import stats

    if isinstance(column, Label):
        design = np.eye(len(column.levels))[np.asarray(column.code)[kept]]
    else:
        design = np.column_stack([np.ones(len(effects)), stats.rankdata(column[kept])])
    weights, _, rank, _ = np.linalg.lstsq(design, effects)
    left, whole = np.sum((effects - design @ weights) ** 2), len(effects) * np.var(effects)
    if not 1 < rank < len(effects) or not left > 0:
        return None
    dof = rank - 1, len(effects) - rank
    return float(stats.f.sf((whole - left) / dof[0] / (left / dof[1]), *dof))


def _residuals(fit: Fit, records: list[Data]) -> Iterator[Check]:
    found = diagnostics(fit, records)
    t = np.concatenate([record.t for record in records])
    for i, output in enumerate(fit.outputs):
        kept = ~np.isnan(found.weighted[:, i])
        if len(set(subject := found.subject[kept])) < _FEWEST:
            continue
        errors, predicted = found.weighted[kept, i], found.population[kept, i]
        axes = {"the prediction": predicted} | ({"time": t[kept]} if fit.model.dynamic else {})
        tests = {
            (axis, degree): _score_test(errors * shape, subject)
            for axis, x in axes.items()
            for degree, shape in enumerate(_shapes(x, 3))
        }
        if tests:
            (axis, _), p = min(tests.items(), key=lambda test: test[1])
            bad = f"The weighted residuals vary with {axis}: the individual model misses a feature."
            good = "The weighted residuals show no trend."
            yield _verdict(f"trend in the residuals of {output}", p * len(tests), good, bad)
        for shape in _shapes(predicted, 1):
            size = np.abs(errors) - np.mean(np.abs(errors))
            how = "grow" if size @ shape > 0 else "shrink"
            bad = f"The weighted residuals {how} with the prediction: change the error model."
            good = "The error model fits small and large values alike."
            p = _score_test(size * shape, subject)
            yield _verdict(f"size of the residuals of {output}", p, good, bad)


def _shapes(x: np.ndarray, degree: int) -> np.ndarray:
    """Orthogonal polynomials in the ranks, without the constant: `(degrees, rows)`."""
    from scipy.stats import rankdata

    ranks = rankdata(x) / len(x) - 0.5
    powers = np.vander(ranks, min(degree + 1, len(set(ranks))), increasing=True)
    shapes = np.linalg.qr(powers)[0]
    return (shapes * np.sign(np.sum(shapes * powers, axis=0))).T[1:]


def _score_test(terms: np.ndarray, subject: np.ndarray) -> float:
    """The p of a mean of 0, from the scatter of the subjects' sums."""
    from scipy.special import stdtr

    sums = np.bincount(np.unique(subject, return_inverse=True)[1], terms)
    error = np.std(sums, ddof=1) / np.sqrt(len(sums))
    return float(2 * stdtr(len(sums) - 1, -abs(np.mean(sums)) / error)) if error else 1.0


def _verdict(name: str, p: float, good: str, bad: str) -> Check:
    return Check(name, None, p >= _LEVEL, good if p >= _LEVEL else bad, None, min(p, 1.0))
