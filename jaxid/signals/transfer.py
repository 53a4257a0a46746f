"""The path from an input to an output, without a model: (21) and (22) in IDENT."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxid.base.errors import InputError, require_count
from jaxid.data.measurements import Numbers
from jaxid.estimate.derived import Interval
from jaxid.execution.program import program
from jaxid.numerics.tolerances import Rounding
from jaxid.signals.bands import BandGain
from jaxid.signals.series import Series, as_pair, as_series
from jaxid.signals.smoothing import Daniell
from jaxid.signals.spectra import BANDS, Bandwise, CrossSpectrum, cross_spectrum

# Power below this share of the peak is the square of the transform's rounding error.
_EXCITED = Rounding(1e-24)


class TransferFunction(eqx.Module):
    """sxy / sxx. Where the input has no power it is 0, with an unbounded band."""

    spectra: CrossSpectrum

    @property
    def frequency(self) -> Bandwise:
        """The centre of each band, `(bands,)`."""
        return self.spectra.frequency

    @property
    def value(self) -> Complex[Array, " bands"]:
        """The complex response, `(bands,)`."""
        power = self.spectra.sxx
        excited = power > _EXCITED.share * jnp.max(power, axis=-1, keepdims=True)
        return jnp.where(excited, self.spectra.sxy / jnp.where(excited, power, 1), 0)

    @property
    def gain(self) -> Bandwise:
        """The size of the response, `(bands,)`."""
        return jnp.abs(self.value)

    @property
    def phase(self) -> Bandwise:
        """In radians from −π to π, `(bands,)`; `spectra.phase_confint()` is its band."""
        return self.spectra.phase

    def confint(self, level: float = 0.95) -> Interval:
        """The confidence band of the gain. Each end is `(bands,)`."""
        error = self.spectra.relative_error(level)
        upper = jnp.where(self.gain > 0, self.gain * (1 + error), jnp.inf)
        return Interval(self.gain * jnp.maximum(1 - error, 0), upper)

    def band_gain(self, low: Any, high: Any) -> BandGain:
        """The gain between two frequencies, with its error: see `CrossSpectrum.band_gain`."""
        return self.spectra.band_gain(low, high)


def transfer_function(
    u: Numbers, y: Numbers, dt: Any = 1.0, method: str = "welch", **options: Any
) -> TransferFunction:
    """The frequency response, `(bands,)`, from `u` to `y`, each `(rows,)`.

    The options are those of `spectrum`.
    """
    return TransferFunction(cross_spectrum(*as_pair(("u", "y"), u, y), dt, method, **options))


def impulse_response(
    u: Numbers, y: Numbers, lags: int, method: str = "welch", **options: Any
) -> Float[Array, " lags+1"]:
    """The response to a unit pulse from lag 0, as the inverse transform of `transfer_function`.

    `u` and `y` are `(rows,)`, and the result is `(lags + 1,)`. Smoothing shrinks the lags that are
    not short beside a segment or the lag window. With IDENT's `band` below 1, it is the response of
    the resampled series: a lag is 1 / `band` rows, and a value is about the sum over those rows.
    """
    found = transfer_function(u, y, 1.0, method, **options)
    lags, smoother = require_count("lags", lags, 0), found.spectra.smoother
    size = round(2 * smoother.highest / smoother.bands().width.max())
    if 2 * lags >= size:
        raise InputError(
            f"This smoothing gives fewer than {lags} lags: {(size - 1) // 2} at most. Take longer "
            "segments, a narrower span or a wider band."
        )
    if isinstance(smoother, Daniell):
        return _inverse_of_bands(smoother, lags, found.value)
    return jnp.fft.irfft(found.value, size)[: lags + 1]


@program(0, 1)
def _inverse_of_bands(
    smoother: Daniell, lags: int, response: Complex[Array, " bands"]
) -> Float[Array, " lags+1"]:
    """2 Re ∫ H(f) exp(2πi f k) df by the midpoint rule, as the bands at the ends are narrower."""
    centre, width, _, _ = smoother.bands()
    edges = np.concatenate([[0], (centre + width / 2)[:-1], [0.5]])
    turns = np.outer(np.arange(lags + 1), centre)
    return 2 * jnp.real(jnp.exp(2j * jnp.pi * turns) @ (response * np.diff(edges)))


def noise_series(u: Numbers, y: Numbers, impulse: Numbers, band: float = 1) -> Series:
    """What the input leaves unexplained: y less the response to u, which is 0 before row 0.

    `u`, `y` and the result are `(rows,)`. `impulse` is `(lags + 1,)`, from lag 0. Given the `band`
    of a band-limited response, the result is the noise in that band, at every 1 / `band`-th row.
    """
    u, y = as_pair(("u", "y"), u, y, varying=False)
    if band not in BANDS:
        raise InputError(f"band must be 1, 1/2, 1/4 or 1/8, not {band!r}.")
    if band != 1:
        u, y = (_band_limited(round(1 / band), x) for x in (u, y))
    return y - jnp.convolve(u, as_series("impulse", impulse, rows=1, varying=False))[: len(y)]


@program(0)
def _band_limited(thinning: int, x: Series) -> Float[Array, " kept"]:
    """IDENT's resampling, which cuts the transform off at the new Nyquist frequency."""
    kept = -(-len(x) // thinning)
    Z = jnp.fft.rfft(x - jnp.mean(x), 2 * kept * thinning)[: kept + 1]
    return jnp.mean(x) + jnp.fft.irfft(Z, 2 * kept)[:kept] / thinning
