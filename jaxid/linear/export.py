"""A fitted linear model as a system of scipy.signal or python-control."""

from math import comb, perm
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxid.base.errors import InputError, require_count
from jaxid.estimate.result import Fit
from jaxid.linear.realisation import series
from jaxid.linear.responses import realised
from jaxid.numerics.tolerances import WHOLE_STEP

if TYPE_CHECKING:
    import control
    import scipy.signal


Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _shift(steps: float) -> Matrices:
    """A delay in discrete time. A fraction of a step blends its two neighbours."""
    steps = round(steps) if abs(steps - round(steps)) < WHOLE_STEP.share else steps
    n = int(np.ceil(steps))
    taps = np.maximum(1 - np.abs(np.arange(n + 1) - steps), 0)[None]
    return np.eye(n, k=-1), np.eye(n, 1), taps[:, 1:], taps[:, :1]


def _pade(delay: float, order: int) -> Matrices:
    """Padé's approximation of a delay, as all-pass sections, which stay well conditioned."""
    system = _shift(0)
    coefficients = [comb(order, i) / perm(2 * order, i) for i in range(order + 1)]
    for pole in np.polynomial.polynomial.polyroots(coefficients) / delay if delay else ():
        if pole.imag >= 0:
            rate, size = -pole.real, abs(pole)
            A = np.array([[-2 * rate, -size], [size, 0]] if pole.imag else [[-rate]])
            B, sign = np.eye(len(A), 1) * np.sqrt(-2 * A[0, 0]), 1 if pole.imag else -1
            system = series(system, (A, B, -sign * B.T, sign * np.eye(1)))
    return system


def _matrices(fit: Fit, pade: int) -> tuple[Matrices, float | None]:
    from scipy.linalg import block_diag

    if not isinstance(fit, Fit):
        raise InputError(
            f"Only a fit can be exported, not a {type(fit).__name__}. A selection has one as .fit."
        )
    system = jax.device_get(realised(fit, fit.params))
    if not fit.inputs:
        raise InputError("This model has no input, so it has no transfer function to export.")
    if not np.isfinite(fit.loglik):
        raise InputError(f"This fit has no model to export. {fit.message}")
    for name, delay in zip(fit.inputs, system.delay, strict=True):
        if delay < 0:
            raise InputError(
                f"The output leads {name!r} by {-delay:g}, which no causal system can. Shift that "
                "input and fit again."
            )
    dt, order = None if system.dt is None else float(system.dt), require_count("pade", pade)
    if order > 20:
        raise InputError(f"pade is {order}, but above 20 rounding spoils the approximation.")
    delays = [_pade(float(x), order) if dt is None else _shift(float(x) / dt) for x in system.delay]
    A, B, C, D = (block_diag(*parts) for parts in zip(*delays, strict=True))
    return series((A, B, C, D), system[:4]), dt


def to_scipy(fit: Fit, pade: int = 10) -> "scipy.signal.StateSpace":
    """The path from inputs to outputs as a `scipy.signal.StateSpace`, without noise or offsets.

    A delay in discrete time becomes further states, exactly. In continuous time it becomes
    Padé's approximation of the order `pade`, whose phase holds up to about pade / delay rad a
    unit of time.
    """
    from scipy.signal import StateSpace

    matrices, dt = _matrices(fit, pade)
    return StateSpace(*matrices) if dt is None else StateSpace(*matrices, dt=dt)


def _labels(names: tuple[str, ...]) -> list[str]:
    """python-control allows no dot in a label, and keeps only one of two that are equal."""
    labels: list[str] = []
    for name in names:
        label = name.replace(".", "_")
        while label in labels or (label != name and label in names):
            label += "_"
        labels.append(label)
    return labels


def to_control(fit: Fit, pade: int = 10) -> "control.StateSpace":
    """The same as `to_scipy`, as a `control.StateSpace` with the channels' names."""
    try:
        import control
    except ImportError:
        raise InputError(
            'This needs python-control. Run pip install control, or pip install ".[control]" in '
            "a clone of jaxid."
        ) from None
    matrices, dt = _matrices(fit, pade)
    return control.ss(*matrices, dt or 0, inputs=_labels(fit.inputs), outputs=_labels(fit.outputs))
