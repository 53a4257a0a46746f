"""Plots of polynomial models: their selection, their spectra and their tracked parameters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxid.base.errors import InputError
from jaxid.data.records import DataLike, as_list
from jaxid.estimate.result import Fit
from jaxid.linear.responses import frequency_response, impulse_response
from jaxid.polynomial.checks import signal_and_noise
from jaxid.polynomial.recursive import Tracked
from jaxid.polynomial.second_run import lasting
from jaxid.polynomial.selection import Selection
from jaxid.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    Z95,
    band,
    frequency_label,
    label,
    legend,
    named,
    panels,
    thinned,
    time_unit,
)
from jaxid.signals.series import is_constant
from jaxid.signals.transfer import transfer_function


def selection(result: Selection, *, ax: Any = None) -> Figure:
    """The criterion over AR orders and over input terms, and each input's S/N ratios."""
    inputs = result.padded.inputs
    figure, axes = panels(2 + len(inputs), ax, columns=2, height=2.1)
    curves = {"AR terms": result.ar_curve, "strongest input terms": result.input_curve}
    for panel, (name, scores) in zip(axes, curves.items(), strict=False):
        curve, best = np.asarray(scores), int(np.argmin(scores))
        panel.plot(curve, ".-", color=BLUE, linewidth=1)
        panel.plot(best, curve[best], "o", color=INK)
        label(panel, name, result.criterion, "the dot is the choice")
        # Too few terms are so much worse that they would hide the minimum.
        rise = 2 * np.ptp(curve[best:])
        if 0 < rise < np.ptp(curve):
            panel.set_ylim(curve[best] - 0.1 * rise, curve[best] + rise)
    for panel, name, ratios, mask, first in zip(
        axes[2:], inputs, result.ratios, result.masks, result.maximal.nk, strict=True
    ):
        panel.bar(
            first + np.arange(len(mask)), ratios, color=[BLUE if kept else GREY for kept in mask]
        )
        label(panel, "lag", "S/N ratio", f"{name}: blue is kept")
    for panel in axes:
        panel.locator_params(axis="x", integer=True)
    return figure


def selected_responses(result: Selection, steps: int | None = None, *, ax: Any = None) -> Figure:
    """Each input's impulse response with its 95% band: the maximal model's beside the chosen one's.

    After a second run, a dashed line is the first run's choice.
    """
    chosen = result.padded
    chosen.require_single("This plot")
    if result.maximal_fit is None:
        raise InputError("This selection was saved without its maximal model. Select again.")
    steps = lasting(chosen) if steps is None else steps
    responses = [impulse_response(fit, steps) for fit in (result.maximal_fit, chosen)]
    first = result.first_run
    earlier = None if first is None else impulse_response(first.padded, steps)
    figure, axes = panels(2 * len(chosen.inputs), ax, columns=2, height=2.3)
    for j, name in enumerate(chosen.inputs):
        pair = axes[2 * j : 2 * j + 2]
        for panel, found, kind in zip(pair, responses, ("maximal", "minimal"), strict=True):
            value, error = (np.asarray(part)[:, 0, j] for part in (found.value, found.stderr))
            band(panel, found.t, value, value - Z95 * error, value + Z95 * error, "model")
            panel.axhline(0, color=GREY, linewidth=0.8)
            title = f"{name} → {chosen.outputs[0]}: {kind} model"
            label(panel, named(chosen, "time"), "impulse response", title)
        if earlier is not None:
            value = np.asarray(earlier.value)[:, 0, j]
            pair[1].plot(earlier.t, value, "--", color=ORANGE, linewidth=1, label="first run")
            pair[1].autoscale()
        ends = [end for panel in pair for end in panel.get_ylim()]
        for panel in pair:
            panel.set_ylim(min(ends), max(ends))
    legend(figure, axes, axes[1].get_legend_handles_labels())
    return figure


def model_spectra(fit: Fit, data: DataLike, *, ax: Any = None) -> Figure:
    """The model's gain and phase over the nonparametric ones, and its signal and noise spectra.

    The nonparametric estimate takes each input alone, from the longest record.
    """
    record, parts = max(as_list(fit._matched(data)), key=len), signal_and_noise(fit, data)
    u, y = np.asarray(record.u), np.asarray(record.y)[:, 0]
    usable = len(y) >= 32 and not (np.isnan(y).any() or is_constant(y))
    inputs = [j for j in range(u.shape[1]) if usable and not is_constant(u[:, j])]
    figure, axes = panels(2 * len(inputs) + 1, ax, columns=2, height=2.3)
    model = (
        frequency_response(fit, np.linspace(0.002, 0.5, 250) / float(fit.dt)) if inputs else None
    )
    for gain, phase, j in zip(axes[::2], axes[1::2], inputs, strict=False):
        assert model is not None
        seen = transfer_function(u[:, j], y, fit.dt, length=min(len(y) // 4, 512))
        rows = np.asarray(seen.spectra.coherence) > seen.spectra.coherence_threshold()
        frequency, turn = np.asarray(seen.frequency)[rows], np.asarray(model.phase.value)[:, 0, j]
        # Of the phases that are whole turns apart, draw the one nearest the model's.
        near = np.interp(frequency, model.frequency, turn)
        measured = near + np.angle(np.asarray(seen.value)[rows] * np.exp(-1j * near))
        pairs = (
            (gain, np.asarray(seen.gain)[rows], model.gain.value[:, 0, j], "gain"),
            (phase, np.degrees(measured), np.degrees(turn), "phase (degrees)"),
        )
        for panel, dots, curve, name in pairs:
            panel.plot(
                frequency, dots, ".", color=INK, markersize=4, label="nonparametric, where coherent"
            )
            panel.plot(model.frequency, curve, color=BLUE, label="model")
            label(
                panel, frequency_label(time_unit(fit)), name, f"{fit.inputs[j]} → {fit.outputs[0]}"
            )
        gain.set_yscale("log" if np.any(model.gain.value[:, 0, j] > 0) else "linear")
    rows = thinned(np.asarray(parts.noise))
    for name, colour in {"signal": BLUE, "noise": ORANGE}.items():
        if np.any(density := np.asarray(getattr(parts, name))[rows]):
            axes[-1].semilogy(
                np.asarray(parts.frequency)[rows], density, color=colour, linewidth=1.2, label=name
            )
    label(axes[-1], frequency_label(time_unit(fit)), "density")
    if inputs:
        axes[-1].legend(frameon=False, fontsize="small")
    legend(figure, axes)
    return figure


def path(fit: Fit, *, ax: Any = None) -> Figure:
    """The first twelve parameters row by row in the last pass of `Recursive`, with 95% bands."""
    if not isinstance(fit.history, Tracked):
        raise InputError("Only a fit by jid.Recursive has a path of its parameters.")
    t, values, errors = map(np.asarray, (fit.history.t, fit.history.path, fit.history.errors))
    x, axis = (t, named(fit, "time")) if (np.diff(t) > 0).all() else (np.arange(len(t)), "row")
    figure, axes = panels(min(len(fit.names), 12), ax, columns=2, height=1.7)
    for panel, name, value, error in zip(axes, fit.names, values.T, errors.T, strict=False):
        rows, settled = thinned(value), slice(len(value) // 20, None)
        ends = (value - Z95 * error)[rows], (value + Z95 * error)[rows]
        band(panel, x[rows], value[rows], *ends, "estimate")
        margin = 3 * np.median(error[settled])
        if 0 < margin < np.inf:  # the first rows swing too far to show
            panel.set_ylim(value[settled].min() - margin, value[settled].max() + margin)
        label(panel, axis, name)
    legend(figure, axes)
    return figure
