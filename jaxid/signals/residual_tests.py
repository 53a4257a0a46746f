"""Whether a fit's residuals are white and independent of its inputs: section 2.3 of IDENT."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.arrays import array_module
from jaxid.data.measurements import Data
from jaxid.data.records import as_records
from jaxid.estimate.residuals import left_over
from jaxid.estimate.result import Fit
from jaxid.model.description import Check
from jaxid.signals.correlation import prewhiten
from jaxid.signals.portmanteau import Serial, pair_counts, serial, standard_scores
from jaxid.signals.series import is_constant

# Random directions, which give a test's lost degrees of freedom to about a tenth; and the length of
# a step along one, in standard errors.
_DIRECTIONS, _SMALL_STEP = 24, 1e-4

_FEWEST = 25  # residuals for a test
RESIDUALS_A_LAG = 5  # as in `usual_lags`
_IDENT_LAGS = 10, 20, 35  # at which IDENT prints Q and S


class Correlogram(NamedTuple):
    """The correlations behind a test, over their standard errors: `(tested,)` lags and scores."""

    title: str
    lags: np.ndarray
    scores: np.ndarray


@dataclass
class ResidualTests:
    """The parts of a `Validation` that come from the residuals."""

    checks: list[Check] = field(default_factory=list)
    statistics: list[Check] = field(default_factory=list)
    correlograms: list[Correlogram] = field(default_factory=list)
    partials: list[Correlogram] = field(default_factory=list)
    by_output: dict[str, Serial] = field(default_factory=dict)


class _Test(NamedTuple):
    """Of whiteness; or, given an input and its prewhitened values, of independence."""

    output: int
    statistic: str
    input: int | None = None
    white: np.ndarray | None = None

    @property
    def first_lag(self) -> int:
        return int(self.input is None)


def _end_to_end(parts: Sequence[Array], gap: int) -> Array:
    """The records one after another, so far apart that no lag joins two."""
    xp = array_module(parts)
    blank = np.full((gap, parts[0].shape[1]), np.nan)
    return xp.concatenate([piece for part in parts for piece in (blank, part)][1:])


def _residuals(fit: Fit, params: PyTree, records: list[Data], gap: int) -> Array:
    """One-step errors over their standard deviations, `(rows, ny)`, and NaN where there is none."""
    predictions = fit.model.predict(params, records, **fit.history.prediction_options())
    pairs = zip(records, predictions, strict=True)
    return _end_to_end([left_over(*pair, standardised=True) for pair in pairs], gap)


@dataclass(frozen=True)
class _Scores:
    """Of each test, given as its title and its output."""

    tests: tuple[tuple[str, int], ...]
    lags: int

    def of(self, errors: Array | np.ndarray, whites: list[Any]) -> dict[str, Array]:
        """`whites` has each test's prewhitened input, or None for a test of whiteness."""
        found = {}
        for (title, output), white in zip(self.tests, whites, strict=True):
            e = errors[:, output]
            scored = standard_scores(e if white is None else white, e, self.lags)
            found[title] = array_module(scored).asarray(scored)[int(white is None) :]
        return found

    def __call__(self, fit: Fit, params: PyTree, records: list[Data], whites: list[Any]) -> PyTree:
        return self.of(_residuals(fit, params, records, self.lags), whites)


def residual_tests(fit: Fit, records: list[Data], lags: int, level: float) -> ResidualTests:
    """The tests up to `lags`, and for information those up to IDENT's lags that the data allow."""
    most = np.max(sum(np.sum(~np.isnan(record.y), axis=0) for record in records))
    further = [reach for reach in _IDENT_LAGS if RESIDUALS_A_LAG * reach <= most]
    longest = max([lags, *further])
    errors = np.asarray(_residuals(fit, fit.params, records, longest))
    planned, untested = _plan(records, errors, lags, longest)
    scores = _Scores(tuple((title, test.output) for title, test in planned.items()), longest)
    seen = scores.of(errors, [test.white for test in planned.values()])
    lost = _lost(fit, records, scores, planned, [lags, *further])

    found = ResidualTests(untested)
    for title, test in planned.items():
        e, first = errors[:, test.output], test.first_lag
        count = int(np.sum(~np.isnan(e)))
        pairs = np.asarray(pair_counts(e if test.white is None else test.white, e, longest))
        paired = first + np.flatnonzero(pairs[first:])
        values = np.asarray(seen[title])[paired - first] * np.sqrt(1 + first * 2 / count)
        whole = Correlogram(title, paired, values)
        tested = _up_to(whole, lags)
        found.correlograms.append(tested)
        found.checks.append(_verdict(tested, lost[lags][title], level))
        if test.input is None:
            name = records[0].outputs[test.output]
            own = found.by_output[name] = Serial._make(map(np.asarray, serial(e, lags)))
            # In a white series a partial autocorrelation varies as the autocorrelation does.
            partial = own.pacf[tested.lags] * np.sqrt(count * (count + 2) / pairs[tested.lags])
            found.partials.append(Correlogram(title, tested.lags, partial))
            found.statistics += _serial_figures(name, own, found.partials[-1])
        for reach in further:
            check = _verdict(_up_to(whole, reach), lost[reach][title], level)
            if check.p is not None and 2 * reach <= count:
                verdict = "Within chance." if check.passed else "More than chance explains."
                name = f"{test.statistic} to lag {reach}"
                found.statistics.append(check._replace(name=name, passed=None, verdict=verdict))
    return found


def _plan(
    records: list[Data], errors: np.ndarray, lags: int, gap: int
) -> tuple[dict[str, _Test], list[Check]]:
    """The tests by title, and why any others cannot be made."""
    u = np.asarray(_end_to_end([record.u for record in records], gap))
    order = min(17, max(map(len, records)) // 10)
    planned, untested = {}, []
    for i, output in enumerate(records[0].outputs):
        if np.sum(~np.isnan(errors[:, i])) < max(_FEWEST, 2 * lags) or is_constant(errors[:, i]):
            reason = "Not tested: the residuals are too few, or constant."
            untested.append(Check(f"residuals of {output}", None, None, reason))
            continue
        planned[f"whiteness of {output}"] = _Test(i, f"Q of {output}")
        for j, name in enumerate(records[0].inputs):
            title = f"independence of {output} from {name}"
            white = None if is_constant(u[:, j]) else np.asarray(prewhiten(u[:, j], order).x)
            if white is None or is_constant(white):
                untested.append(Check(title, None, None, "Not tested: the input does not vary."))
            else:
                planned[title] = _Test(i, f"S of {output} with {name}", j, white)
    return planned, untested


def _lost(
    fit: Fit, records: list[Data], scores: _Scores, planned: dict[str, _Test], reaches: list[int]
) -> dict[int, dict[str, float]]:
    """The degrees of freedom that fitting took from each test, by its last lag and its title."""
    if not (planned and fit.was_fitted_to(as_records(records))):
        return dict.fromkeys(reaches, dict.fromkeys(planned, 0.0))
    counts = {title: fit.model.tested_parameters(test.input) for title, test in planned.items()}
    if None not in counts.values() or fit.history.prediction_options():
        whole = {title: float(count or 0) for title, count in counts.items()}
        return dict.fromkeys(reaches, whole)
    pulls, lost = _pulls(fit, scores, records, [test.white for test in planned.values()]), {}
    for reach in reaches:
        sums = {
            title: float(np.sum(pulls[title][: reach + 1 - test.first_lag]))
            for title, test in planned.items()
        }
        # Errors wider than the information matrix's would claim more than there are parameters.
        share = min(1, int(fit.dof) / max(sum(sums.values()), 1))
        lost[reach] = {title: round(share * pull, 1) for title, pull in sums.items()}
    return lost


def _pulls(
    fit: Fit, scores: _Scores, records: list[Data], whites: list[Any]
) -> dict[str, np.ndarray]:
    """Fitting pulls each score towards 0 by as much as the estimates' errors move it."""
    if len(fit.estimates) <= 4 * _DIRECTIONS:
        moved = fit._derived_by(scores, records, whites).stderr
        return {title: np.nan_to_num(np.square(errors)) for title, errors in moved.items()}
    # A derivative for each of so many parameters would take minutes (Hutchinson, 1989).
    covariance, _, scale, _ = map(np.asarray, fit.uncertainty)
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(scale, scale))
    signs = np.random.default_rng(0).choice([-1, 1], (_DIRECTIONS, len(values)))
    steps = _SMALL_STEP * scale * ((signs * np.sqrt(np.abs(values))) @ vectors.T)
    points = np.asarray(fit.estimates) + np.vstack([0 * scale, steps])
    here, *moved = (scores(fit, fit.model.space.tree(x), records, whites) for x in points)
    return {
        title: np.nansum([(there[title] - x) ** 2 for there in moved], axis=0)
        / (_DIRECTIONS * _SMALL_STEP**2)
        for title, x in here.items()
    }


def _up_to(found: Correlogram, lag: int) -> Correlogram:
    return Correlogram(found.title, found.lags[found.lags <= lag], found.scores[found.lags <= lag])


def _serial_figures(output: str, found: Serial, partial: Correlogram) -> list[Check]:
    """Durbin-Watson, and the partial autocorrelation that is furthest from 0 for its error."""
    figures = []
    if np.isfinite(value := float(found.durbin_watson)):
        meaning = "It is near 2 if white, and lower if neighbours are alike."
        figures.append(Check(f"Durbin-Watson of {output}", value, None, meaning))
    if len(partial.lags):
        worst = np.argmax(np.abs(partial.scores))
        lag, size = partial.lags[worst], abs(partial.scores[worst])
        meaning = f"The strongest is at lag {lag}, {size:.1f} standard errors from 0."
        name = f"partial autocorrelation of {output}"
        figures.append(Check(name, float(found.pacf[lag]), None, meaning))
    return figures


def _verdict(found: Correlogram, lost: float, level: float) -> Check:
    title = found.title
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
