"""Plots of a linear model's responses, poles and zeros."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxid.estimate.derived import Derived
from jaxid.estimate.result import Fit
from jaxid.linear import responses, roots
from jaxid.linear.order import OrderSuggestion
from jaxid.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    Z95,
    band,
    label,
    legend,
    named,
    panels,
)


def _paths(fit: Fit) -> list[tuple[int, int, str]]:
    outputs, inputs = enumerate(fit.outputs), list(enumerate(fit.inputs))
    return [
        (i, j, f"{named(fit, source)} → {named(fit, target)}")
        for i, target in outputs
        for j, source in inputs
    ]


def _curve(panel: Axes, x: Any, found: Derived, i: int, j: int) -> None:
    value, error = (np.asarray(part)[:, i, j] for part in (found.value, found.stderr))
    band(panel, np.asarray(x), value, value - Z95 * error, value + Z95 * error, "model")


def _over_time(fit: Fit, response: responses.Response, name: str, ax: Any) -> Figure:
    figure, axes = panels(len(_paths(fit)), ax, columns=min(len(fit.inputs), 3), height=2.3)
    for panel, (i, j, title) in zip(axes, _paths(fit), strict=True):
        _curve(panel, response.t, response, i, j)
        if len(response.t) <= 60:
            panel.lines[-1].set_marker(".")
        panel.axhline(0, color=GREY, linewidth=0.8)
        label(panel, named(fit, "time"), name, title)
    legend(figure, axes)
    return figure


def impulse(fit: Fit, steps: int | None = None, t: Any = None, *, ax: Any = None) -> Figure:
    """`jid.impulse_response` with its 95% band, in a panel for each output and input."""
    return _over_time(fit, responses.impulse_response(fit, steps, t), "impulse response", ax)


def step(fit: Fit, steps: int | None = None, t: Any = None, *, ax: Any = None) -> Figure:
    """`jid.step_response` with its 95% band, in a panel for each output and input."""
    return _over_time(fit, responses.step_response(fit, steps, t), "step response", ax)


def poles(fit: Fit, *, ax: Any = None) -> Figure:
    """Poles, and the zeros of a model with one input and one output, with 95% bars.

    A polynomial model's noise has its own.
    """
    figure, (panel,) = panels(1, ax, height=3.6)
    kinds = [("poles", "x", BLUE, roots.poles(fit))]
    factored = roots.is_factored(fit)
    if len(_paths(fit)) == 1 or (factored and not fit.inputs):
        kinds.append(("zeros", "o", ORANGE, roots.zeros(fit)))
    if factored and fit.inputs:
        kinds += [("noise poles", "+", GREEN, roots.poles(fit, noise=True))]
        kinds += [("noise zeros", "s", PURPLE, roots.zeros(fit, noise=True))]
    for name, marker, colour, found in kinds:
        if not len(found.value):
            continue
        (across, up), z = Z95 * np.nan_to_num(found.stderr).T, found.value
        style: dict[str, Any] = {"color": colour, "fillstyle": "none", "linewidth": 0.8}
        panel.errorbar(z.real, z.imag, up, across, marker, label=name, **style)
    # The roots set the limits, so that one long bar cannot shrink the rest.
    points = np.concatenate([found.value for *_, found in kinds])
    panel.ignore_existing_data_limits = True
    panel.update_datalim(1.3 * np.column_stack([points.real, points.imag]))
    panel.autoscale_view()
    if kinds[0][3].dt is None:
        panel.axvline(0, color=INK, linewidth=0.8)
    else:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        panel.plot(circle.real, circle.imag, color=INK, linewidth=0.8)
        panel.set_aspect("equal", "datalim")
    label(panel, "real part", "imaginary part")
    legend(figure, [panel])
    return figure


def singular_values(result: OrderSuggestion, *, ax: Any = None) -> Figure:
    """The singular values of `jid.suggest_order`, against the level that chance reaches."""
    figure, (panel,) = panels(1, ax, height=2.2)
    values = result.singular_values
    colours = [BLUE if value > result.floor else GREY for value in values]
    panel.bar(np.arange(len(values)) + 1, values, color=colours)
    panel.axhline(result.floor, color=INK, linestyle="--", linewidth=1, label="chance")
    panel.locator_params(axis="x", integer=True)
    label(panel, "state", "singular value")
    legend(figure, [panel])
    return figure
