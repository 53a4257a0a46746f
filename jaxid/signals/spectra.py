"""Spectra and cross-spectra, as one-sided densities: chapter 5 of Frome (1972), and IDENT."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count, suggest
from jaxid.data.measurements import Numbers
from jaxid.estimate.derived import Interval, normal_quantile
from jaxid.execution.program import program
from jaxid.signals import bands
from jaxid.signals.series import as_pair, as_series, as_spacing
from jaxid.signals.smoothing import Daniell, LagWindow, Segments, Smoother

_SLACK = 1e-9  # for degrees of freedom and their shares, which are whole or half but for rounding


Bandwise = Float[Array, " bands"]

BANDS = 1, 1 / 2, 1 / 4, 1 / 8  # the shares of the frequencies that IDENT can keep
OPTIONS: dict[str, dict[str, Any]] = {
    "daniell": {"span": 5},
    "bartlett": {"segments": 8},
    "welch": {"length": None},
    "ident": {"band": 1, "lag_window": 0.25},
}


def like(values: np.ndarray, array: Array) -> Array:
    """Values for each band, spread over any batch axes of `array`."""
    return jnp.broadcast_to(values, array.shape)


class Spectrum(eqx.Module):
    """A one-sided spectral density: Σ sxx · bandwidth is the variance. Each array is `(bands,)`."""

    frequency: Bandwise
    sxx: Bandwise
    bandwidth: Bandwise
    smoother: Smoother = eqx.field(static=True)

    @property
    def dof(self) -> np.ndarray:
        """Each estimate's equivalent degrees of freedom, `(bands,)`."""
        return self.smoother.bands().dof

    def confint(self, level: float = 0.95) -> Interval:
        """The chi-square confidence band of `sxx`. Each end is `(bands,)`."""
        from scipy.special import chdtri

        normal_quantile(level)
        _, _, dof, share = self.smoother.bands()
        known = share > _SLACK  # one segment holds nothing at frequency 0
        dof, share = np.where(known, dof, 1), np.where(known, share, 1)
        low, high = (dof / share / chdtri(dof, tail) for tail in ((1 - level) / 2, (1 + level) / 2))
        upper = jnp.where(like(known, self.sxx), self.sxx * like(high, self.sxx), jnp.inf)
        return Interval(self.sxx * like(low, self.sxx), upper)

    def band_power(self, low: Any, high: Any) -> bands.BandPower:
        """The variance between two frequencies, as `.value` with its `.stderr`.

        An estimate that an edge cuts counts by its share. The error is that of a stationary
        Gaussian series, so it overstates that of a steady sine.
        """
        weights = bands.band_weights(self.smoother, self.bandwidth, low, high)
        return bands.power(self.smoother, weights, self.sxx)


class CrossSpectrum(Spectrum):
    """Two spectra and their cross-spectrum: Σ cospectrum · bandwidth is the covariance.

    Each array is `(bands,)`, and `sxy` is complex.
    """

    syy: Bandwise
    sxy: Complex[Array, " bands"]

    @property
    def y(self) -> Spectrum:
        """The spectrum of y alone, with its band."""
        return Spectrum(self.frequency, self.syy, self.bandwidth, self.smoother)

    @property
    def cospectrum(self) -> Bandwise:
        """The real part of `sxy`, `(bands,)`."""
        return self.sxy.real

    @property
    def quadrature(self) -> Bandwise:
        """The imaginary part of `sxy`, `(bands,)`."""
        return self.sxy.imag

    @property
    def phase(self) -> Bandwise:
        """In radians from −π to π, `(bands,)`; negative where y lags x."""
        return jnp.angle(self.sxy)

    @property
    def coherence(self) -> Bandwise:
        """Squared, `(bands,)`: the share of y's power that a linear filter of x explains.

        It is 0 without power.
        """
        self._require_smoothing()
        both = jnp.sqrt(self.sxx) * jnp.sqrt(self.syy)
        return jnp.minimum(jnp.abs(self.sxy) / jnp.where(both == 0, jnp.inf, both), 1) ** 2

    def coherence_threshold(self, level: float = 0.95) -> np.ndarray:
        """What the coherence of unrelated series stays below with this probability, `(bands,)`."""
        from scipy.special import betaincinv

        self._require_smoothing()
        normal_quantile(level)
        _, _, dof, share = self.smoother.bands()
        used = np.where(share <= 0.5 + _SLACK, 1, 2)  # the transform is real at 0 and at Nyquist
        threshold = betaincinv(used / 2, np.maximum(dof - used, _SLACK) / 2, level)
        return np.where(dof > used + _SLACK, threshold, 1)

    def relative_error(self, level: float = 0.95) -> Bandwise:
        """The radius of the confidence disc of sxy / sxx over its size, `(bands,)`.

        The formula is Jenkins & Watts's.
        """
        threshold, coherence = like(self.coherence_threshold(level), self.sxx), self.coherence
        odds = threshold * (1 - coherence) / ((1 - threshold) * coherence)
        return jnp.sqrt(jnp.where((threshold < 1) & (coherence > 0), odds, jnp.inf))

    def phase_confint(self, level: float = 0.95) -> Interval:
        """The confidence band of `phase`. Each end is `(bands,)`.

        It spans the whole circle where the coherence is below its threshold.
        """
        error = self.relative_error(level)
        margin = jnp.where(error < 1, jnp.arcsin(jnp.minimum(error, 1)), jnp.pi)
        return Interval(self.phase - margin, self.phase + margin)

    def coherence_confint(self, level: float = 0.95) -> Interval:
        """The confidence band of `coherence`. Each end is `(bands,)`.

        It comes from Fisher's transformation, which suits coherences above their threshold.
        """
        spare = like(np.maximum(self.dof - 2, 0), self.sxx)
        centre = jnp.arctanh(jnp.minimum(jnp.sqrt(self.coherence), 1 - 1e-15)) - 1 / spare
        margin = normal_quantile(level) / jnp.sqrt(spare)
        low, high = (jnp.tanh(jnp.maximum(centre + side * margin, 0)) ** 2 for side in (-1, 1))
        return Interval(jnp.where(spare > 0, low, 0), jnp.where(spare > 0, high, 1))

    def band_gain(self, low: Any, high: Any) -> bands.BandGain:
        """The gain from x to y between two frequencies, as `.value` with its `.stderr`.

        It is the root mean square of the gains, weighted by the power of x, less what noise adds.
        """
        if isinstance(self.smoother, LagWindow):
            raise InputError(
                "IDENT's lag window overstates what noise adds, so its band gain would be too "
                'small. Take the method "welch" or "daniell".'
            )
        weights = bands.band_weights(self.smoother, self.bandwidth, low, high)
        found = bands.gain(self.smoother, weights, self.sxx, self.syy, self.coherence)
        if not is_traced(found) and not np.isfinite(found.value).all():
            raise InputError(
                f"From {float(low):g} to {float(high):g} the input has no power, or no estimate is "
                "smoothed, so there is no gain. Widen the band."
            )
        return found

    def _require_smoothing(self) -> None:
        if self.dof.max() <= 2 + _SLACK:
            raise InputError(
                "The coherence of one unsmoothed segment is always 1. Take a wider span or more "
                "segments."
            )


def _smoother(rows: int, method: str, given: dict[str, Any]) -> Smoother:
    require_choice("method", method, OPTIONS)
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() - OPTIONS[method].keys():
        raise InputError(
            f"Method {method!r} has no option {name!r}. {suggest(name, OPTIONS[method])}"
        )
    options = OPTIONS[method] | given
    if method == "daniell":
        return Daniell(rows, require_count("span", options["span"]))
    if method == "ident":
        band, window = options["band"], options["lag_window"]
        if band not in BANDS or window not in (1 / 2, 1 / 4):
            raise InputError("band must be 1, 1/2, 1/4 or 1/8, and lag_window 1/2 or 1/4.")
        return LagWindow(rows, round(1 / band), window)
    if method == "bartlett":
        length = rows // require_count("segments", options["segments"])
    elif options["length"] is None:
        length = rows // 8
    else:
        length = require_count("length", options["length"], 4)
    if not 2 + (method == "welch") <= length <= rows:
        raise InputError(
            f"{rows} rows cannot be cut into segments of {length}. Take fewer or shorter ones."
        )
    return Segments(rows, length, method == "welch")


@program(0)
def _estimate(smoother: Smoother, dt: Array, *series: Array) -> Any:
    grid, found = smoother.bands(), dt * smoother.densities(jnp.stack(series))
    # The side lobes of a lag window can take a weak density below 0.
    power = jnp.maximum(found.real, 0)
    common = grid.centre / dt, power[0], grid.width / dt, smoother
    return Spectrum(*common) if len(series) == 1 else CrossSpectrum(*common, power[1], found[2])


def spectrum(
    x: Numbers, dt: Any = 1.0, method: str = "daniell", span: int | None = None, **options: Any
) -> Spectrum:
    """The spectral density, `(bands,)`, of a series without gaps, less its mean.

    Args:
        x: The series, `(rows,)`.
        dt: The time from row to row.
        method: "daniell" averages `span` (5) neighbouring ordinates. "bartlett" averages
            `segments` (8) periodograms. "welch" averages tapered, half-overlapping ones of
            `length` rows (an eighth of all). "ident" detrends and tapers, keeps the lowest `band`
            (1, 1/2, 1/4 or 1/8) of the frequencies, and the first `lag_window` (1/4 or 1/2) of
            the lags.
        span: For "daniell".
        **options: For the other methods.
    """
    x = as_series("x", x)
    return _estimate(_smoother(len(x), method, {"span": span, **options}), as_spacing(dt), x)


def period_spectra(
    x: Numbers, dt: Any, window: int, method: str = "daniell", **options: Any
) -> Spectrum:
    """A spectrum for each whole period of `window` rows of `x`, `(rows,)`: Frome's Fig. 7.1.

    The arrays are `(rows // window, bands)`. The other arguments are those of `spectrum`.
    """
    window = require_count("window", window, 2)
    x = as_series("x", x, rows=window)
    periods = x[: len(x) // window * window].reshape(-1, window)
    return _estimate_each(_smoother(window, method, options), as_spacing(dt), periods)


@program(0)
def _estimate_each(smoother: Smoother, dt: Array, periods: Float[Array, "periods rows"]) -> Any:
    return jax.vmap(lambda x: _estimate(smoother, dt, x))(periods)


def periodogram(x: Numbers, dt: Any = 1.0) -> Spectrum:
    """The unsmoothed density of `x`, `(rows,)`, at Fourier frequencies above 0: `(rows // 2,)`."""
    return spectrum(x, dt, span=1)


def cross_spectrum(
    x: Numbers,
    y: Numbers,
    dt: Any = 1.0,
    method: str = "daniell",
    span: int | None = None,
    **options: Any,
) -> CrossSpectrum:
    """The spectra of `x` and `y`, `(rows,)`, and their cross-spectrum, each `(bands,)`.

    The other arguments are those of `spectrum`.
    """
    x, y = as_pair(("x", "y"), x, y)
    return _estimate(_smoother(len(x), method, {"span": span, **options}), as_spacing(dt), x, y)
