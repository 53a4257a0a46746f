"""The work and the effort of breathing: chapters 6 and 7 of Frome (1972).

Flow is volume per unit of `dt`: with `dt` in minutes, flow in L/min gives power in J/min.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.base.arrays import array_module
from jaxid.base.errors import require_choice, require_count
from jaxid.data.measurements import Numbers
from jaxid.signals.series import Series, as_pair, as_series, as_spacing
from jaxid.signals.spectra import Bandwise, CrossSpectrum, Spectrum, cross_spectrum, spectrum

PASCALS = {"cmH2O": 98.0665, "mmHg": 133.322387415, "Pa": 1.0, "kPa": 1e3}
CUBIC_METRES = {"L": 1e-3, "mL": 1e-6, "m3": 1.0}


class Work(eqx.Module):
    """The work of breathing in joules, and its power in joules per unit of time.

    `work`, `power` and `steady` are scalars, and `density` is `(bands,)`. `power` is `steady` plus
    Σ density · spectra.bandwidth.
    """

    work: Float[Array, ""]  # ∫ P F dt over the record
    power: Float[Array, ""]
    steady: Float[Array, ""]  # the mean pressure times the mean flow
    density: Bandwise  # of the power, by frequency
    spectra: CrossSpectrum  # of pressure and flow, in their own units

    @property
    def frequency(self) -> Bandwise:
        """The centre of each band, `(bands,)`."""
        return self.spectra.frequency


def work(
    pressure: Numbers,
    flow: Numbers,
    dt: Any,
    pressure_unit: str = "cmH2O",
    volume_unit: str = "L",
    **options: Any,
) -> Work:
    """The work, (6.1.4), and the power by frequency, of `pressure` and `flow`, each `(rows,)`.

    The options are those of `spectrum`.
    """
    require_choice("pressure_unit", pressure_unit, PASCALS)
    require_choice("volume_unit", volume_unit, CUBIC_METRES)
    joules = PASCALS[pressure_unit] * CUBIC_METRES[volume_unit]
    pressure, flow = as_pair(("pressure", "flow"), pressure, flow)
    spectra = cross_spectrum(pressure, flow, dt, **options)
    power = joules * jnp.mean(pressure * flow)
    steady = joules * jnp.mean(pressure) * jnp.mean(flow)
    return Work(power * len(flow) * dt, power, steady, joules * spectra.cospectrum, spectra)


def flow_spectrum(volume: Numbers, dt: Any, **options: Any) -> Spectrum:
    """The spectrum of the first difference over `dt`, (7.2.1).

    `volume` is a volume or impedance trace, `(rows,)`. The options are those of `spectrum`.
    """
    return spectrum(jnp.diff(as_series("volume", volume, rows=3)) / as_spacing(dt), dt, **options)


def effort(volume: Numbers, dt: Any, window: int, scale: Any = 1.0) -> Float[Array, " windows"]:
    """W(k), (7.2.3): the mean square of the first difference over `dt`, in each whole window.

    The result is `((rows - 1) // window,)`.

    Args:
        volume: A volume or impedance trace, `(rows,)`.
        dt: The time from row to row.
        window: The number of differences in a window.
        scale: Multiplies W. With R K², the resistance and the squared calibration, it is power.
    """
    rows = require_count("window", window) + 1
    volume = as_series("volume", volume, rows=rows, varying=False)
    return effort_step(None, volume, dt, window, scale)[1]


def effort_step(
    pending: Series | None, piece: Numbers, dt: Any, window: int, scale: Any = 1.0
) -> tuple[Series, Float[Array, " windows"]]:
    """`effort` for a record that arrives in pieces, `(rows,)`, of any lengths.

    Returns the `pending` samples for the next call, a vector of at most `window` that starts as
    None, and W for each window that this piece completes, `(windows,)`.
    """
    window = require_count("window", window)
    trace = as_series("piece", piece, rows=0, varying=False)
    xp = array_module((pending, trace))
    trace = trace if pending is None else xp.concatenate([pending, trace])
    used = max(len(trace) - 1, 0) // window * window
    flow = xp.diff(trace[: used + 1]).reshape(used // window, window) / as_spacing(dt)
    return jnp.asarray(trace[used:]), jnp.asarray(scale * xp.mean(flow**2, axis=1))
