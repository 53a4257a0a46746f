"""The spectrum that a polynomial model gives to a series."""

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxid.estimate.result import Fit
from jaxid.polynomial.checks import noise_spectrum
from jaxid.report.style import BLUE, frequency_label, label, panels, time_unit

# The frequencies are multiples of 1 over this prime, so that none is a season's, at which a
# seasonal difference makes the density infinite.
_PARTS = 2399
_HOUR = 3600.0  # with rows this many seconds apart, a frequency in Hz says nothing to a reader


def density(fit: Fit) -> Figure:
    """The one-sided density of the noise, up to half the sampling rate."""
    dt, unit = float(fit.dt), time_unit(fit)
    per_row = np.arange(1, _PARTS / 2) / _PARTS
    values = np.asarray(noise_spectrum(fit, jnp.asarray(per_row / dt))) / dt
    step, unit = (1.0, "row") if unit == "s" and dt >= _HOUR else (dt, unit)
    figure, (panel,) = panels(1, None, height=2.3)
    panel.semilogy(per_row / step, values * step, color=BLUE, linewidth=1.2)
    label(panel, frequency_label(unit), "density")
    return figure
