"""Checks of a fitted dynamic model against data, each with a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.arrays import array_module, is_traced
from jaxid.base.errors import InputError, plural, require_count
from jaxid.base.table import Summarised, Table
from jaxid.data.events import exact_values
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, as_list, as_records
from jaxid.estimate.judging import judged
from jaxid.estimate.result import Fit
from jaxid.model.description import Check
from jaxid.signals.correlation import prewhiten
from jaxid.signals.description import usual_lags
from jaxid.signals.portmanteau import pair_counts, standard_scores
from jaxid.signals.series import is_constant

# Random directions, which give a test's lost degrees of freedom to about a tenth; and the length of
# a step along one, in standard errors.
_DIRECTIONS, _SMALL_STEP = 24, 1e-4

_FEWEST = 25  # residuals for a test
_RESIDUALS_A_LAG = 5  # as in `usual_lags`

STARTS = {
    "estimate": "The model runs from an initial state that is estimated from these data.",
    "model": "The model runs from its own start.",
}


class Correlogram(NamedTuple):
    """The correlations behind a test, over their standard errors: `(tested,)` lags and scores."""

    title: str
    lags: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Summarised):
    """The result of `validate`.

    Attributes:
        checks: Each has a `name`, a `value`, a `verdict` in words, and `passed`, which is None
            for a plain figure or a test that could not be made.
        fit_percent: Each output's fit %, `(ny,)`, by horizon. The key None is the simulation.
        correlograms: What the residual tests saw.
        initial: "estimate" if the model ran from an estimated initial state, or else "model".
    """

    checks: tuple[Check, ...]
    fit_percent: dict[int | None, np.ndarray]
    correlograms: tuple[Correlogram, ...]
    initial: str = "model"

    @property
    def ok(self) -> bool:
        """Whether no check failed."""
        return all(check.passed is not False for check in self.checks)

    def summary(self) -> Table:
        """A row for each check, with its verdict."""
        rows = [[c.name, c.value, c.dof, c.p, c.verdict] for c in self.checks]
        notes = [STARTS[self.initial]] if self.fit_percent else []
        return Table(["check", "value", "dof", "p", "verdict"], rows, notes)


def validate(
    fit: Fit,
    data: DataLike,
    horizon: int = 1,
    lags: int | None = None,
    level: float = 0.05,
    *,
    initial: str = "auto",
) -> Validation:
    """Fit %, tests of the residuals, and the model's own checks of its poles and zeros.

    Args:
        fit: Any fit. A regression gets the tests of `goodness_of_fit` instead.
        data: New data, or those that were fitted, for which the tests lose degrees of freedom.
        horizon: Of the predictions whose fit % is given beside the simulation's.
        lags: Of the tests; by default 20 or two of the model's seasons, or fewer for short data.
        level: A test fails if its p-value is below this.
        initial: Each record starts as the "model" does, or from the state that best follows it
            ("estimate"). "auto" estimates it, but a grey box keeps its own on the fitted data.
    """
    fit.require_single("validate")
    if is_traced((fit, data)):
        raise InputError("validate gives words, so it cannot run inside jit. See jid.signals.")
    if not np.isfinite(fit.loglik):
        raise InputError(f"This fit has no model to validate. {fit.message}")
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.05 does, not {level!r}.")
    horizon = require_count("horizon", horizon)
    records, estimated = judged(fit, data, False, initial)
    if not (fit.model.dynamic and fit.model._has_residual_tests):
        untested = Check("residuals", None, None, "Not tested: the model has no checks of its own.")
        return Validation(tuple(fit.model.checks(fit, records) or [untested]), {}, ())
    predictions: dict[int | None, list[Prediction]] = {horizon: fit.predict(records, horizon)}
    if records[0].inputs:
        simulated = judged(fit, data, True, initial)
        predictions[None], estimated = fit.simulate(simulated.records), simulated.estimated
    percent = {ahead: _fit_percent(records, found) for ahead, found in predictions.items()}
    checks = [
        _percent_check(name, ahead, float(value))
        for ahead, values in percent.items()
        for name, value in zip(records[0].outputs, values, strict=True)
    ]
    count = sum(int(np.sum(~np.isnan(record.y))) for record in records) // len(records[0].outputs)
    lags = _default_lags(fit, count, len(records)) if lags is None else require_count("lags", lags)
    tests, correlograms = _residual_tests(fit, fit._matched(records), lags, level)
    checks += [*tests, *fit.model.checks(fit, as_list(fit._matched(data)))]
    return Validation(tuple(checks), percent, correlograms, "estimate" if estimated else "model")


def _default_lags(fit: Fit, values: int, records: int) -> int:
    """Two seasons, or else one, if the residuals are enough for the tests to hold their level."""
    usual, period = usual_lags(values), fit.model._period
    if not period:
        return usual
    residuals = values - records * fit.model.diffuse_states
    seasons = 2 if residuals >= _RESIDUALS_A_LAG * 2 * period else 1
    return max(usual, min(seasons * period, residuals // 2))


def _fit_percent(records: list[Data], predictions: list[Prediction]) -> np.ndarray:
    """100 (1 − ‖y − ŷ‖ / ‖y − ȳ‖), over the values that are both measured and predictable."""
    y = np.vstack(list(map(exact_values, records)))
    mean, var = (np.vstack([getattr(p, part) for p in predictions]) for part in ("mean", "var"))
    found = []
    usable = ~np.isnan(y) & ~np.isinf(var)
    for measured, predicted, kept in zip(y.T, mean.T, usable.T, strict=True):
        if is_constant(measured[kept]):
            found.append(np.nan)
            continue
        spread = np.linalg.norm(measured[kept] - measured[kept].mean())
        with np.errstate(over="ignore", invalid="ignore"):
            error = np.linalg.norm((measured - predicted)[kept])
            found.append(np.fmax(100 * (1 - error / spread), -np.inf))
    return np.array(found)


def _percent_check(name: str, horizon: int | None, value: float) -> Check:
    how = "simulation" if horizon is None else f"{plural(horizon, 'step')} ahead"
    verdict = f"The error is {100 - value:.3g}% of the output's variation."
    if not value > 0:
        verdict = "No better than the mean." if value <= 0 else "Undefined: the output is constant."
    return Check(f"fit % of {name}, {how}", value, None, verdict)


def _end_to_end(parts: Sequence[Array], gap: int) -> Array:
    """The records one after another, so far apart that no lag joins two."""
    xp = array_module(parts)
    blank = np.full((gap, parts[0].shape[1]), np.nan)
    return xp.concatenate([piece for part in parts for piece in (blank, part)][1:])


def _residuals(fit: Fit, params: PyTree, records: list[Data], gap: int) -> Array:
    """One-step errors over their standard deviations, `(rows, ny)`, and NaN where there is none."""
    parts = []
    options = fit.history.prediction_options()
    predictions = fit.model.predict(params, records, **options)
    for record, prediction in zip(records, predictions, strict=True):
        xp = array_module(prediction)
        y, mean, var = map(xp.asarray, (exact_values(record), prediction.mean, prediction.var))
        known = ~xp.isnan(y) & xp.isfinite(var)
        error = xp.where(known, y - mean, 0) / xp.sqrt(xp.where(known & (var > 0), var, 1))
        parts.append(xp.where(known, error, np.nan))
    return _end_to_end(parts, gap)


@dataclass(frozen=True)
class _Scores:
    """Of each test, given as its title and its output."""

    tests: tuple[tuple[str, int], ...]
    lags: int

    def of(self, errors: Array, whites: list[Any]) -> dict[str, Array]:
        """`whites` has each test's prewhitened input, or None for a test of whiteness."""
        found = {}
        for (title, output), white in zip(self.tests, whites, strict=True):
            e = errors[:, output]
            scored = standard_scores(e if white is None else white, e, self.lags)
            found[title] = array_module(scored).asarray(scored)[int(white is None) :]
        return found

    def __call__(self, fit: Fit, params: PyTree, records: list[Data], whites: list[Any]) -> PyTree:
        return self.of(_residuals(fit, params, records, self.lags), whites)


def _residual_tests(
    fit: Fit, records: list[Data], lags: int, level: float
) -> tuple[list[Check], tuple[Correlogram, ...]]:
    errors = _residuals(fit, fit.params, records, lags)
    outputs, inputs = records[0].outputs, records[0].inputs
    u = np.asarray(_end_to_end([record.u for record in records], lags))
    order = min(17, max(map(len, records)) // 10)
    checks = []
    # By title: the output, and for a test of independence the input and its prewhitened values.
    planned: dict[str, tuple[int, int | None, np.ndarray | None]] = {}
    for i, output in enumerate(outputs):
        own = np.asarray(errors[:, i])
        if np.sum(~np.isnan(own)) < max(_FEWEST, 2 * lags) or is_constant(own):
            reason = "Not tested: the residuals are too few, or constant."
            checks.append(Check(f"residuals of {output}", None, None, reason))
            continue
        planned[f"whiteness of {output}"] = i, None, None
        for j, name in enumerate(inputs):
            title = f"independence of {output} from {name}"
            white = None if is_constant(u[:, j]) else np.asarray(prewhiten(u[:, j], order).x)
            if white is None or is_constant(white):
                checks.append(Check(title, None, None, "Not tested: the input does not vary."))
            else:
                planned[title] = i, j, white

    scores = _Scores(tuple((title, i) for title, (i, _, _) in planned.items()), lags)
    whites = [white for _, _, white in planned.values()]
    seen, lost = scores.of(errors, whites), dict.fromkeys(planned, 0.0)
    if planned and fit.was_fitted_to(as_records(records)):
        counts: dict[str, float | None] = {
            title: fit.model.tested_parameters(j) for title, (_, j, _) in planned.items()
        }
        if None in counts.values() and not fit.history.prediction_options():
            pulls = _pulls(fit, scores, records, whites)
            # Errors wider than the information matrix's would claim more than there are parameters.
            share = min(1, int(fit.dof) / max(sum(pulls.values()), 1))
            counts = {title: round(share * pull, 1) for title, pull in pulls.items()}
        lost = {title: float(count or 0) for title, count in counts.items()}

    correlograms = []
    for title, (i, source, white) in planned.items():
        first, e = int(source is None), errors[:, i]
        paired = np.asarray(pair_counts(e if white is None else white, e, lags))[first:] > 0
        values = np.asarray(seen[title]) * np.sqrt(1 + first * 2 / np.sum(~np.isnan(e)))
        correlograms.append(Correlogram(title, np.arange(first, lags + 1)[paired], values[paired]))
        checks.append(_verdict(title, correlograms[-1], lost[title], level))
    return checks, tuple(correlograms)


def _pulls(fit: Fit, scores: _Scores, records: list[Data], whites: list[Any]) -> dict[str, float]:
    """Fitting pulls each test's scores towards 0 by as much as the estimates' errors move them."""
    if len(fit.estimates) <= 4 * _DIRECTIONS:
        moved = fit._derived_by(scores, records, whites).stderr
        return {title: float(np.nansum(np.square(errors))) for title, errors in moved.items()}
    # A derivative for each of so many parameters would take minutes (Hutchinson, 1989).
    covariance, _, scale, _ = map(np.asarray, fit.uncertainty)
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(scale, scale))
    signs = np.random.default_rng(0).choice([-1, 1], (_DIRECTIONS, len(values)))
    steps = _SMALL_STEP * scale * ((signs * np.sqrt(np.abs(values))) @ vectors.T)
    points = np.asarray(fit.estimates) + np.vstack([0 * scale, steps])
    here, *moved = (scores(fit, fit.model.space.tree(x), records, whites) for x in points)
    return {
        title: float(np.nansum([(there[title] - x) ** 2 for there in moved]))
        / (_DIRECTIONS * _SMALL_STEP**2)
        for title, x in here.items()
    }


def _verdict(title: str, found: Correlogram, lost: float, level: float) -> Check:
    if len(found.scores) - lost < 1:
        return Check(title, None, None, "Not tested: too few lags have pairs of residuals.")
    from scipy.special import chdtrc

    statistic, dof = float(np.sum(found.scores**2)), len(found.scores) - lost
    p = float(chdtrc(dof, statistic))
    worst = found.lags[np.argmax(np.abs(found.scores))]
    if found.lags[0]:
        good = "The residuals look white."
        bad = "The residuals are correlated, most at lag {}: the model misses noise or dynamics."
    else:
        good = "No trace of the input is left."
        bad = "The input shows in the residuals, most at lag {}: check the delay and the order."
    return Check(title, statistic, p >= level, good if p >= level else bad.format(worst), dof, p)
