"""`jid.inputs`: test signals of shape `(rows,)`. Those with a key can be drawn inside a trial."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxid.base.errors import InputError, require_count
from jaxid.estimate.fitting import require_key

__all__ = ["multisine", "prbs", "step", "white"]

Signal = Float[Array, " rows"]


def _held(rows: int, hold: int) -> np.ndarray:
    """For each row, the number of the value that it takes."""
    return np.arange(require_count("rows", rows)) // require_count("hold", hold)


def white(rows: int, key: PRNGKeyArray, amplitude: ArrayLike = 1.0, hold: int = 1) -> Signal:
    """Gaussian noise, `(rows,)`, of standard deviation `amplitude`. A value lasts `hold` rows."""
    index = _held(rows, hold)
    return jax.random.normal(require_key(key), (index[-1] + 1,))[index] * amplitude


def prbs(
    rows: int, key: PRNGKeyArray | None = None, amplitude: ArrayLike = 1.0, hold: int = 1
) -> Signal:
    """A maximal-length binary sequence of ±`amplitude`, `(rows,)`. Each bit lasts `hold` rows.

    Its period is the shortest 2ᵐ − 1 that spans the rows. A key shifts it at random.
    """
    from scipy.signal import max_len_seq

    index = _held(rows, hold)
    bits = max_len_seq(max(int(index[-1] + 1).bit_length(), 2))[0]
    shift = 0 if key is None else jax.random.randint(require_key(key), (), 0, len(bits))
    return jnp.asarray(2.0 * bits - 1)[(index + shift) % len(bits)] * amplitude


def multisine(
    rows: int,
    key: PRNGKeyArray | None = None,
    amplitude: ArrayLike = 1.0,
    band: tuple[float, float] = (0.0, 0.5),
    dt: float = 1.0,
) -> Signal:
    """Equal sines at every harmonic of the record within `band`, with RMS `amplitude`: `(rows,)`.

    `band` is in cycles per unit of time, for rows `dt` apart. The phases are random with a key,
    and otherwise Schroeder's, which keep the peaks low.
    """
    rows = require_count("rows", rows)
    harmonics = np.arange(1, (rows + 1) // 2)
    low, high = np.asarray(band) * dt * rows
    lines = harmonics[(low - 1e-9 <= harmonics) & (harmonics <= high + 1e-9)]
    if not len(lines):
        raise InputError(
            f"The band {tuple(band)} holds no harmonic of {rows} rows. They lie "
            f"{1 / (rows * dt):g} apart, below {0.5 / dt:g}."
        )
    order = np.arange(len(lines))
    schroeder = -order * (order + 1) / (2 * len(lines))
    turns = schroeder if key is None else jax.random.uniform(require_key(key), lines.shape)
    spectrum = jnp.zeros(rows // 2 + 1, complex).at[lines].set(jnp.exp(2j * jnp.pi * turns))
    return jnp.fft.irfft(spectrum, rows) * amplitude * rows / np.sqrt(2 * len(lines))


def step(rows: int, amplitude: ArrayLike = 1.0, at: int = 0) -> Signal:
    """0, then `amplitude` from row `at` on: `(rows,)`."""
    if require_count("at", at, 0) >= require_count("rows", rows):
        raise InputError(f"The step at row {at} lies beyond the {rows} rows.")
    return (jnp.arange(rows) >= at).astype(float) * amplitude
