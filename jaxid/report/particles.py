"""Plots of EM and of particle filters."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxid.base.errors import InputError
from jaxid.data.measurements import Data
from jaxid.estimate.history import PathHistory
from jaxid.estimate.result import Fit
from jaxid.nonlinear.particles import FilteredParticles, SmoothedParticles
from jaxid.report.style import BLUE, INK, Z95, band, label, legend, named, panels, thinned


def iterations(fit: Fit, *, ax: Any = None) -> Figure:
    """The log-likelihood and the first eleven parameters over the iterations of EM."""
    fit.require_single("plot.iterations")
    if not isinstance(fit.history, PathHistory):
        raise InputError("Only a fit by jid.ParticleEM or jid.ExactEM has iterations to draw.")
    curves = [-np.asarray(fit.history.loss), *np.asarray(fit.history.path).T]
    figure, axes = panels(min(len(curves), 12), ax, columns=2, height=1.7)
    names, ends = ["log-likelihood", *fit.names], [fit.loglik, *fit.estimates]
    for panel, name, values, end in zip(axes, names, curves, ends, strict=False):
        rows = thinned(values)
        panel.plot(rows, values[rows], color=BLUE, linewidth=1)
        panel.axhline(float(end), color=INK, linestyle="--", linewidth=1)
        if 0 < 100 * values.min() < values.max():
            panel.set_yscale("log")
        label(panel, "iteration", name)
    settled = curves[0][len(curves[0]) // 20 :]  # the first values would flatten the rest
    if np.isfinite(settled).all() and (width := np.ptp([*settled, fit.loglik])) > 0:
        axes[0].set_ylim(
            settled.min() - width / 4, max(settled.max(), float(fit.loglik)) + width / 4
        )
    return figure


def particles(
    result: FilteredParticles | SmoothedParticles, data: Data, *, ax: Any = None
) -> Figure:
    """The first six states with 95% bands, and for a filter the effective number of particles."""
    t, mean, sd = np.asarray(data.t), np.asarray(result.mean)[:, :6], np.sqrt(result.var)
    figure, axes = panels(mean.shape[1] + isinstance(result, FilteredParticles), ax, height=1.8)
    for i, (panel, x) in enumerate(zip(axes, mean.T, strict=False)):
        rows = thinned(x)
        margin = Z95 * sd[rows, i]
        band(panel, t[rows], x[rows], x[rows] - margin, x[rows] + margin, "mean")
        label(panel, named(data, "time"), f"x[{i}]")
    if isinstance(result, FilteredParticles):
        rows = thinned(np.asarray(result.ess))
        axes[-1].plot(t[rows], np.asarray(result.ess)[rows], color=INK, linewidth=0.8)
        axes[-1].set_ylim(bottom=0)
        label(axes[-1], named(data, "time"), "effective particles")
    legend(figure, axes)
    return figure
