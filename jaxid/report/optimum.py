"""Plots of the loss around an optimum."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxid.data.records import DataLike
from jaxid.estimate.profile import Curve, Profile, loss_slices
from jaxid.estimate.result import Fit
from jaxid.report.style import BLUE, GREY, INK, label, panels

_MOST_PARAMETERS = 18


def _curves(fit: Fit, curves: dict[str, Curve], ax: Any) -> tuple[Figure, list[Axes]]:
    count = min(len(curves), _MOST_PARAMETERS)
    figure, axes = panels(count, ax, columns=2 if count in (2, 4) else 3, height=1.9)
    for panel, estimate, (name, curve) in zip(axes, fit.estimates, curves.items(), strict=False):
        panel.plot(*curve, color=BLUE)
        panel.plot(estimate, 0, "o", color=INK, markersize=4)
        label(panel, name, "rise of the loss")
    return figure, axes


def loss(fit: Fit, data: DataLike, *, ax: Any = None) -> Figure:
    """`jid.loss_slices` of the first 18 parameters. At a minimum, each dot is at the bottom."""
    return _curves(fit, loss_slices(fit, data), ax)[0]


def profile(result: Profile, *, ax: Any = None) -> Figure:
    """The curves of `jid.profile`. An interval is where its curve is below the dashed line."""
    figure, axes = _curves(result.fit, result.curves, ax)
    level = result.fit._profile_limit(result.level) ** 2 / 2
    for panel, curve in zip(axes, result.curves.values(), strict=False):
        panel.axhline(level, color=GREY, linestyle="--", linewidth=1)
        panel.set_ylim(min(curve.rise.min(), 0) - 0.1 * level, 1.6 * level)
        if 0 < 1e3 * curve.values[curve.values != 0].min() < curve.values.max():
            panel.set_xscale("log")
    return figure
