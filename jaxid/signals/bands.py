"""The power and the gain in a band of frequencies, with errors for Gaussian series."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.base.arrays import is_traced, real_array
from jaxid.base.errors import InputError
from jaxid.estimate.derived import Derived, Interval, normal_quantile
from jaxid.execution.program import program
from jaxid.signals.smoothing import Smoother

Bandwise = Float[Array, "*batch bands"]
Number = Float[Array, " *batch"]

_SLACK = 1e-9  # relative: edges and degrees of freedom that agree but for rounding


class BandPower(Derived):
    """The variance within a band: `value` and `stderr`, each a scalar for one spectrum."""

    def confint(self, level: float = 0.95) -> Interval:
        """The chi-square interval, with Wilson and Hilferty's quantiles."""
        z = normal_quantile(level)
        # Satterthwaite's degrees of freedom. The square of an estimate overstates them by 2.
        dof = 2 * (self.value / jnp.where(self.stderr > 0, self.stderr, 1)) ** 2 - 2
        spread = 2 / (9 * jnp.maximum(dof, 1))
        roots = (jnp.maximum(1 - spread + side * z * jnp.sqrt(spread), 0) for side in (1, -1))
        return Interval(*(jnp.where(self.value > 0, self.value / root**3, 0) for root in roots))


class BandGain(Derived):
    """The gain within a band: `value`, `stderr` and `coherence`, each a scalar for one pair.

    `coherence` is the share of the output's power in the band that the input explains.
    """

    coherence: Number
    _square: Number  # unbiased, so it may be negative
    _square_stderr: Number

    def confint(self, level: float = 0.95) -> Interval:
        """The root of the interval of the squared gain. It starts at 0 if no path is shown."""
        margin = normal_quantile(level) * self._square_stderr
        lower = jnp.maximum(self._square - margin, 0)
        return Interval(jnp.sqrt(lower), jnp.sqrt(self.value**2 + margin))


def _edges(smoother: Smoother) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, in cycles per row, that each estimate stands for."""
    centre, width, _, _ = smoother.bands()
    return np.maximum(centre - width / 2, 0), np.minimum(centre + width / 2, smoother.highest)


def band_weights(smoother: Smoother, bandwidth: Bandwise, low: Any, high: Any) -> Bandwise:
    """Each estimate's bandwidth, times the share of it that lies from `low` to `high`."""
    ends = real_array("low", low), real_array("high", high)
    if any(end.shape for end in ends):
        raise InputError(f"low and high must each be one frequency, not {low!r} and {high!r}.")
    if not is_traced((bandwidth, ends)):
        width, (first, last) = smoother.bands().width, map(float, ends)
        for rate in np.unique(np.asarray(bandwidth)[..., 0] / width[0]):
            _require_resolved(first, last, rate * smoother.highest, rate * width.max())
    return _weights(smoother, bandwidth, *ends)


def _require_resolved(low: float, high: float, highest: float, resolution: float) -> None:
    if not 0 <= low < high <= highest * (1 + _SLACK):
        raise InputError(
            f"The band from {low:g} to {high:g} must rise, and lie between 0 and {highest:g}, "
            "where this spectrum ends. Frequencies are in cycles per unit of dt."
        )
    if high - low < resolution * (1 - _SLACK):
        raise InputError(
            f"The band from {low:g} to {high:g} is narrower than one estimate of this spectrum, "
            f"{resolution:.3g}. Smooth less, or take a longer record."
        )


def _like(values: Any, array: Array) -> Array:
    return jnp.broadcast_to(values, array.shape)


@program(0)
def _weights(smoother: Smoother, bandwidth: Bandwise, low: Array, high: Array) -> Bandwise:
    rate = bandwidth / _like(smoother.bands().width, bandwidth)
    start, end = (rate * _like(edge, rate) for edge in _edges(smoother))
    return bandwidth * (jnp.clip(high, start, end) - jnp.clip(low, start, end)) / (end - start)


def _stderr_of_sum(errors: Bandwise, correlation: np.ndarray) -> Number:
    """Of terms with these standard errors, and this correlation at each distance from 0."""
    variance = jnp.sum(errors**2, axis=-1)
    for distance, r in enumerate(correlation[1 : errors.shape[-1]], 1):
        variance += 2 * r * jnp.sum(errors[..., distance:] * errors[..., :-distance], axis=-1)
    return jnp.sqrt(variance)


@program(0)
def power(smoother: Smoother, weights: Bandwise, sxx: Bandwise) -> BandPower:
    """Σ weights · sxx, where each estimate has the variance 2 S² / dof."""
    relative = 2 / np.maximum(smoother.bands().dof, 1)
    # The mean of a product of two estimates exceeds that of the densities by their covariance.
    r, usual = smoother.correlation(), np.median(relative)
    errors = weights * sxx * _like(np.sqrt(relative / (1 + relative)), sxx)
    stderr = _stderr_of_sum(errors, r * (1 + usual) / (1 + r * usual))
    return BandPower(jnp.sum(weights * sxx, axis=-1), stderr)


@program(0)
def gain(
    smoother: Smoother, weights: Bandwise, sxx: Bandwise, syy: Bandwise, coherence: Bandwise
) -> BandGain:
    """√(the output's power that the input explains / the input's power).

    Each estimate is a regression of y on x, which takes `used` of its degrees of freedom. So chance
    explains `used / spare` of the residual power, and that is subtracted.
    """
    _, _, dof, share = smoother.bands()
    used = np.where(share <= 0.5 + _SLACK, 1, 2)  # the transform is real at 0 and at Nyquist
    testable = dof > used + _SLACK
    odds = _like(used / np.where(testable, dof - used, 1), sxx)
    weights = weights * _like(testable, sxx)
    chance = weights * syy * (1 - coherence) * odds
    explained, driving = weights * syy * coherence - chance, weights * sxx
    total = jnp.sum(driving, axis=-1)
    square = jnp.sum(explained, axis=-1) / total

    noise = _like(2 / used, sxx) * chance * (2 * jnp.maximum(explained, 0) + chance)
    # Where the gain varies within the band, the input's random power also moves the weights.
    uneven = jnp.maximum((explained - square[..., None] * driving) ** 2 - noise, 0)
    errors = jnp.sqrt(noise + uneven * _like(2 / (dof + 2), sxx))
    error = _stderr_of_sum(errors, smoother.correlation()) / total
    value = jnp.sqrt(jnp.maximum(square, 0))
    # The delta method's error / (2 value), in a form that stays finite at a gain of 0.
    stderr = jnp.sqrt(value**2 + error) - value
    return BandGain(
        value, stderr, value**2 * total / jnp.sum(weights * syy, axis=-1), square, error
    )
