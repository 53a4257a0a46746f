"""Plots of a regression."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, NullFormatter

from jaxid.base.errors import InputError
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, as_list, shared_levels
from jaxid.estimate.result import Fit
from jaxid.regression.base import RegressionBase, require_regression
from jaxid.regression.curves import Curve
from jaxid.regression.goodness import goodness_of_fit
from jaxid.regression.saturating import SATURATING
from jaxid.regression.shapes import SHAPES
from jaxid.report.style import BLUE, GREY, INK, PALETTE, Z95, label, legend, named, panels

_CURVE_POINTS = 200


def _table(fit: Fit, data: DataLike) -> tuple[RegressionBase, Data, np.ndarray, np.ndarray]:
    """The model, a record for its names, and the inputs and outputs of the measured rows."""
    fit.require_single("A plot")
    records = shared_levels(as_list(fit._matched(data)))
    model = require_regression(fit.model, "This plot").shaped_for(fit.model.records(records))
    u, y = np.vstack([r.u for r in records]), np.vstack([r.y for r in records])[:, 0]
    return model, records[0], u[~np.isnan(y)], y[~np.isnan(y)]


def _axis(model: RegressionBase, u: np.ndarray) -> int | None:
    """The place of the one input that the curve is a function of, if there is just one."""
    if isinstance(model, Curve):
        return model.place(model.function.dose)
    others = {model.exposure, model.replicates, model.trials, *dict(model.levels)}
    varying = [i for i, name in enumerate(model.inputs) if name not in others and np.ptp(u[:, i])]
    return varying[0] if len(varying) == 1 else None


def _per_unit(model: RegressionBase, u: np.ndarray, place: int) -> tuple[Any, list[str], bool]:
    """What divides the counts, the columns that tell curves apart, and if that gives survival."""
    apart = dict(model.groups.separate)
    relative = isinstance(model, Curve) and model.function.kind in SHAPES and "scale" in apart
    columns = list(dict(model.levels))
    if isinstance(model, Curve):
        shaping = (by for name, by in apart.items() if not (relative and name == "scale"))
        columns = list(dict.fromkeys(column for by in shaping for column in by))

    def divisor(params: Any, u: Any) -> Any:
        if relative:
            return model.means(params, jnp.asarray(u).at[:, place].set(0))
        place_of_units = model.place(model.exposure or model.trials)
        return jnp.ones(len(u)) if place_of_units is None else u[:, place_of_units]

    return divisor, columns, relative


def curve(
    fit: Fit | Mapping[str, Fit],
    data: DataLike,
    log: bool | None = None,
    *,
    log_dose: bool | None = None,
    ax: Any = None,
) -> Figure:
    """The data per unit of exposure or per trial, with the fitted curve and its 95% band.

    If the mean depends on several inputs, the data are drawn against their fitted values.

    Args:
        fit: A fitted regression, or several by name to compare.
        data: What was fitted.
        log: Whether the vertical axis is logarithmic. By default it is for survival curves.
        log_dose: Whether the horizontal axis is, with a dose of 0 set apart at its left. By
            default it is for curves that level off.
        ax: Axes to draw on.
    """
    fits = {"": fit} if isinstance(fit, Fit) else fit
    figure, (panel,) = panels(1, ax, height=4)
    colours = cycle(PALETTE)
    for number, (title, one) in enumerate(fits.items()):
        model, record, u, y = _table(one, data)
        place, output = _axis(model, u), record.outputs[0]
        if place is None:
            fitted = np.asarray(model.means(one.params, u))
            panel.plot(fitted, y, "o", color=next(colours), markersize=4, label=title)
            panel.axline((fitted[0], fitted[0]), slope=1, color=GREY, linewidth=1)
            label(panel, "fitted", named(record, output))
            continue
        divisor, columns, relative = _per_unit(model, u, place)
        if log is None:
            log = isinstance(model, Curve) and model.function.kind in SHAPES
        if log_dose is None:
            log_dose = _levels_off(model, u[:, place])
        lowest = _logarithmic_dose(panel, u[:, place]) if log_dose else None
        units = np.asarray(divisor(one.params, u))
        u, y, units = u[units > 0], y[units > 0], units[units > 0]
        codes = u[:, [model.inputs.index(column) for column in columns]]
        for cell in np.unique(codes, axis=0):
            rows, colour = np.all(codes == cell, axis=1), next(colours)
            names = (
                dict(model.levels)[c][int(code)] for c, code in zip(columns, cell, strict=True)
            )
            name = " ".join(filter(None, [title, "/".join(names)])) or "fitted curve"
            grid = np.tile(u[rows][0], (_CURVE_POINTS, 1))
            grid[:, place] = _doses(u[rows, place], lowest)
            per_unit = partial(_per_unit_means, model, divisor, grid)
            _draw_curve(
                panel, one, per_unit, grid[:, place], name, colour, log, _range(model, relative)
            )
            if number == 0:
                ink = colour if columns else INK
                _draw_points(panel, u[rows, place], y[rows], units[rows], ink, log)
        per = f" per {model.exposure}" if model.exposure else ""
        per = f" / {model.trials}" if model.trials else per
        quantity = "surviving fraction" if relative else named(record, output) + per
        label(panel, named(record, model.inputs[place]), quantity)
    panel.set_yscale("log" if log else "linear")
    legend(figure, [panel])
    return figure


def _levels_off(model: RegressionBase, doses: np.ndarray) -> bool:
    return isinstance(model, Curve) and model.function.kind in SATURATING and doses.max() > 0


def _logarithmic_dose(panel: Axes, doses: np.ndarray) -> float:
    """Returns the dose at which the logarithmic part starts. From there to 0 the axis is linear."""
    if doses.min() < 0 or doses.max() <= 0:
        raise InputError(
            f"A logarithmic axis needs doses of at least 0, and one above, but they run from "
            f"{doses.min():g} to {doses.max():g}. Use log_dose=False."
        )
    least = doses[doses > 0].min()
    lowest = 10 ** np.floor(np.log10(least))
    decades = np.log10(doses.max() / lowest)
    multiples = (1, 2, 5) if decades < 3 else (1,)
    powers = lowest * 10.0 ** np.arange(np.ceil(decades) + 1)
    ticks = np.outer(powers[:: 1 + len(powers) // 10], multiples).ravel()
    if doses.min() > 0:
        panel.set_xscale("log")
    else:
        panel.set_xscale("symlog", linthresh=lowest, linscale=max(0.12 * decades, 0.15))
        ticks = np.append(0, ticks)
        # Two strokes mark the break in the axis.
        style: dict[str, Any] = {"marker": [(-0.4, -1), (0.4, 1)], "markersize": 9, "color": INK}
        style |= {"transform": panel.get_xaxis_transform(), "clip_on": False, "linestyle": "none"}
        panel.plot([0.42 * lowest, 0.58 * lowest], [0, 0], scaley=False, **style)
    panel.xaxis.set_major_locator(FixedLocator(ticks.tolist()))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    panel.xaxis.set_minor_locator(FixedLocator(np.outer(powers, range(2, 10)).ravel().tolist()))
    panel.xaxis.set_minor_formatter(NullFormatter())
    return float(lowest)


def _doses(measured: np.ndarray, lowest: float | None) -> np.ndarray:
    """Where to draw a curve: evenly along the axis, which is logarithmic above any `lowest`."""
    low, high = measured.min(), measured.max()
    if lowest is None or high <= lowest:
        return np.linspace(low, high, _CURVE_POINTS)
    if low > 0:
        return np.geomspace(low, high, _CURVE_POINTS)
    linear = np.linspace(0, lowest, _CURVE_POINTS // 10, endpoint=False)
    return np.append(linear, np.geomspace(lowest, high, _CURVE_POINTS - len(linear)))


def _range(model: RegressionBase, relative: bool) -> tuple[float, float]:
    """Of the values that a curve can take."""
    highest = 1 if model.family == "binomial" and not relative else np.inf
    return 0 if model._counts else -np.inf, highest


def _per_unit_means(model: RegressionBase, divisor: Any, u: np.ndarray, params: Any) -> Any:
    return model.means(params, u) / divisor(params, u)


def _draw_curve(
    panel: Axes,
    fit: Fit,
    function: Any,
    x: np.ndarray,
    name: str,
    colour: str,
    log: bool,
    possible: tuple[float, float],
) -> None:
    found = fit.derived((lambda p: jnp.log(function(p))) if log else function)
    lines = jax.device_get([found.value, *found.confint()])
    middle, lower, upper = np.exp(np.clip(lines, -700, 700)) if log else lines
    panel.plot(x, middle, color=colour, linewidth=1.3, label=name)
    if fit.ok:
        panel.fill_between(
            x, *np.clip([lower, upper], *possible), color=colour, alpha=0.18, linewidth=0
        )


def _draw_points(
    panel: Axes, x: np.ndarray, y: np.ndarray, units: np.ndarray, colour: str, log: bool
) -> None:
    shown = y > 0 if log else np.ones(len(y), bool)
    panel.plot(
        x[shown], (y / units)[shown], "o", color=colour, markersize=4, alpha=0.6, markeredgewidth=0
    )
    if not shown.all():
        zeros = x[~shown], 0.5 / units[~shown]
        panel.plot(*zeros, "v", color=colour, fillstyle="none", label="0, drawn at ½")


def residuals(fit: Fit, data: DataLike, *, ax: Any = None) -> Figure:
    """Deviance residuals against the dose or the fitted values, and against normal quantiles."""
    from scipy.special import ndtri

    model, record, u, _ = _table(fit, data)
    errors = np.concatenate(goodness_of_fit(fit, as_list(data)).deviance_residuals)
    errors = errors[~np.isnan(errors)]
    if model.family == "gaussian" and record.sigma is None and model.variance > 0:
        errors = errors / np.sqrt(float(model.variance))
    figure, (against, normal) = panels(2, ax, columns=2, height=2.6)
    place = _axis(model, u)
    x = np.asarray(model.means(fit.params, u)) if place is None else u[:, place]
    against.plot(x, errors, "o", color=BLUE, markersize=4)
    if _levels_off(model, x):
        _logarithmic_dose(against, x)
    for level in (-Z95, 0, Z95):
        against.axhline(level, color=GREY, linewidth=0.8, linestyle="--" if level else "-")
    across = "fitted" if place is None else named(record, model.inputs[place])
    label(against, across, "deviance residual")
    quantiles = ndtri((np.arange(len(errors)) + 0.5) / len(errors))
    normal.plot(quantiles, np.sort(errors), "o", color=BLUE, markersize=4)
    normal.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    label(normal, "normal quantile", "deviance residual")
    return figure
