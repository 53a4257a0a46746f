"""Plots of a population's fit."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxid.base.errors import InputError, require_count
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, as_list
from jaxid.estimate.fitting import require_key
from jaxid.estimate.result import Fit
from jaxid.population import diagnostics
from jaxid.population.individuals import estimated, subjects_of
from jaxid.population.predictive import predictive_bands
from jaxid.population.subjects import Label
from jaxid.report.marks import draw_doses, draw_measurements, logarithmic
from jaxid.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Z95,
    label,
    legend,
    named,
    panels,
    time_axis,
)

MOST_SUBJECTS = 24  # in one figure
MOST_COVARIATES = 8

_MOST_POINTS = 5000  # beyond which a page holds a picture of them
_CURVE_POINTS = 100


def subjects(fit: Fit, data: DataLike, *, log: bool = False, ax: Any = None) -> Figure:
    """A panel for each of the first 24 subjects, with its own curve and the population's."""
    return subject_pages(fit, data, MOST_SUBJECTS, log, ax)[0]


def subject_pages(fit: Fit, data: DataLike, most: int, log: bool, ax: Any = None) -> list[Figure]:
    """Figures of the first `most` subjects, 24 in each."""
    everyone = subjects_of(fit, data, "This plot")
    z, records = estimated(fit, everyone).z[:most], as_list(fit._matched(data))[:most]
    skewed, column = fit.model._is_log_normal(everyone), _abscissa(fit, records)
    grids = [_grid(fit, record, column) for record in records]
    own, typical = (diagnostics.curves(fit, grids, at, None) for at in (z, np.zeros_like(z)))
    figures, ny = [], len(fit.outputs)
    for first in range(0, len(records), MOST_SUBJECTS):
        count = min(len(records) - first, MOST_SUBJECTS) * ny
        figure, axes = panels(count, ax, columns=3 if ny == 3 else 4, height=1.5)
        for place, panel in enumerate(axes):
            i, channel = first + place // ny, place % ny
            record, x = records[i], _values(grids[i], column)
            x = time_axis(panel, record, x) if column is None else x
            at = time_axis(panel, record) if column is None else _values(record, column)
            draw_measurements(panel, record, channel, at, bars=True, size=6)
            curves = (diagnostics.centre(found[i], skewed)[:, channel] for found in (own, typical))
            order = np.argsort(x, kind="stable")
            panel.plot(x[order], next(curves)[order], color=BLUE, linewidth=1.3, label="individual")
            panel.plot(
                x[order], next(curves)[order], "--", color=GREY, linewidth=1, label="population"
            )
            if log:
                logarithmic(panel, np.asarray(record.y)[:, channel])
            draw_doses(panel, record)
            below, left = place >= count - 4, place % 4 == 0 or ny > 1
            names = named(fit, column or "time"), named(fit, fit.outputs[channel])
            name = everyone.names[i]  # a bare number would pass for a tick's
            title = f"subject {name}" if name.isdigit() else name
            quantity = names[1].replace(" (", "\n(") if left else ""
            label(panel, names[0] if below else "", quantity, title)
            panel.tick_params(labelsize="small")
        legend(figure, axes)
        figures.append(figure)
    return figures


def observed(fit: Fit, data: DataLike, *, log: bool = False, ax: Any = None) -> Figure:
    """The measurements against the population's predictions, and against the individuals'."""
    found = diagnostics.diagnostics(fit, data)
    figure, axes = panels(2 * len(fit.outputs), ax, columns=2, height=3.2)
    for place, panel in enumerate(axes):
        channel, which = place // 2, ("population", "individual")[place % 2]
        x, y = getattr(found, which)[:, channel], found.y[:, channel]
        kept = ~np.isnan(x + y) & ((np.minimum(x, y) > 0) | (not log))
        _dots(panel, x[kept], y[kept])
        if kept.any():
            ends = np.min([x[kept], y[kept]]), np.max([x[kept], y[kept]])
            panel.plot(ends, ends, color=GREY, linewidth=0.8)
        if log:
            panel.set(xscale="log", yscale="log")
        label(panel, f"{which} prediction", f"measured {named(fit, fit.outputs[channel])}")
    return figure


def weighted_residuals(fit: Fit, data: DataLike, *, ax: Any = None) -> Figure:
    """Conditional weighted residuals against time, or an input, and against the prediction."""
    found, records = diagnostics.diagnostics(fit, data), as_list(fit._matched(data))
    column = _abscissa(fit, records)
    at = np.concatenate([_values(record, column) for record in records])
    figure, axes = panels(2 * len(fit.outputs), ax, columns=2)
    for place, panel in enumerate(axes):
        channel, side = divmod(place, 2)
        _dots(panel, (at, found.population[:, channel])[side], found.weighted[:, channel])
        for level in (-Z95, 0, Z95):
            panel.axhline(level, color=GREY, linewidth=0.8, linestyle="--" if level else "-")
        across = (named(fit, column or "time"), "population prediction")[side]
        label(panel, across, f"weighted residual of {fit.outputs[channel]}")
    return figure


def effects(fit: Fit, data: DataLike, *, ax: Any = None) -> Figure:
    """Each random effect against the first eight covariates that vary; or else their histograms."""
    everyone = subjects_of(fit, data, "This plot")
    found, model = estimated(fit, everyone), fit.model
    names: Sequence[str] = model.varying  # type: ignore[attr-defined]
    columns: dict[str, Any] = everyone.covariates
    varied = [x for x in columns.items() if np.ptp(getattr(x[1], "code", x[1]))]
    shown = varied[:MOST_COVARIATES] or [("", None)]
    figure, axes = panels(len(shown) * len(names), ax, columns=min(len(names), 4), height=2.2)
    for place, panel in enumerate(axes):
        (covariate, column), j = shown[place // len(names)], place % len(names)
        values, effect = np.asarray(found.effects)[:, j], f"effect on {names[j]}"
        if column is None:
            panel.hist(values[found.found], "sturges", color=BLUE, rwidth=0.9)
            label(panel, effect, "subjects")
            continue
        if isinstance(column, Label):
            jitter = 0.3 * (np.arange(len(values)) * 0.618 % 1 - 0.5)
            panel.set_xticks(range(len(column.levels)), column.levels, parse_math=False)
            panel.set_xlim(-0.5, len(column.levels) - 0.5)
            column = np.asarray(column.code) + jitter
        _dots(panel, np.asarray(column), values)
        panel.axhline(0, color=GREY, linewidth=0.8)
        label(panel, covariate, effect)
    return figure


def predictive_check(
    fit: Fit,
    data: DataLike,
    key: PRNGKeyArray | None = None,
    *,
    studies: int = 500,
    bins: int | None = None,
    corrected: bool | None = None,
    log: bool = False,
    ax: Any = None,
) -> Figure:
    """A visual predictive check: the data's 10th, 50th and 90th percentiles, within the 95% ranges
    of those of simulated studies.

    Args:
        fit: Of a `Population`.
        data: Its records.
        key: For the simulations; by default `jax.random.key(0)`.
        studies: How many are simulated.
        bins: Of about equal counts. By default each has 20 values or more, and there are up to 10.
        corrected: Whether to scale each value by its bin's median population prediction over its
            own. By default, if the predictions are positive and the subjects' designs differ.
        log: Whether the outputs' axis is logarithmic.
        ax: Axes to draw on, one for each output.
    """
    key = jax.random.key(0) if key is None else require_key(key)
    bins = None if bins is None else require_count("bins", bins)
    found, records = diagnostics.diagnostics(fit, data), as_list(fit._matched(data))
    drawn = diagnostics.simulated_studies(fit, records, require_count("studies", studies, 20), key)
    column = _abscissa(fit, records)
    at = np.concatenate([_values(record, column) for record in records])
    y = np.vstack([record.y for record in records])
    sides = np.vstack([0 * r.observed if r.censored is None else r.censored for r in records])
    figure, axes = panels(len(fit.outputs), ax, height=3.4)
    for i, panel in enumerate(axes):
        if np.isnan(y[:, i]).all():
            raise InputError(f"The data have no value of {fit.outputs[i]} to check.")
        measured = at, y[:, i], sides[:, i]
        bands = predictive_bands(*measured, drawn[..., i], found.population[:, i], bins, corrected)
        _dots(panel, *bands.points, colour=GREY)
        for row, colour in enumerate((BLUE, ORANGE, BLUE)):
            name = ("10th and 90th percentiles", "median", "")[row]
            ranges = bands.centres, bands.lower[row], bands.upper[row]
            panel.fill_between(
                *ranges, color=colour, alpha=0.25, linewidth=0, label=name and f"{name}, simulated"
            )
            style = "o-" if row == 1 else "o--"
            panel.plot(
                bands.centres,
                bands.measured[row],
                style,
                color=INK,
                markersize=3,
                linewidth=1,
                label=name and f"{name}, measured",
            )
        if log:
            logarithmic(panel, bands.points[1])
        scaled = ", corrected by the prediction" if bands.corrected else ""
        label(panel, named(fit, column or "time"), named(fit, fit.outputs[i]) + scaled)
    legend(figure, axes)
    return figure


def _abscissa(fit: Fit, records: list[Data]) -> str | None:
    """None for time; for a regression, the input that takes most values within subjects."""
    if fit.model.dynamic or not records[0].inputs:
        return None
    counts = np.sum([[len(set(x)) for x in np.asarray(record.u).T] for record in records], axis=0)
    return records[0].inputs[int(np.argmax(counts))]


def _values(record: Data, column: str | None) -> np.ndarray:
    if column is None:
        return np.asarray(record.t)
    return np.asarray(record.u)[:, record.inputs.index(column)]


def _grid(fit: Fit, record: Data, column: str | None) -> Data:
    """A regression gets a smooth curve if only its abscissa varies, and is no group."""
    if fit.model.dynamic:
        return fit.model.drawing_grid(record)
    if column is None or column in dict(record.levels):
        return record
    u, place = np.asarray(record.u), record.inputs.index(column)
    if np.ptp(np.delete(u, place, axis=1), axis=0).any():
        return record
    fine = np.repeat(u[:1], _CURVE_POINTS, axis=0)
    fine[:, place] = np.linspace(u[:, place].min(), u[:, place].max(), _CURVE_POINTS)
    sigma = None if record.sigma is None else 1.0
    grid = Data(np.full(_CURVE_POINTS, np.nan), fine, sigma=sigma)
    kept = "outputs", "inputs", "levels", "name", "_covariates", "_changing"
    return replaced(grid, **{name: getattr(record, name) for name in kept})


def _dots(panel: Axes, x: np.ndarray, y: np.ndarray, colour: str = BLUE) -> None:
    size = 6 if len(x) <= 500 else 2.5
    panel.plot(
        x, y, ".", color=colour, alpha=0.6, markersize=size, rasterized=len(x) > _MOST_POINTS
    )
