"""The mechanics and the work of breathing: chapters 6 and 7 of Frome (1972).

Flow is volume per unit of `dt`: with `dt` in minutes, flow in L/min gives power in J/min.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.base.arrays import array_module, is_traced
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.data.measurements import Numbers
from jaxid.estimate.derived import Derived
from jaxid.estimate.long_run import long_run_covariance
from jaxid.execution.program import program
from jaxid.numerics.tolerances import Rounding
from jaxid.signals.series import Series, as_pair, as_series, as_spacing
from jaxid.signals.spectra import Bandwise, CrossSpectrum, Spectrum, cross_spectrum, spectrum

# With a smaller singular value, unit regressors leave their coefficients under half the digits.
_SEPARABLE = Rounding(1e-8)


PASCALS = {"cmH2O": 98.0665, "mmHg": 133.322387415, "Pa": 1.0, "kPa": 1e3}
CUBIC_METRES = {"L": 1e-3, "mL": 1e-6, "m3": 1.0}


class Mechanics(Derived):
    """Scalar `value` and `stderr` by name, and the `fitted` pressure, `(rows,)`."""

    fitted: Series


def mechanics(
    pressure: Numbers,
    flow: Numbers,
    dt: Any,
    *,
    quadratic: bool = False,
    inertance: bool = False,
    drift: bool = False,
) -> Mechanics:
    """Fit P = V / compliance + resistance · F + baseline by least squares, where V = ∫ F dt.

    The standard errors allow for correlated noise in the pressure. Flow is taken as exact.

    Args:
        pressure: The transpulmonary pressure, `(rows,)`.
        flow: The flow into the lungs, `(rows,)`.
        dt: The time from row to row.
        quadratic: Add `quadratic` · F |F|, which opposes the flow in both directions.
        inertance: Add `inertance` · dF/dt.
        drift: Add `drift` · t, which absorbs an offset of the flow meter.
    """
    pressure, flow = as_pair(("pressure", "flow"), pressure, flow, rows=16)
    extra = {"quadratic": quadratic, "inertance": inertance, "drift": drift}
    names = ("compliance", "resistance", "baseline", *(name for name in extra if extra[name]))
    found = _mechanics(names, pressure, flow, as_spacing(dt))
    if not is_traced(found) and not np.isfinite(list(found.stderr.values())).all():
        raise InputError(
            f"This flow is too plain to separate {', '.join(names)}. Leave a term out."
        )
    return found


@program(0)
def _mechanics(names: tuple[str, ...], pressure: Series, flow: Series, dt: Array) -> Mechanics:
    slope = jnp.asarray(jnp.gradient(flow, dt))
    # The trapezoid rule, with Euler and Maclaurin's correction for the curvature.
    volume = dt * (jnp.cumsum(flow) - (flow + flow[0]) / 2) - dt**2 / 12 * (slope - slope[0])
    terms = {
        "compliance": volume,
        "resistance": flow,
        "baseline": jnp.ones(len(flow)),
        "quadratic": flow * jnp.abs(flow),
        "inertance": slope,
        "drift": dt * jnp.arange(len(flow)),
    }
    X = jnp.stack([terms[name] for name in names], axis=1)
    sizes = jnp.linalg.norm(X, axis=0)
    U, values, Vt = jnp.linalg.svd(X / sizes[None], full_matrices=False)
    influence = (
        (Vt.T / jnp.where(values > _SEPARABLE.share, values, jnp.nan)[None]) @ U.T / sizes[:, None]
    )
    estimates = influence @ pressure
    fitted = X @ estimates
    errors = influence * (pressure - fitted)[None]
    stderr = jnp.sqrt(jnp.diagonal(long_run_covariance(errors[:, None], 0)))
    # The coefficient of the volume is 1 / compliance.
    stderr = stderr.at[0].divide(estimates[0] ** 2)
    estimates = estimates.at[0].power(-1)
    value, error = (dict(zip(names, part, strict=True)) for part in (estimates, stderr))
    return Mechanics(value, error, fitted)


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
