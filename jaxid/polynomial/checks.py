"""IDENT's checks of a polynomial model: its roots, and (27) to (30) for signal and noise."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, as_list
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import with_dynamics
from jaxid.linear.root_checks import cancellation, stability
from jaxid.linear.roots import Roots, factor_roots, factors_at, is_factored
from jaxid.model.description import Check
from jaxid.numerics.tolerances import ON_THE_LIMIT
from jaxid.polynomial.filters import response
from jaxid.signals.series import is_constant
from jaxid.signals.spectra import Spectrum, spectrum


class SignalAndNoise(NamedTuple):
    """The output's parts, as one-sided densities and as variances.

    The signal is the model's response to the data's inputs; its spectrum is the longest record's.
    `frequency`, `signal` and `noise` are `(bands,)`.
    The noise variance is infinite if the noise has an integrator or is unstable.
    """

    frequency: Float[Array, " bands"]
    signal: Float[Array, " bands"]
    noise: Float[Array, " bands"]
    signal_variance: float
    noise_variance: float

    @property
    def ratio(self) -> float:
        """The signal's variance over the noise's."""
        return self.signal_variance / self.noise_variance


def _noise_polynomials(fit: Fit) -> tuple[Array, Array]:
    if not is_factored(fit):
        raise InputError(f"{type(fit.model).__name__} is not a polynomial model.")
    above, below = (
        reduce(jnp.convolve, factors_at(fit, fit.params, part, None), jnp.ones(1))
        for part in ("noise zeros", "noise poles")
    )
    return above, below


def _innovation_variance(fit: Fit) -> Float[Array, ""]:
    return with_dynamics(fit.model, fit.params)[1]["variance"]


def noise_spectrum(fit: Fit, frequency: Float[Array, " points"]) -> Float[Array, " points"]:
    """The one-sided density of the output's noise, (29), in cycles per unit of the data's time."""
    above, below = (response(p, jnp.asarray(frequency) * fit.dt) for p in _noise_polynomials(fit))
    return 2 * fit.dt * _innovation_variance(fit) * jnp.abs(above / below) ** 2


def _noise_variance(fit: Fit) -> float:
    from scipy.linalg import solve_discrete_lyapunov

    above, below = map(np.asarray, _noise_polynomials(fit))
    if np.abs(np.roots(below)).max(initial=0) > 1 - ON_THE_LIMIT.share:
        return np.inf
    n = max(len(above), len(below))
    A, push = np.eye(n, k=1), np.pad(above, (0, n - len(above)))
    A[: len(below) - 1, 0] = -below[1:]
    covariance = solve_discrete_lyapunov(A, np.outer(push, push))
    return float(_innovation_variance(fit)) * float(covariance[0, 0])


def _signals(fit: Fit, data: DataLike) -> list[np.ndarray]:
    """The response to the inputs' variation. From rest, their means would add a transient."""
    varying = [
        replaced(d, u=np.asarray(d.u) - np.asarray(d.u).mean(axis=0), input_before=None)
        for d in as_list(data)
    ]
    return [np.asarray(found.mean)[:, 0] for found in fit.simulate(varying)]


def signal_and_noise(fit: Fit, data: DataLike) -> SignalAndNoise:
    """How much of the output a polynomial model puts down to its inputs, and how much to noise."""
    variance, signals = _noise_variance(fit), _signals(fit, data)
    longest = max(signals, key=len)
    quiet, span = is_constant(longest), 2 * (len(longest) // 200) + 3
    found: Spectrum = spectrum(np.arange(len(longest)) if quiet else longest, fit.dt, span=span)
    noise = noise_spectrum(fit, found.frequency)
    signal, signal_variance = found.sxx * (not quiet), float(np.var(np.concatenate(signals)))
    return SignalAndNoise(found.frequency, signal, noise, signal_variance, variance)


def polynomial_checks(fit: Fit, records: list[Data], inputs: Sequence[int]) -> list[Check]:
    """The roots of these inputs' paths and of the noise, and the ratio of signal to noise."""
    checks = []
    for j in [*inputs, None]:
        prefix, suffix = ("noise ", "") if j is None else ("", f" from {fit.inputs[j]}")
        poles = factor_roots(fit, f"{prefix}poles", j, errors=False)
        zeros = factor_roots(fit, f"{prefix}zeros", j, errors=False)
        checks += [
            stability(f"{prefix}poles{suffix}", poles),
            cancellation(f"{prefix}zeros{suffix}", zeros, poles),
        ]
    if inputs:
        with np.errstate(over="ignore", invalid="ignore"):
            signal = float(np.var(np.concatenate(_signals(fit, records))))
            noise = _noise_variance(fit)
        verdict = f"The signal has variance {signal:.4g}, and the noise {noise:.4g}."
        checks.append(Check("signal to noise", signal / noise, None, verdict))
    return checks


def seasonal_checks(fit: Fit, period: int) -> list[Check]:
    """A seasonal factor has a ring of roots, so only its like can cancel it, in the plane of zˢ."""
    p = with_dynamics(fit.model, fit.params)[1]

    def roots(name: str, sign: int, step: int) -> Roots:
        values = np.roots(np.append(1, sign * np.asarray(p[name]))).astype(complex)
        return Roots(values, np.full((len(values), 2), np.nan), step * float(fit.dt))

    return [
        stability("noise poles", factor_roots(fit, "noise poles", None, errors=False)),
        cancellation("noise zeros", roots("ma", 1, 1), roots("ar", -1, 1)),
        cancellation("seasonal zeros", roots("sma", 1, period), roots("sar", -1, period)),
    ]
