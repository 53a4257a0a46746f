"""What the report of a fit says."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from matplotlib.figure import Figure

from jaxid.base.errors import plural
from jaxid.base.table import Table
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.estimate.explanation import poorly_determined
from jaxid.estimate.history import PathHistory
from jaxid.estimate.judging import judged
from jaxid.estimate.profile import Profile
from jaxid.estimate.result import Fit
from jaxid.linear import roots
from jaxid.linear.order import OrderSuggestion
from jaxid.nonlinear.em import EMHistory
from jaxid.nonlinear.model import NonlinearModel
from jaxid.nonlinear.particles import particle_filter
from jaxid.polynomial.fir import FIR
from jaxid.polynomial.recursive import Tracked
from jaxid.population.base import PopulationBase
from jaxid.report import (
    dynamics,
    inputs,
    noise,
    optimum,
    particles,
    polynomials,
    population_report,
    regression_report,
    series,
    signals,
)
from jaxid.report.bode import bode
from jaxid.report.doubts import doubts
from jaxid.report.page import Section
from jaxid.report.style import cycles_per, time_unit
from jaxid.signals.exposure import exposure
from jaxid.signals.recipe import Preparation
from jaxid.signals.validation import Validation

_ROUNDING = 1e-12  # the share of a root's size that finding it may leave in a part that is 0


def verdict(fit: Fit, validations: Sequence[Validation] = ()) -> str:
    """Whether the fit can be trusted, in plain words. A second validation is on new data."""
    opening = "Do not rely on this fit."
    if fit.ok:
        determined = "the model" if fit.model.redundancy else "every parameter"
        opening = f"The fit converged, and the data determine {determined}."
        rivalled = fit.starts is not None and np.isfinite(fit.starts.rival_gap)
        if rivalled or poorly_determined(fit).any():  # the message names them
            opening = "The fit converged."
    checks = [validation.checks for validation in validations]
    found = doubts(*checks, widened=fit.history.dispersion > 1)
    tested = any(check.passed for made in checks for check in made)
    if fit.ok and tested and not found:
        found = ["The model passes every check that could be made."]
    return " ".join(filter(None, [opening, cast(str, fit.message), *found]))


def parameters(fit: Fit, summary: Table) -> Section:
    table = Table(summary.columns, summary.rows, [n for n in summary.notes if n != fit.message])
    return Section("Parameters", "Estimates with standard errors and 95% intervals.", [table])


def sections(
    fit: Fit, records: list[Data], summary: Table, initial: str = "auto", log: bool = False
) -> list[Section]:
    """The parameter table, the model against the data, the inputs, and the residuals."""
    parts = [parameters(fit, summary)]
    if not np.isfinite(fit.loglik):
        return parts

    if isinstance(fit.model, PopulationBase):
        subjects, *others = population_report.sections(fit, records, log)
        return [*parts, *_exposure(fit, records), subjects, *_inputs(fit, records), *others]
    if not fit.model.dynamic:
        text = "The band holds the true curve with 95% confidence."
        parts.append(Section("Curve and data", text, [series.fit(fit, records)]))
        parts += [*regression_report.expected(fit, records), *regression_report.covariance(fit)]
        text = "A good model leaves no trend."
        return [*parts, Section("Residuals", text, [series.residuals(fit, records)])]

    text = _simulation_words(fit, records)
    simulated, predicted = (
        judged(fit, records, simulation, initial) for simulation in (True, False)
    )
    if simulated.estimated:
        text += " It runs from an initial state that is estimated from these data."
    if records[0].sigma is not None:
        text += " Bars show each measurement's own 95% range."
    if any(record.censored is not None and np.any(record.censored) for record in records):
        text += " A triangle marks a limit, and points to the side on which the value lay."
    if len(records) > series.MOST_RECORDS:
        text += f" The first {series.MOST_RECORDS} of {len(records)} records are drawn."
    parts.append(
        Section("Model and data", text, [series.fit(fit, records, initial=initial, log=log)])
    )
    parts += [*_inputs(fit, records), *_exposure(fit, records)]

    pairs = zip(fit.simulate(simulated.records), fit.predict(predicted.records), strict=True)
    if not all(_coincide(*pair) for pair in pairs):
        text = "Each row predicted from the measurements before it."
        parts.append(
            Section("One step ahead", text, [series.fit(fit, records, 1, initial=initial)])
        )
    text = (
        "One-step prediction errors over their standard deviations. A good model leaves no "
        "pattern, and about 95% of the points lie between the dashed lines."
    )
    parts.append(Section("Residuals", text, [series.residuals(fit, records, initial=initial)]))
    if isinstance(fit.history, PathHistory):
        text = "Each parameter over the iterations. Dashed lines mark the final estimates."
        parts.append(Section("The course of EM", text, [particles.iterations(fit)]))
    if isinstance(fit.model, NonlinearModel) and isinstance(fit.history, EMHistory):
        filtered = particle_filter(
            fit.model, fit.params, records[0], **fit.history.prediction_options()
        )
        text = f"The filtered states of the first record, with 1,000 particles. {filtered.message}"
        parts.append(Section("States", text, [particles.particles(filtered, records[0])]))
    return parts


def _simulation_words(fit: Fit, records: list[Data]) -> str:
    dosed = any(record.doses is not None for record in records)
    causes = [name for name, given in (("inputs", fit.inputs), ("doses", dosed)) if given]
    if causes:
        return f"The model's response to the {' and '.join(causes)} alone."
    if fit.model.diffuse_states:
        return "What the model expects from only the first measurements, which fix its start."
    return "What the model expects before it has seen any measurement."


def _inputs(fit: Fit, records: list[Data]) -> list[Section]:
    if not (fit.inputs and fit.model.dynamic):
        return []
    text = {
        "zero": "Each value holds until the next row.",
        "linear": "The model takes a straight line from each row to the next.",
        "cubic": "Straight lines join the rows here, where the model takes a cubic through them.",
    }[inputs.hold_of(fit.model)]
    if (shown := inputs.records_drawn(records)) < len(records):
        text += f" They are drawn for the first {shown} of {len(records)} records."
    return [Section("Inputs", text, [inputs.inputs(fit, records)])]


def _exposure(fit: Fit, records: list[Data]) -> list[Section]:
    record = next((record for record in records if record.doses is not None), records[0])
    if not fit.ok or record.doses is None:
        return []
    rows, lasts = [], np.asarray(record.t)[-1] > np.min(np.asarray(record.doses.t))
    for output in fit.outputs if lasts else ():
        found = exposure(fit, record, output)
        lower, upper = found.confint()
        for name, value in found.value.items():
            figures = value, found.stderr[name], lower[name], upper[name]
            unit = _exposure_unit(name, *map(dict(record.units).get, (output, "time")))
            rows.append([f"{name} of {output}{f' ({unit})' if unit else ''}", *map(float, figures)])
    whose = f"of record {record.name}" if record.name else "of the first record"
    text = (
        f"The noise-free curve for the doses {whose}, up to its last row. The half-life is from "
        "the slope there."
    )
    if isinstance(fit.model, PopulationBase):
        text += " It is for a typical subject with that record's covariates."
    table = Table(["quantity", "estimate", "stderr", "lower 95%", "upper 95%"], rows)
    return [Section("Exposure", text, [table])]


def _exposure_unit(quantity: str, level: str | None, time: str | None) -> str | None:
    area = f"{level} × {time}" if level and time else None
    return {"Cmax": level, "half-life": time}.get(quantity, area)


def _coincide(simulation: Prediction, prediction: Prediction) -> bool:
    """Whether measurements change nothing that a plot would show, as without a noise model."""
    difference = np.abs(np.subtract(simulation.mean, prediction.mean))
    return bool(
        np.all(difference <= 0.1 * np.sqrt(prediction.var) + 1e-9 * np.abs(prediction.mean))
    )


def responses(fit: Fit, records: list[Data]) -> list[Section]:
    """Poles, zeros, and the responses."""
    parts = []
    if not isinstance(fit.model, FIR):  # whose poles are all at 0
        tables: list[Table | Figure] = [_poles(fit), dynamics.poles(fit)]
        parts.append(
            Section("Poles and zeros", "The table lists the poles. Bars span 95%.", tables)
        )
    if isinstance(fit.history, Tracked):
        parts.append(
            Section("The last pass", "Each estimate, row by row.", [polynomials.path(fit)])
        )
    if roots.is_factored(fit) and (fit.model._period or not fit.inputs):
        text = "How the model spreads the variance of what no input explains over frequency."
        parts.append(Section("The noise's spectrum", text, [noise.density(fit)]))
    elif roots.is_factored(fit):
        text = "The model beside the data's own spectra, and the output's two parts."
        parts.append(Section("Signal and noise", text, [polynomials.model_spectra(fit, records)]))
    if not fit.inputs:
        return parts
    figures = [dynamics.impulse(fit), dynamics.step(fit), bode(fit)]
    return [*parts, Section("Responses", "Bands show the uncertainty of the parameters.", figures)]


def _poles(fit: Fit) -> Table:
    """A discrete model's poles get their periods too, in which a season is plain to see."""
    found = roots.poles(fit)
    parts = np.array([found.value.real, found.value.imag])
    real, imaginary = np.where(np.abs(parts) < _ROUNDING * found.magnitude, 0, parts)
    found = replace(found, value=real + 1j * imaginary)
    table = found.summary()
    notes = [f"Frequencies are in {cycles_per(time_unit(fit))}."]
    if found.dt is None:
        return Table(table.columns, table.rows, notes)
    periods = [1 / abs(float(f) * found.dt) if f else None for f in found.frequency]
    rows = [[*row, period] for row, period in zip(table.rows, periods, strict=True)]
    return Table([*table.columns, "period, rows"], rows, notes)


def loss(fit: Fit, records: list[Data]) -> Section:
    text = "Each parameter moves alone. At a minimum, every dot is at the bottom of its curve."
    return Section("The loss around the optimum", text, [optimum.loss(fit, records)])


def profile(found: Profile) -> Section:
    text = "Each parameter moves while the others are re-estimated. The dashed line marks 95%."
    return Section("Profile likelihood", text, [found.summary(), optimum.profile(found)])


def order(suggestion: OrderSuggestion) -> Section:
    text = f"The subspace method suggests {plural(suggestion.order, 'state')}."
    held_out = [] if suggestion.prediction is None else [suggestion.summary()]
    return Section("Order", text, [dynamics.singular_values(suggestion), *held_out])


def validation(found: Validation, heading: str, *drawn: Figure) -> Section:
    text = "Each test fails one true model in twenty, so weigh a lone failure by its p-value."
    figures = [*drawn, *([signals.validation(found)] if found.correlograms else [])]
    return Section(heading, text, [found.summary(), *figures])


def preparation(done: Preparation) -> list[Section]:
    table = done.summary()
    if removed(done):
        return [Section("Preparation", "Each channel lost intercept + slope × time.", [table])]
    return [Section("Preparation", " ".join(table.notes), [])] if table.notes else []


def removed(done: Preparation) -> dict[str, dict[str, float]]:
    """The line that was taken from each channel, if any was."""
    rows = done.summary().rows if done.intercept.any() or done.slope.any() else ()
    return {name: {"intercept": intercept, "slope": slope} for name, intercept, slope in rows}
