"""Checks of a fitted dynamic model against data, each with a verdict."""

from dataclasses import dataclass, field

import numpy as np

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, plural, require_count
from jaxid.base.table import Summarised, Table
from jaxid.data.events import exact_values
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, as_list
from jaxid.estimate.judging import judged
from jaxid.estimate.result import Fit
from jaxid.model.description import Check
from jaxid.signals.description import usual_lags
from jaxid.signals.residual_tests import RESIDUALS_A_LAG, Correlogram, residual_tests
from jaxid.signals.series import is_constant

STARTS = {
    "estimate": "The model runs from an initial state that is estimated from these data.",
    "model": "The model runs from its own start.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Summarised):
    """The result of `validate`.

    Attributes:
        checks: Each has a `name`, a `value`, a `verdict` in words, and `passed`, which is None
            for a plain figure or a test that could not be made.
        fit_percent: Each output's fit %, `(ny,)`, by horizon. The key None is the simulation.
        correlograms: What the residual tests saw.
        initial: "estimate" if the model ran from an estimated initial state, or else "model".
        statistics: Figures like `checks`, which `ok` ignores: Durbin-Watson, the strongest partial
            autocorrelation, and Q and S to lags 10, 20 and 35, given five values for each lag.
        acf: The standardised residuals' autocorrelations from lag 0, `(lags + 1,)`, by output.
        pacf: Their partial autocorrelations, likewise.
        durbin_watson: By output. It is NaN if no two residuals are neighbours.
    """

    checks: tuple[Check, ...]
    fit_percent: dict[int | None, np.ndarray]
    correlograms: tuple[Correlogram, ...]
    initial: str = "model"
    statistics: tuple[Check, ...] = ()
    acf: dict[str, np.ndarray] = field(default_factory=dict)
    pacf: dict[str, np.ndarray] = field(default_factory=dict)
    durbin_watson: dict[str, float] = field(default_factory=dict)
    _partials: tuple[Correlogram, ...] = ()  # under the titles of their tests of whiteness

    @property
    def ok(self) -> bool:
        """Whether no check failed."""
        return all(check.passed is not False for check in self.checks)

    def summary(self) -> Table:
        """A row for each check, with its verdict, and then for each of the `statistics`."""
        rows = [[c.name, c.value, c.dof, c.p, c.verdict] for c in (*self.checks, *self.statistics)]
        notes = [STARTS[self.initial]] if self.fit_percent else []
        if self.statistics:
            notes.append(
                f"The last {plural(len(self.statistics), 'row')} describe the residuals, and "
                "neither pass nor fail the model."
            )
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
    tests = residual_tests(fit, fit._matched(records), lags, level)
    checks += [*tests.checks, *fit.model.checks(fit, as_list(fit._matched(data)))]
    return Validation(
        tuple(checks),
        percent,
        tuple(tests.correlograms),
        "estimate" if estimated else "model",
        statistics=tuple(tests.statistics),
        acf={name: np.asarray(own.acf) for name, own in tests.by_output.items()},
        pacf={name: np.asarray(own.pacf) for name, own in tests.by_output.items()},
        durbin_watson={name: float(own.durbin_watson) for name, own in tests.by_output.items()},
        _partials=tuple(tests.partials),
    )


def _default_lags(fit: Fit, values: int, records: int) -> int:
    """Two seasons, or else one, if the residuals are enough for the tests to hold their level."""
    usual, period = usual_lags(values), fit.model._period
    if not period:
        return usual
    residuals = values - records * fit.model.diffuse_states
    seasons = 2 if residuals >= RESIDUALS_A_LAG * 2 * period else 1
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
