"""Plots of series, correlations and spectra. `time_unit`, such as "s", labels their axes."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.data.records import DataLike, as_list
from jaxid.report.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    Z95,
    band,
    frequency_label,
    label,
    legend,
    named,
    panels,
    shows_dates,
    thinned,
    time_axis,
    time_label,
)
from jaxid.signals.breathing import Work
from jaxid.signals.description import Description
from jaxid.signals.lung import Mechanics
from jaxid.signals.series import as_pair
from jaxid.signals.spectra import CrossSpectrum, Spectrum
from jaxid.signals.transfer import TransferFunction
from jaxid.signals.validation import Validation

_HALF_WIDTH = 42  # the characters of a title above one of two panels


def data(data: DataLike, *, ax: Any = None) -> Figure:
    """Each output and input against time. An input is held from one row to the next."""
    records = as_list(data)
    names = records[0].outputs + records[0].inputs
    figure, axes = panels(len(names), ax, height=1.6)
    if not all(map(shows_dates, records)):  # they share the axes
        records = [replaced(record, _dates=None) for record in records]
    for record in records:
        columns = np.hstack([record.y, record.u]).T
        style: dict[str, Any] = {"linewidth": 0.8, "markersize": 6 if len(record) <= 100 else 1.5}
        for panel, name, x in zip(axes, names, columns, strict=True):
            rows, joins = thinned(x), "steps-post" if name in record.inputs else "default"
            t = time_axis(panel, record)
            panel.plot(t[rows], x[rows], ".-", color=BLUE, drawstyle=joins, **style)
            label(panel, time_label(record), named(record, name).replace(" (", "\n("))
    ends = [end for panel in axes for end in panel.get_xlim()]
    for panel in axes:
        panel.set_xlim(min(ends), max(ends))
    return figure


def stems(panel: Axes, lags: Any, values: Any, limit: Any = None) -> None:
    """Values by lag, with dashed lines at ±`limit`."""
    panel.vlines(lags, 0, np.asarray(values), color=BLUE, linewidth=1.5)
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.locator_params(axis="x", integer=True)
    for side in () if limit is None else (-1, 1):
        edge = side * np.broadcast_to(limit, np.shape(lags))
        panel.plot(lags, edge, color=GREY, linestyle="--", linewidth=0.9)


def correlations(result: Description, name: str = "", *, ax: Any = None) -> Figure:
    """The autocorrelations and partial autocorrelations of `describe`, with 95% bands."""
    figure, (left, right) = panels(2, ax, columns=2, height=2.0)
    lags = np.arange(1, len(result.acf))
    stems(left, lags, result.acf[1:], Z95 * np.asarray(result.acf_stderr)[1:])
    stems(right, lags, result.pacf[1:], Z95 * float(result.pacf_stderr))
    label(left, "lag", "autocorrelation", name)
    label(right, "lag", "partial autocorrelation")
    return figure


def cross_correlation(
    values: Any, rows: int | None = None, name: str = "", *, ax: Any = None
) -> Figure:
    """The result of `ccf`. Given the `rows`, it has the 95% band for a prewhitened pair."""
    figure, (panel,) = panels(1, ax, height=2.0)
    stems(panel, np.arange(len(values)) - len(values) // 2, values, rows and Z95 / np.sqrt(rows))
    label(panel, "lag", "cross-correlation", name)
    return figure


def covariances(
    xx: Any, yy: Any, xy: Any, names: tuple[str, str] = ("x", "y"), *, ax: Any = None
) -> Figure:
    """The `autocovariance` of x and of y, and their `cross_covariance`: Frome's Fig. 6.3."""
    figure, axes = panels(3, ax, height=1.7)
    for panel, values, name in zip(axes, (xx, yy), names, strict=False):
        stems(panel, np.arange(len(values)), values)
        label(panel, "lag", "autocovariance", name)
    stems(axes[2], np.arange(len(xy)) - len(xy) // 2, xy)
    label(axes[2], "lag", "cross-covariance", " → ".join(names))
    return figure


def _banded(panel: Axes, frequency: Any, value: Any, ends: Any, y: str, title: str = "") -> None:
    rows = thinned(np.asarray(value))
    x, middle, lower, upper = (np.asarray(part)[rows] for part in (frequency, value, *ends))
    band(panel, x, middle, lower, upper, "estimate")
    label(panel, "", y, title)


def _visible(density: Any) -> np.ndarray:
    """Without what is only rounding, which would stretch a logarithmic axis."""
    return np.where(density > 1e-14 * np.max(density), density, np.nan)


def _density(panel: Axes, result: Spectrum, name: str) -> None:
    if result.sxx.ndim != 1:
        raise InputError("These are several spectra. Draw them with plot.spectra.")
    panel.set_yscale("log", nonpositive="mask")
    _banded(panel, result.frequency, _visible(result.sxx), result.confint(), "density", name)


def _phase(panel: Axes, result: CrossSpectrum) -> None:
    """Only where the coherence gives it a meaning."""
    rows = np.flatnonzero(np.asarray(result.coherence) > result.coherence_threshold())
    rows = rows[:: len(rows) // 1000 + 1]
    frequency, phase, *ends = (
        np.asarray(x)[rows] for x in (result.frequency, result.phase, *result.phase_confint())
    )
    panel.vlines(frequency, *np.degrees(ends), color=BLUE, alpha=0.3, linewidth=1)
    panel.plot(frequency, np.degrees(phase), ".", color=BLUE, markersize=4)
    panel.set(
        ylim=(-200, 200), yticks=range(-180, 181, 90), xlim=(0, 1.04 * float(result.frequency[-1]))
    )
    label(panel, "", "phase (degrees)", "where coherent")


def _over_frequency(figure: Figure, axes: list[Axes], time_unit: str) -> Figure:
    for panel in axes:
        label(panel, frequency_label(time_unit), panel.get_ylabel(), panel.get_title("left"))
    legend(figure, axes)
    return figure


def spectrum(result: Spectrum, name: str = "", *, time_unit: str = "", ax: Any = None) -> Figure:
    """A spectral density with its 95% band."""
    figure, axes = panels(1, ax, height=2.3)
    _density(axes[0], result, name)
    return _over_frequency(figure, axes, time_unit)


def spectra(
    results: Spectrum | Mapping[str, Spectrum],
    name: str = "",
    *,
    time_unit: str = "",
    ax: Any = None,
) -> Figure:
    """Spectra laid over one another: those of `period_spectra`, or any by name."""
    if isinstance(results, Spectrum):
        each = zip(np.atleast_2d(results.frequency), np.atleast_2d(results.sxx), strict=True)
        curves = {f"period {i}": curve for i, curve in enumerate(each, 1)}
    elif isinstance(results, Mapping) and results:
        curves = {str(key): (one.frequency, one.sxx) for key, one in results.items()}
    else:
        raise InputError("plot.spectra takes the result of period_spectra, or spectra by name.")
    figure, (panel,) = panels(1, ax, height=3.0)
    panel.set_yscale("log", nonpositive="mask")
    few, shades = len(curves) <= len(PALETTE), colormaps["viridis"]
    colours = PALETTE if few else shades(np.linspace(0, 1, len(curves)))
    for (frequency, density), colour in zip(curves.values(), colours, strict=False):
        rows = thinned(np.asarray(density))
        panel.plot(np.asarray(frequency)[rows], _visible(density)[rows], color=colour, lw=1.1)
    label(panel, frequency_label(time_unit), "density", name)
    if few or isinstance(results, Mapping):
        legend(figure, [panel], (list(panel.lines)[-len(curves) :], list(curves)))
    else:
        scale = ScalarMappable(Normalize(1, len(curves)), shades)
        figure.colorbar(scale, ax=panel, label="period", ticks=MaxNLocator(integer=True))
    return figure


def cross_spectrum(
    result: CrossSpectrum,
    names: tuple[str, str] = ("x", "y"),
    *,
    time_unit: str = "",
    ax: Any = None,
) -> Figure:
    """Both spectra, the coherence over its threshold, the phase, cospectrum and quadrature."""
    figure, axes = panels(6, ax, columns=2, height=2.1)
    _density(axes[0], result, names[0])
    _density(axes[1], result.y, names[1])
    coherence = result.coherence, result.coherence_confint()
    _banded(axes[2], result.frequency, *coherence, "coherence", "dashed: chance, 95%")
    rows = thinned(np.asarray(result.cospectrum))
    frequency = np.asarray(result.frequency)[rows]
    axes[2].plot(frequency, result.coherence_threshold()[rows], "--", color=INK, linewidth=0.9)
    axes[2].set_ylim(0, 1.02)
    _phase(axes[3], result)
    for panel, name in zip(axes[4:], ("cospectrum", "quadrature"), strict=True):
        panel.plot(frequency, np.asarray(getattr(result, name))[rows], color=BLUE, linewidth=1.2)
        label(panel, "", name)
    return _over_frequency(figure, axes, time_unit)


def transfer_function(
    result: TransferFunction, name: str = "", *, time_unit: str = "", ax: Any = None
) -> Figure:
    """The nonparametric gain and phase, with 95% bands."""
    figure, axes = panels(2, ax, columns=2, height=2.3)
    axes[0].set_yscale("log")
    lower, upper = (np.clip(end, result.gain / 1e6, result.gain * 1e6) for end in result.confint())
    gain = np.where(result.gain > 0, result.gain, np.nan)
    _banded(axes[0], result.frequency, gain, (lower, upper), "gain", name)
    _phase(axes[1], result.spectra)
    return _over_frequency(figure, axes, time_unit)


def pulse_response(values: Any, name: str = "", *, band: float = 1, ax: Any = None) -> Figure:
    """The result of `signals.impulse_response`, against rows if its `band` is given."""
    figure, (panel,) = panels(1, ax, height=2.0)
    stems(panel, np.arange(len(values)) / band, values)
    label(panel, "lag", "impulse response", name)
    return figure


def _elapsed_label(time_unit: str) -> str:
    return "time from the start" + (f" ({time_unit})" if time_unit else "")


def mechanics(
    result: Mechanics,
    pressure: Any,
    dt: float = 1.0,
    name: str = "pressure",
    *,
    time_unit: str = "",
    ax: Any = None,
) -> Figure:
    """The measured and the fitted pressure; and any compliance and resistance of each breath."""
    pair = as_pair(("pressure", "the fitted pressure"), pressure, result.fitted, varying=False)
    breaths = result.breaths
    terms = (
        [] if breaths is None else [x for x in ("compliance", "resistance") if x in result.value]
    )
    figure, axes = panels(1 + len(terms), ax, height=2.0)
    for x, text, colour in zip(pair, ("measured", "fitted"), (GREY, BLUE), strict=True):
        rows = thinned(x)
        axes[0].plot(dt * rows, x[rows], color=colour, linewidth=0.9, label=text)
    label(axes[0], _elapsed_label(time_unit), name, f"R² = {float(result.r_squared):.4f}")
    for panel, term in zip(axes[1:], terms, strict=True):
        assert breaths is not None
        panel.plot(dt * np.asarray(breaths.start), breaths.value[term], "o", color=BLUE, ms=4)
        panel.axhline(float(result.value[term]), color=INK, linestyle="--", linewidth=0.9)
        panel.set_xlim(axes[0].get_xlim())
        label(panel, _elapsed_label(time_unit), term, "each breath; dashed: their median")
    legend(figure, axes)
    return figure


def work(result: Work, *, time_unit: str = "", ax: Any = None) -> Figure:
    """The power of breathing by frequency."""
    figure, (panel,) = panels(1, ax, height=2.2)
    power, width = np.asarray(result.density), np.asarray(result.spectra.bandwidth)
    edges = float(result.frequency[0]) - width[0] / 2 + np.append(0, np.cumsum(width))
    panel.stairs(power, edges, fill=True, color=BLUE)
    title = f"The area is the power, in joules per {time_unit or 'unit of time'}."
    label(panel, frequency_label(time_unit), "joules per cycle", title)
    return figure


def effort(values: Any, duration: float = 1.0, *, time_unit: str = "", ax: Any = None) -> Figure:
    """W(k) over time, for windows of this `duration`."""
    figure, (panel,) = panels(1, ax, height=2.0)
    panel.stairs(np.asarray(values), duration * np.arange(len(values) + 1), fill=True, color=ORANGE)
    label(panel, _elapsed_label(time_unit), "effort W")
    return figure


def validation(result: Validation, *, ax: Any = None) -> Figure:
    """The correlations behind the first twelve residual tests, over their standard errors.

    Rings in a panel of whiteness are the partial autocorrelations.
    """
    shown = result.correlograms[:12]
    if not shown:
        raise InputError("No residual test could be made, so there is nothing to draw.")
    figure, axes = panels(len(shown), ax, columns=2, height=1.9)
    for panel, (title, lags, scores) in zip(axes, shown, strict=True):
        stems(panel, lags, scores, Z95)
        label(panel, "lag", "correlation / its sd", textwrap.fill(title, _HALF_WIDTH))
        for partial in (found for found in result._partials if found.title == title):
            style: dict[str, Any] = {"color": ORANGE, "fillstyle": "none", "markersize": 4}
            panel.plot(partial.lags, partial.scores, "o", label="partial autocorrelation", **style)
    legend(figure, axes)
    return figure
