"""Several fits against the same data."""

import textwrap
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxid.base.errors import InputError, plural, require_choice, require_count
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, as_list, picked
from jaxid.estimate.judging import judged
from jaxid.estimate.result import Fit
from jaxid.population.base import PopulationBase
from jaxid.report.marks import draw_doses, draw_measurements
from jaxid.report.overlay import by_name, line_style
from jaxid.report.series import MOST_RECORDS
from jaxid.report.style import label, named, panels, plain_legend, thinned, time_axis, time_label
from jaxid.signals.validation import _fit_percent

_WORST_SHOWN = -999  # a fit % below this has digits that tell nothing
_NEAR, _FAR = 1, 10  # in ranges of the data: a curve may widen the axis, or is no longer drawn


class _Run(NamedTuple):
    """A fit on the data. Each record has its times, and its curves by output."""

    percent: dict[str, float]
    curves: list[tuple[np.ndarray, dict[str, np.ndarray]]]
    estimated: bool


def compare(
    fits: Fit | Mapping[str, Fit],
    data: DataLike,
    horizon: int | None = None,
    *,
    initial: str = "auto",
    ax: Any = None,
) -> Figure:
    """The data against several models, each with the fit % that `jid.validate` gives it.

    A model that strays far from the data leaves the panel, so that it cannot flatten the others.

    Args:
        fits: Dynamic fits by name. Each takes its own channels from the data, by their names.
        data: One record or a list. The fit % is over all, and the first twelve are drawn.
        horizon: Predict this many rows ahead. By default, simulate from the inputs alone.
        initial: Where the models start, as for `jid.validate`.
        ax: Axes to draw on, one for each record and output.
    """
    require_choice("initial", initial, ("auto", "model", "estimate"))
    horizon = None if horizon is None else require_count("horizon", horizon)
    records, runs = as_list(data), {}
    for name, fit in by_name(fits).items():
        try:
            runs[name] = _run(fit, records, horizon, initial)
        except InputError as error:
            raise InputError(f"{name!r} cannot be compared on these data. {error}") from error

    outputs = [y for y in records[0].outputs if any(y in run.percent for run in runs.values())]
    places = list(product(range(min(len(records), MOST_RECORDS)), outputs))
    height = max(3.0 if len(places) == 1 else 2.2, 0.25 * (len(runs) + 3))
    figure, axes = panels(len(places), ax, height=height)
    for panel, (index, output) in zip(axes, places, strict=True):
        record = records[index]
        _draw(panel, record, index, output, list(runs.values()))
        titles = [_heading(runs, horizon)] if panel is axes[0] else []
        if records[1:] or record.name:
            titles.append(record.name or f"record {index + 1} of {len(records)}")
        label(panel, time_label(record), named(record, output), "\n".join(titles))
        if index == 0:
            _legend(panel, runs, output, len(records))
    return figure


def _run(fit: Fit, records: list[Data], horizon: int | None, initial: str) -> _Run:
    if isinstance(fit.model, PopulationBase):
        raise InputError("A population has no fit %. Use jid.plot.fit.")
    if not fit.model.dynamic:
        raise InputError("A regression has no course in time. Use jid.plot.curve.")
    records = [_own_channels(fit, record) for record in records]
    outputs = records[0].outputs
    if not np.isfinite(fit.loglik):
        return _Run(dict.fromkeys(outputs, np.nan), [], False)
    records, estimated = judged(fit, records, horizon is None, initial)
    found = fit.simulate(records) if horizon is None else fit.predict(records, horizon)
    percent = dict(zip(outputs, _fit_percent(records, found).tolist(), strict=True))
    grids = records[:MOST_RECORDS]
    if horizon is None:
        grids = [fit.model.drawing_grid(record) for record in grids]
        if any(grid is not record for grid, record in zip(grids, records, strict=False)):
            found = fit.simulate(grids)
    curves = []
    for grid, rows in zip(grids, found, strict=False):
        mean = np.where(np.isinf(np.asarray(rows.var)), np.nan, np.asarray(rows.mean))
        curves.append((np.asarray(grid.t), dict(zip(outputs, mean.T, strict=True))))
    return _Run(percent, curves, estimated)


def _own_channels(fit: Fit, record: Data) -> Data:
    """Without the channels that the fit lacks, where names tell which those are."""

    def kept(own: tuple[str, ...], names: tuple[str, ...]) -> list[int] | None:
        return [names.index(name) for name in own] if set(own) < set(names) else None

    return picked(record, kept(fit.outputs, record.outputs), kept(fit.inputs, record.inputs))


def _draw(panel: Axes, record: Data, index: int, output: str, runs: list[_Run]) -> None:
    channel = record.outputs.index(output)
    draw_measurements(panel, record, channel, time_axis(panel, record), bars=False)
    y = np.asarray(record.y)[:, channel]
    low, high = (np.nanmin(y), np.nanmax(y)) if not np.isnan(y).all() else (-np.inf, np.inf)
    span = high - low or np.inf  # data that do not vary give no scale
    measured = np.asarray(record.t)[~np.isnan(y)]
    limits, strayed = [low, high], False
    drawn = [(n, run) for n, run in enumerate(runs) if run.curves and output in run.percent]
    for number, run in drawn:
        t, mean = run.curves[index][0], run.curves[index][1][output]
        mean = np.where(np.isfinite(mean), mean, np.nan)
        beyond = np.maximum(low - mean, mean - high)
        gone = beyond > _FAR * span
        # Between sparse measurements a good curve may peak well above them all.
        far = bool(gone.any() or (np.interp(measured, t, beyond) > _NEAR * span).any())
        if not far and not np.isnan(mean).all():
            limits += [np.nanmin(mean), np.nanmax(mean)]
        strayed |= far
        # The first row that is far out stays, so that the line is seen to leave.
        mean = np.clip(mean, low - _FAR * span, high + _FAR * span)
        mean[1:][gone[1:] & gone[:-1]] = np.nan
        rows = thinned(mean)
        at = time_axis(panel, record, t)[rows]
        panel.plot(at, mean[rows], zorder=1.9 if far else 2.1, **line_style(number))
    if strayed:
        panel.set_ylim(min(limits) - span / 10, max(limits) + span / 10)
    draw_doses(panel, record)


def _heading(runs: dict[str, _Run], horizon: int | None) -> str:
    text = "simulation" if horizon is None else f"prediction, {plural(horizon, 'step')} ahead"
    estimated = [name for name, run in runs.items() if run.estimated]
    if estimated:
        text += ", from an estimated initial state"
        if len(estimated) < sum(bool(run.curves) for run in runs.values()):
            text += f" for {', '.join(estimated)}"
    return textwrap.fill(text, 64)


def _score(run: _Run, output: str) -> str:
    percent = run.percent[output]
    if np.isnan(percent):
        return "undefined" if run.curves else "the fit failed"
    text = f"below {_WORST_SHOWN}%" if percent < _WORST_SHOWN else f"{percent:.1f}%"
    return text.replace("-", "−")


def _legend(panel: Axes, runs: dict[str, _Run], output: str, records: int) -> None:
    handles, texts = panel.get_legend_handles_labels()
    for number, (name, run) in enumerate(runs.items()):
        if output in run.percent:
            handles.append(Line2D([], [], **line_style(number)))
            texts.append(f"{textwrap.fill(name, 24)}: {_score(run, output)}")
    title = "fit %" if records == 1 else f"fit %, over {records} records"
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    plain_legend(panel, handles, texts, title=title, title_fontsize="small", **place)
