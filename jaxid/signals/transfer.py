"""The path from an input to an output, without a model: (21) and (22) in IDENT."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxid.base.errors import InputError, require_count
from jaxid.data.measurements import Numbers
from jaxid.estimate.derived import Interval
from jaxid.numerics.tolerances import Rounding
from jaxid.signals.series import Series, as_pair, as_series
from jaxid.signals.spectra import Bandwise, CrossSpectrum, cross_spectrum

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
    not short beside a segment or the lag window.
    """
    if method == "daniell" or options.get("band", 1) != 1:
        raise InputError('An impulse response takes "welch", "bartlett", or "ident" with band=1.')
    found = transfer_function(u, y, 1.0, method, **options)
    lags = require_count("lags", lags, 0)
    size = round(1 / found.spectra.smoother.bands().width[0])
    if 2 * lags >= size:
        raise InputError(f"Segments of {size} rows give fewer than {lags} lags. Take longer ones.")
    return jnp.fft.irfft(found.value, size)[: lags + 1]


def noise_series(u: Numbers, y: Numbers, impulse: Numbers) -> Series:
    """What the input leaves unexplained: y less the response to u, which is 0 before row 0.

    `u`, `y` and the result are `(rows,)`. `impulse` is `(lags + 1,)`, from lag 0.
    """
    u, y = as_pair(("u", "y"), u, y, varying=False)
    return y - jnp.convolve(u, as_series("impulse", impulse, rows=1, varying=False))[: len(y)]
