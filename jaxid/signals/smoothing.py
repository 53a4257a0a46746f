"""The ways to smooth a periodogram. Each knows its own frequencies and degrees of freedom.

Here the rows are one unit of time apart.
"""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxid.base.errors import InputError
from jaxid.signals.preparation import fit_line

# Every smoother's estimates are correlated by under 0.1% beyond this many neighbours.
_NEAR = 16


class Bands(NamedTuple):
    """What a smoother knows of its estimates, each `(bands,)`."""

    centre: np.ndarray
    width: np.ndarray
    dof: np.ndarray
    share: np.ndarray  # of the true density that the estimate holds; about ½ at 0 and at Nyquist


def _sides(size: int, xp: Any = np) -> Any:
    """For each ordinate of a real transform, how many of the complex one it stands for."""
    index = xp.arange(size // 2 + 1)
    return xp.where((index == 0) | (2 * index == size), 1.0, 2.0)


def _products(Z: Complex[Array, "channels *rest"]) -> Complex[Array, "pairs *rest"]:
    """xx for one channel, and xx, yy and xy for two."""
    return jnp.concatenate([Z.real**2 + Z.imag**2, jnp.conj(Z[:-1]) * Z[1:]])


@dataclass(frozen=True)
class Smoother(abc.ABC):
    rows: int

    @property
    def highest(self) -> float:
        """The frequency at which the estimates end."""
        return 0.5

    @property
    @abc.abstractmethod
    def memory(self) -> float:
        """The rows of the stretch within which an estimate relates one value to another."""

    @abc.abstractmethod
    def bands(self) -> Bands: ...

    def correlation(self) -> Float[np.ndarray, " distances"]:
        """Of two estimates of a flat density, by how many places they are apart, from 0."""
        return np.ones(1)

    @abc.abstractmethod
    def densities(self, x: Float[Array, "channels rows"]) -> Complex[Array, "pairs bands"]: ...


@dataclass(frozen=True)
class Daniell(Smoother):
    """Frome's method D: means of `span` neighbouring ordinates, with half a band at 0."""

    span: int

    @property
    def memory(self) -> float:
        return self.rows / self.span

    def _sums(self, ordinates: Array) -> Array:
        before = -((self.span - 1) // 2) % self.span
        after = -(before + ordinates.shape[-1]) % self.span
        xp = np if isinstance(ordinates, np.ndarray) else jnp
        padded = xp.pad(ordinates, [(0, 0)] * (ordinates.ndim - 1) + [(before, after)])
        return padded.reshape(*ordinates.shape[:-1], -1, self.span).sum(axis=-1)

    def bands(self) -> Bands:
        sides = _sides(self.rows)[1:]
        columns = np.stack([np.ones(len(sides)), np.arange(1, len(sides) + 1), sides])
        count, total, dof = np.asarray(self._sums(columns))  # type: ignore[arg-type]
        return Bands(total / count / self.rows, count / self.rows, dof, dof / (2 * count))

    def densities(self, x: Float[Array, "channels rows"]) -> Complex[Array, "pairs bands"]:
        Z = jnp.fft.rfft(x - jnp.mean(x, axis=1, keepdims=True))[:, 1:]
        power = self._sums(_products(Z) * _sides(self.rows, jnp)[None, 1:])
        return power / (self.rows**2 * self.bands().width[None])


@dataclass(frozen=True)
class Segments(Smoother):
    """The mean periodogram of segments. Rows after the last whole segment are left out.

    Welch's are tapered by a Hann window, overlap by half, and each loses its own mean. Bartlett's,
    Frome's method B, only lose their common mean, so that the bands sum to the variance.
    """

    length: int
    welch: bool

    @property
    def memory(self) -> float:
        return self.length

    @property
    def _step(self) -> int:
        return self.length - self.welch * (self.length // 2)

    @property
    def _count(self) -> int:
        return (self.rows - self.length) // self._step + 1

    def _taper(self) -> np.ndarray:
        taper = np.sin(np.pi * np.arange(self.length) / self.length) ** (2 * self.welch)
        return taper / np.linalg.norm(taper)

    def bands(self) -> Bands:
        taper, sides, count = self._taper(), _sides(self.length), self._count
        # Removing a segment's mean changes its taper, but only for the two lowest ordinates.
        waves = taper * np.exp(2j * np.pi * np.outer([0, 1], np.arange(self.length)) / self.length)
        tapers = np.vstack([waves - self.welch * waves.mean(axis=1, keepdims=True), taper])
        shared = np.sum(tapers[:, self._step :] * tapers[:, : self.length - self._step].conj(), 1)
        index = np.arange(len(sides))
        overlap = (np.abs(shared) / np.sum(np.abs(tapers) ** 2, 1))[np.minimum(index, 2)]
        dof = sides * count / (1 + 2 * (1 - 1 / count) * overlap**2)
        lost = np.abs(np.fft.rfft(taper)) ** 2 / self.length / (1 if self.welch else count)
        dof[0] -= not self.welch
        width = np.full(len(sides), 1 / self.length)
        return Bands(index / self.length, width, dof, sides / 2 * (1 - lost))

    def correlation(self) -> Float[np.ndarray, " distances"]:
        if not self.welch:
            return super().correlation()
        taper = self._taper()
        products = taper**2, taper[self._step :] * taper[: self.length - self._step]
        within, across = (np.abs(np.fft.rfft(x, self.length)[:_NEAR]) ** 2 for x in products)
        covariance = within + 2 * (1 - 1 / self._count) * across
        return covariance / covariance[0]

    def densities(self, x: Float[Array, "channels rows"]) -> Complex[Array, "pairs bands"]:
        def segment(start: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(x, start, self.length, axis=1)

        parts = jax.vmap(segment, out_axes=1)(self._step * jnp.arange(self._count))
        parts -= jnp.mean(parts, axis=2 if self.welch else (1, 2), keepdims=True)
        Z = jnp.fft.rfft(parts * self._taper()[None, None])
        return jnp.mean(_products(Z), axis=1) * _sides(self.length)[None]


@dataclass(frozen=True)
class LagWindow(Smoother):
    """IDENT's estimate: detrend, taper, keep 1/`thinning` of the band, and window the lags."""

    thinning: int
    window: float

    def __post_init__(self) -> None:
        if self._kept * self.window < 2:
            raise InputError(f"{self.rows} rows are too few for this band and lag window.")

    @property
    def highest(self) -> float:
        return 0.5 / self.thinning

    @property
    def memory(self) -> float:
        return 2 * self.window * self.rows

    @property
    def _kept(self) -> int:
        return -(-self.rows // self.thinning)

    def _taper(self) -> np.ndarray:
        return np.hamming(self.rows) / np.linalg.norm(np.hamming(self.rows))

    def _lag_window(self) -> np.ndarray:
        size = 2 * self._kept
        lag = np.abs(np.fft.fftfreq(size, 1 / size)) / (self.window * self._kept)
        return np.where(lag <= 1, 0.54 + 0.46 * np.cos(np.pi * lag), 0)

    def _lag_variances(self) -> np.ndarray:
        """Of each lag's windowed sum of products, for white noise."""
        size = 2 * self._kept * self.thinning
        spread = np.fft.irfft(np.abs(np.fft.rfft(self._taper() ** 2, size)) ** 2)[:: self.thinning]
        return self.thinning * self._lag_window() ** 2 * spread

    def correlation(self) -> Float[np.ndarray, " distances"]:
        covariance = np.fft.rfft(self._lag_variances()).real[:_NEAR]
        return covariance / covariance[0]

    def bands(self) -> Bands:
        size, sides = 2 * self._kept * self.thinning, _sides(2 * self._kept)
        terms = self._lag_variances()
        # Near the ends of the band, an estimate overlaps its own mirror image.
        mirror = np.fft.fft(terms).real[2 * np.arange(len(sides)) % len(terms)]
        width = np.full(len(sides), 1 / size)
        dof = 2 / (terms.sum() + np.abs(mirror))
        return Bands(np.arange(len(sides)) / size, width, dof, sides / 2)

    def densities(self, x: Float[Array, "channels rows"]) -> Complex[Array, "pairs bands"]:
        level = jax.vmap(lambda series: fit_line(series, jnp.arange(self.rows)).residual)(x)
        Z = jnp.fft.rfft(level * self._taper()[None], 2 * self._kept * self.thinning)
        covariances = jnp.fft.irfft(_products(Z[:, : self._kept + 1]), 2 * self._kept)
        return jnp.fft.rfft(covariances * self._lag_window()[None]) * _sides(2 * self._kept)[None]
