"""Plots of a fit against time."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxid.base.errors import plural
from jaxid.base.node import replaced
from jaxid.data.events import exact_values
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, as_records
from jaxid.estimate.judging import judged
from jaxid.estimate.result import Fit
from jaxid.model.shaping import start_and_bounds
from jaxid.population.base import PopulationBase
from jaxid.report import population, regression
from jaxid.report.marks import dot, draw_doses, draw_measurements, logarithmic
from jaxid.report.style import (
    BLUE,
    GREY,
    Z95,
    band,
    label,
    legend,
    named,
    panels,
    thinned,
    time_axis,
    time_label,
)

MOST_RECORDS = 12

_SOLVED = 1e-6  # the share of its peak by which a solver may take a positive quantity below 0

# With more rows than this, the parameters' share of a band is too small to see.
_FEW_ROWS = 2000
_MOST_WORK = 10**6  # rows simulated for that share


def fit(
    fit: Fit,
    data: DataLike,
    horizon: int | None = None,
    *,
    initial: str = "auto",
    log: bool = False,
    ax: Any = None,
) -> Figure:
    """The data against the model, with a 95% band.

    The band covers the model's noise and, on short records, the uncertainty of its parameters.
    A known `sigma` is drawn as 95% error bars on the data instead. A triangle marks a censored
    value at its limit, and a tick on the time axis marks a dose. A `Population` has a panel for
    each of its first 24 subjects instead, with its own curve and the population's.

    Args:
        fit: A fitted model.
        data: One record or a list, of which the first twelve are drawn.
        horizon: Predict this many rows ahead. By default, simulate from the inputs alone.
        initial: Where the model starts, as for `jid.validate`.
        log: Whether the outputs' axis is logarithmic.
        ax: Axes to draw on, one for each record and output.
    """
    if isinstance(fit.model, PopulationBase):
        return population.subjects(fit, data, log=log, ax=ax)
    if not fit.model.dynamic:
        return regression.curve(fit, data, ax=ax)
    records, estimated = judged(fit, data, horizon is None, initial)
    if horizon is None:
        grids = [fit.model.drawing_grid(record) for record in records]
        curves, name = _simulation(fit, grids, records, initial), "simulation"
    else:
        grids, name = records, f"prediction, {plural(horizon, 'step')} ahead"
        curves = fit.predict(records, horizon)
    if estimated:
        name += ", from an estimated initial state"

    figure, axes = _panels(records, ax)
    skewed = fit.model._is_log_normal(as_records(fit._matched(records[0])))
    for panel, index, channel in _each_panel(records, axes):
        t, curve = time_axis(panel, records[index], grids[index].t), curves[index]
        margin = Z95 * np.sqrt(np.asarray(curve.var)[:, channel])
        mean = np.where(np.isinf(margin), np.nan, np.asarray(curve.mean)[:, channel])
        rows = thinned(mean)
        draw_measurements(
            panel, records[index], channel, time_axis(panel, records[index]), bars=horizon is None
        )
        lower, upper = mean - margin, mean + margin
        if skewed:
            mean, lower, upper = _log_normal_band(mean, margin / Z95)
        y = np.asarray(records[index].y)[:, channel]
        if (y >= 0).any() and not (y < 0).any() and not (mean < -_SOLVED * np.nanmax(y)).any():
            lower = np.maximum(lower, 0)
        band(panel, t[rows], mean[rows], lower[rows], upper[rows], name)
        if log:
            logarithmic(panel, y)
        draw_doses(panel, records[index])
    legend(figure, axes)
    return figure


def residuals(fit: Fit, data: DataLike, *, initial: str = "auto", ax: Any = None) -> Figure:
    """One-step prediction errors over their standard deviations; 95% should be within ±1.96."""
    if isinstance(fit.model, PopulationBase):
        return population.weighted_residuals(fit, data, ax=ax)
    if not fit.model.dynamic:
        return regression.residuals(fit, data, ax=ax)
    records = judged(fit, data, False, initial).records
    predictions = fit.predict(records)
    figure, axes = _panels(records, ax, height=2.0)
    for panel, index, channel in _each_panel(records, axes):
        record, prediction = records[index], predictions[index]
        error = np.asarray(exact_values(record)) - np.asarray(prediction.mean)
        spread = np.sqrt(np.asarray(prediction.var))
        error = (error / np.where((spread > 0) & (spread < np.inf), spread, np.nan))[:, channel]
        rows = thinned(error)
        t = time_axis(panel, record)
        panel.plot(t[rows], error[rows], ".", color=BLUE, markersize=dot(rows))
        # The whole record, as in the plots of the data, though its ends may have no residuals.
        panel.plot(t[[0, -1]], [0, 0], linestyle="none")
        for level in (-Z95, 0, Z95):
            panel.axhline(level, color=GREY, linewidth=0.8, linestyle="--" if level else "-")
        quantity = f"{record.outputs[channel]}\nerror / its sd"
        label(panel, panel.get_xlabel(), quantity, panel.get_title("left"))
    return figure


def _panels(records: Sequence[Data], ax: Any, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    shown, ny = min(len(records), MOST_RECORDS), len(records[0].outputs)
    if shown == 1:
        return panels(ny, ax, height=height)
    return panels(shown * ny, ax, columns=min(ny, 3) if ny > 1 else 2 + (shown > 4), height=2.0)


def _each_panel(records: Sequence[Data], axes: Sequence[Axes]) -> Iterator[tuple[Axes, int, int]]:
    outputs = records[0].outputs
    for place, panel in enumerate(axes):
        index, channel = divmod(place, len(outputs))
        names = time_label(records[index]), named(records[0], outputs[channel])
        label(panel, *names, record_title(records, index))
        yield panel, index, channel


def record_title(records: Sequence[Data], index: int) -> str:
    """A bare number above a panel would pass for a tick's."""
    name = records[index].name or (str(index + 1) if records[1:] else "")
    return f"record {name}" if name.isdigit() else name


def _log_normal_band(mean: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, ...]:
    """The median and the 95% range of the log-normal values with these moments."""
    variance = np.log1p((spread / np.where(mean > 0, mean, 1)) ** 2)
    median, factor = mean * np.exp(-variance / 2), np.exp(Z95 * np.sqrt(variance))
    return median, median / factor, median * factor


def _simulation(fit: Fit, grids: list[Data], records: list[Data], initial: str) -> list[Prediction]:
    curves = fit.simulate(grids)
    costly = len(fit.names) * sum(map(len, grids)) > _MOST_WORK
    if not fit.ok or int(fit.n_obs) > _FEW_ROWS or costly or fit.model.needs_key(as_records(grids)):
        return curves
    # Differences reuse the compiled simulation, and a derivative would compile another.
    x, (covariance, _, scale, _) = jax.device_get((fit.estimates, fit.uncertainty))
    lower, upper = jax.device_get(start_and_bounds(fit.model)[1])
    inward = np.where(x - lower < upper - x, 1, -1)
    steps = inward * np.minimum(np.finfo(x.dtype).eps ** 0.25 * scale, (upper - lower) / 2)

    def nearby(move: np.ndarray) -> list[Prediction]:
        """Other parameters call for another estimate of the state."""
        other = replaced(fit, estimates=x + move)
        pairs = zip(grids, judged(other, records, True, initial).records, strict=True)
        return other.simulate([replaced(grid, _state=own._state) for grid, own in pairs])

    moved = list(map(nearby, np.diag(steps)))

    def widened(curve: Prediction, *others: Prediction) -> Prediction:
        changes = np.stack([np.subtract(other.mean, curve.mean) for other in others], axis=-1)
        slopes = changes / np.where(steps == 0, 1, steps)
        extra = np.nan_to_num(np.sum(slopes @ covariance * slopes, axis=-1))
        return Prediction(curve.mean, np.asarray(curve.var) + extra)

    return list(map(widened, curves, *moved))
