"""Bode plots: a grid of outputs by inputs, with each gain above its phase."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import (
    Formatter,
    Locator,
    LogLocator,
    MaxNLocator,
    MultipleLocator,
    NullLocator,
)

from jaxid.base.errors import InputError, require_choice
from jaxid.estimate.result import Fit
from jaxid.linear.responses import FrequencyResponse, frequency_response
from jaxid.report.overlay import by_name, line_style
from jaxid.report.style import WIDTH, Z95, frequency_label, label, legend, named, panels, time_unit

_MOST_COLUMNS = 4  # further inputs wrap, so that a page need not shrink the figure
_DEEPEST = 160  # dB below the peak: a zero on the unit circle would take the axis to rounding
_LEAST_SPAN = 2  # dB or degrees, so that a flat curve looks flat
Channels = str | Sequence[str] | None


class _Curve(NamedTuple):
    """A gain in dB or a phase in degrees, and half the width of its band."""

    number: int  # of its fit
    frequency: np.ndarray
    value: np.ndarray
    margin: np.ndarray


def _decibels(gain: Any) -> Any:
    return 20 * np.log10(gain)


def _ratio(decibels: Any) -> Any:
    return 10 ** (np.asarray(decibels) / 20)


class _DecibelLocator(Locator):
    def __call__(self) -> Any:
        assert self.axis is not None
        ends = _decibels(self.axis.get_view_interval())
        return _ratio(MaxNLocator(4, steps=[1, 2, 4, 5, 10]).tick_values(*ends))


class _DecibelFormatter(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{round(_decibels(x), 6) + 0.0:g}") if x > 0 else ""


def bode(
    fit: Fit | Mapping[str, Fit],
    frequency: Any = None,
    *,
    outputs: Channels = None,
    inputs: Channels = None,
    ax: Any = None,
) -> Figure:
    """`jid.frequency_response` in dB and degrees, with 95% bands, as a grid of outputs by inputs.

    The gain's axis is marked in dB but holds plain ratios, so add curves or limits as ratios.

    Args:
        fit: A linear fit, or several by name, each drawn where it has the first one's channels.
        frequency: In cycles per unit of time, `(points,)`.
        outputs: The names of those to draw; by default all.
        inputs: The same, of inputs.
        ax: Axes to draw on: for each output, for each input, the gain's and then the phase's.
    """
    fits = by_name(fit)
    found = _responses(list(fits.values()), frequency)
    first = next(iter(fits.values()))
    targets = _chosen("outputs", outputs, first.outputs)
    sources = _chosen("inputs", inputs, first.inputs)
    _require_comparable(fits, targets, sources)
    columns = _columns(len(sources))
    figure, axes = panels(
        2 * len(targets) * len(sources), _grid(len(targets), len(sources)) if ax is None else ax
    )
    across = frequency_label(time_unit(first))
    for place, (target, source) in enumerate(product(targets, sources)):
        gain, phase = axes[2 * place : 2 * place + 2]
        pairs = [
            _curves(number, response, one.outputs.index(target), one.inputs.index(source))
            for number, (one, response) in enumerate(zip(fits.values(), found, strict=True))
            if target in one.outputs and source in one.inputs
        ]
        _draw_gain(gain, [curve for curve, _ in pairs])
        _draw_phase(phase, [curve for _, curve in pairs])
        names = named(first, source), named(first, target)
        title = (" →\n" if columns * len("".join(names)) > 72 else " → ").join(names)
        label(gain, across, "gain (dB)", title)
        label(phase, across, "phase (degrees)", title if ax is not None else "")
    if ax is None:
        _drop_repeated_labels(figure, axes)
    entries = [axes[0].plot([], [], **line_style(n))[0] for n in range(len(fits))]
    shade = line_style(0)["color"] if len(fits) == 1 else "black"
    shaded = axes[0].fill_between([], [], color=shade, alpha=0.15, linewidth=0)
    legend(figure, axes, ([*entries, shaded], [*fits, "95% band"]))
    return figure


def _responses(fits: list[Fit], frequency: Any) -> list[FrequencyResponse]:
    """By default, all from the lowest frequency that any needs, each to its own Nyquist."""
    found = [jax.device_get(frequency_response(fit, frequency)) for fit in fits]
    lowest = min(own.frequency[0] for own in found)
    for place, (fit, own) in enumerate(zip(fits, found, strict=True)):
        if own.frequency[0] > lowest:
            wider = np.geomspace(lowest, own.frequency[-1], len(own.frequency))
            found[place] = jax.device_get(frequency_response(fit, wider))
    return found


def _chosen(role: str, chosen: Channels, names: tuple[str, ...]) -> list[str]:
    wanted = names if chosen is None else [chosen] if isinstance(chosen, str) else chosen
    if not wanted:
        raise InputError(f"{role} is empty. Choose from {list(names)}.")
    for name in wanted:
        require_choice(f"A name in {role}", name, names)
    return list(wanted)


def _require_comparable(fits: dict[str, Fit], targets: list[str], sources: list[str]) -> None:
    units = sorted({time_unit(one) for one in fits.values()} - {""})
    if len(units) > 1:
        raise InputError(f"These fits count time in {units}, so they share no axis of frequency.")
    for name, one in fits.items():
        if set(targets).isdisjoint(one.outputs) or set(sources).isdisjoint(one.inputs):
            raise InputError(
                f"{name!r} has no path from {sources} to {targets}: its inputs are "
                f"{list(one.inputs)} and its outputs {list(one.outputs)}."
            )


def _columns(nu: int) -> int:
    lines = -(-nu // _MOST_COLUMNS)
    return -(-nu // lines)


def _grid(ny: int, nu: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns = _columns(nu)
    lines = -(-nu // columns)
    size = max(WIDTH, 2.6 * columns), 0.8 + (4.2 if ny * lines == 1 else 2.9) * ny * lines
    figure = plt.figure(figsize=size, layout="constrained")
    cells = figure.add_gridspec(2 * ny * lines, columns)
    return [
        figure.add_subplot(cells[2 * (i * lines + j // columns) + part, j % columns])
        for i, j, part in product(range(ny), range(nu), range(2))
    ]


def _drop_repeated_labels(figure: Figure, axes: list[Axes]) -> None:
    for gain in axes[::2]:
        gain.tick_params(axis="x", which="both", labelbottom=False)
    for panel in axes:
        panel.tick_params(labelsize="small")
        cell = panel.get_subplotspec()
        if cell is not None and not cell.is_first_col():
            panel.set_ylabel("")
        if len(axes) > 2:
            panel.xaxis.label.set_visible(False)
    if len(axes) > 2:
        figure.supxlabel(axes[0].get_xlabel(), fontsize="medium", parse_math=False)
    axes[0].xaxis.label.set_visible(False)


def _curves(number: int, found: FrequencyResponse, i: int, j: int) -> tuple[_Curve, _Curve]:
    parts = found.gain.value, found.gain.stderr, found.phase.value, found.phase.stderr
    gain, gain_error, phase, phase_error = (np.asarray(part)[:, i, j] for part in parts)
    reached = np.isfinite(gain) & (gain > 0)
    gain, phase = np.where(reached, [gain, phase], np.nan)
    frequency = np.asarray(found.frequency)
    # By the delta method, the error of log |G| is the relative error of |G|.
    return (
        _Curve(number, frequency, _decibels(gain), Z95 * _decibels(np.exp(1)) * gain_error / gain),
        _Curve(number, frequency, np.degrees(phase), Z95 * np.degrees(phase_error)),
    )


def _draw_gain(panel: Axes, curves: list[_Curve]) -> None:
    panel.set_yscale("log")
    _draw(panel, curves, _ratio, _DEEPEST)
    panel.yaxis.set_major_locator(_DecibelLocator())
    panel.yaxis.set_major_formatter(_DecibelFormatter())
    panel.yaxis.set_minor_locator(NullLocator())


def _draw_phase(panel: Axes, curves: list[_Curve]) -> None:
    # A negative gain starts at 180° or at −180°, as rounding has it. All follow the first fit.
    turns = [np.nan_to_num(np.round((c.value[0] - curves[0].value[0]) / 360)) for c in curves]
    aligned = [c._replace(value=c.value - 360 * n) for c, n in zip(curves, turns, strict=True)]
    _draw(panel, aligned, np.asarray, np.inf)
    eighths = np.ptp(panel.get_ylim()) / 45
    if eighths > 2:  # up to five marks, at 45°, 90°, 180°, … apart
        panel.yaxis.set_major_locator(
            MultipleLocator(45 * 2 ** np.ceil(np.log2(max(eighths / 5, 1))))
        )


def _draw(panel: Axes, curves: list[_Curve], placed: Any, deepest: float) -> None:
    """`placed` takes the curves' unit to that of the axis."""
    panel.set_xscale("log")
    panel.xaxis.set_major_locator(LogLocator(numticks=6))
    frequency = np.concatenate([curve.frequency for curve in curves])
    if np.ptp(positive := np.append(frequency[frequency > 0], frequency.max())) > 0:
        panel.set_xlim(positive.min(), positive.max())
    values = np.concatenate([curve.value for curve in curves])
    if np.isnan(values).all():
        panel.text(0.5, 0.5, "no response", ha="center", va="center", transform=panel.transAxes)
        panel.tick_params(axis="y", left=False, labelleft=False)
        return
    high = np.nanmax(values)
    low = max(np.nanmin(values), high - deepest)
    span = max(high - low, _LEAST_SPAN)
    edges = [np.array([(low + high - span) / 2, (low + high + span) / 2])]
    for number, x, value, margin in curves:
        style = line_style(number)
        panel.plot(x, placed(value), **style)
        band = np.clip([value - margin, value + margin], low - span, high + span)
        panel.fill_between(x, *placed(band), color=style["color"], alpha=0.15, linewidth=0)
        edges.append(band.ravel())
    # A band may widen the axis, but not so far that it flattens the curves.
    shown = np.clip(np.concatenate(edges), low - span / 2, high + span / 2)
    panel.set_ylim(*placed([np.nanmin(shown) - span / 20, np.nanmax(shown) + span / 20]))
