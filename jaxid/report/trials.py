"""Plots of Monte Carlo studies."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxid.base.errors import require_choice
from jaxid.report.style import GREY, INK, PALETTE, label, legend, panels
from jaxid.trials.quantities import true_values
from jaxid.trials.study import STATISTICS, Study

MOST_QUANTITIES = 12


def _panels(studies: Sequence[Study], ax: Any) -> tuple[Figure, list[Any], list[str]]:
    names = list({name: None for study in studies for name in study.quantities})[:MOST_QUANTITIES]
    return *panels(len(names), ax, columns=2 if len(names) in (2, 4) else 3, height=2.1), names


def distributions(study: Study | Mapping[Any, Study], *, ax: Any = None) -> Figure:
    """A histogram of each of the first twelve quantities, with a dashed line at its truth.

    Args:
        study: One study, or several by name.
        ax: Axes to draw on, one for each quantity.
    """
    studies = {"": study} if isinstance(study, Study) else study
    figure, axes, names = _panels(list(studies.values()), ax)
    for (title, one), colour in zip(studies.items(), cycle(PALETTE), strict=False):
        truth = true_values(one.truth, one.results)
        for panel, name in zip(axes, names, strict=True):
            label(panel, name, "density")
            panel.set_yticks([])
            if name in one.quantities and one.quantities[name].usable.any():
                values = one.quantities[name].values[one.quantities[name].usable]
                heights, edges = _histogram(values)
                panel.stairs(heights, edges, color=colour, fill=True, alpha=0.2)
                panel.stairs(heights, edges, color=colour, label=str(title))
            if name in truth:
                panel.axvline(truth[name], color=INK, linestyle="--", linewidth=1)
    legend(figure, axes)
    return figure


def _histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Densities. Far outliers count in the end bins, so that they cannot squash the rest."""
    low, high = np.quantile(values, [0.05, 0.95])
    values = np.clip(values, low - (high - low), high + (high - low)) if high > low else values
    spread = max(np.ptp(values), 1e-9 * np.abs(values).max()) or 1.0
    middle, bins = (values.min() + values.max()) / 2, int(np.clip(np.sqrt(len(values)), 5, 40))
    return np.histogram(
        values, bins, (middle - 0.51 * spread, middle + 0.51 * spread), density=True
    )


def sweep(
    studies: Mapping[Any, Any], statistic: str = "rmse", setting: str = "", *, ax: Any = None
) -> Figure:
    """A statistic of each quantity over a setting, with bars of two Monte Carlo errors.

    Args:
        studies: A study for each value of the setting; or several such mappings by name, each
            of which is a curve.
        statistic: "mean", "bias", "spread", "rmse" or "coverage".
        setting: The name of the horizontal axis.
        ax: Axes to draw on, one for each quantity.
    """
    require_choice("statistic", statistic, STATISTICS)
    curves = {"": studies} if isinstance(next(iter(studies.values())), Study) else studies
    figure, axes, names = _panels([s for curve in curves.values() for s in curve.values()], ax)
    values = list({value: None for curve in curves.values() for value in curve})
    numeric = all(isinstance(value, int | float | np.number) for value in values)
    for (title, curve), colour in zip(curves.items(), cycle(PALETTE), strict=False):
        order = sorted(curve) if numeric else list(curve)
        x = order if numeric else [values.index(value) for value in order]
        tables = [curve[value].summary().to_frame().reindex(names) for value in order]
        cells = np.array([t.reindex(columns=[statistic, f"{statistic} ±"]) for t in tables], float)
        for panel, (y, error) in zip(axes, cells.transpose(1, 2, 0), strict=True):
            style = "o-" if numeric else "o"
            panel.errorbar(x, y, 2 * error, fmt=style, color=colour, markersize=4, label=str(title))

    for panel, name in zip(axes, names, strict=True):
        label(panel, setting, statistic, name)
        if statistic in ("bias", "coverage"):
            panel.axhline(0.95 * (statistic == "coverage"), color=GREY, linestyle="--", linewidth=1)
        if not numeric:
            ticks = [str(value) for value in values]
            panel.set_xticks(range(len(values)), ticks, rotation=20, ha="right", parse_math=False)
            panel.set_xlim(-0.5, len(values) - 0.5)
        elif 0 < 20 * min(values) < max(values):
            panel.set_xscale("log")
    legend(figure, axes)
    return figure
