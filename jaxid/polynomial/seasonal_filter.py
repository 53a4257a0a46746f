"""The exact Kalman filter of an ARIMA model with long lags, at a cost of n² a row and not n³.

The differences are multiplied into the autoregression, whose coefficients are then `a`:

    x⁺ = S x + a x₀ + θ e,    y = x₀

Here S moves each entry up by one, and θ is the moving average from its leading 1 on. Read as a
polynomial, the first state is that of the stationary ARMA part plus φ v. φ is that part's
autoregression, and v is the diffuse state of the differences alone. So the diffuse gains of
Koopman (1997) are φ times those of v, which depend on nothing but the gaps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.evenness import require_even
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.linear.diffuse import resolve
from jaxid.linear.forward import stored
from jaxid.linear.kalman import row_of
from jaxid.linear.matrices import Matrices, conform
from jaxid.numerics import lapack
from jaxid.numerics.information import Residuals
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.small import outer
from jaxid.numerics.tolerances import epsilon
from jaxid.polynomial.arima_form import _StateSpaceForm
from jaxid.polynomial.filters import is_stable, monic
from jaxid.polynomial.structure import Params

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]


class Diffuse(NamedTuple):
    """The rows whose predictions have infinite variance, κ `size` as κ → ∞."""

    gain: Float[Array, "rows past"]  # of v; 0 where the row is missing or has no infinite part
    size: Float[Array, " rows"]


class Filtered(NamedTuple):
    """A record's one-step predictions."""

    mean: Float[Array, " rows"]
    variance: Float[Array, " rows"]  # its finite part
    size: Float[Array, " rows"]  # as in `Diffuse`

    def prediction(self) -> Prediction:
        variance = jnp.where(self.size > 0, jnp.inf, self.variance)
        return Prediction(self.mean[:, None], variance[:, None])

    def residuals(self, data: Data) -> Residuals:
        used = data.observed & (self.size == 0)[:, None]
        error = jnp.where(used, self.mean[:, None] - jnp.where(used, data.y, 0), 0)
        return Residuals(error, jnp.where(used, self.variance[:, None], 1)[..., None], used)

    def loglik(self, data: Data) -> Float[Array, ""]:
        """The diffuse likelihood, without the 2π of the rows that it takes as given."""
        error, variance, used, _ = self.residuals(data)
        terms = error**2 / variance[..., 0] + jnp.log(2 * jnp.pi * variance[..., 0])
        given = jnp.where(data.observed[:, 0] & (self.size > 0), self.size, 1)
        return -(jnp.sum(jnp.where(used, terms, 0)) + jnp.sum(jnp.log(given))) / 2


def _up(x: Array) -> Array:
    """S x for a vector, and S x Sᵀ for a matrix."""
    return lax.pad(x, jnp.zeros((), x.dtype), [(-1, 1, 0)] * x.ndim)


def _padded(x: Array, n: int) -> Array:
    return jnp.pad(x, [(0, n - size) for size in x.shape])


def _arranged(x: Vector, places: np.ndarray) -> Array:
    """x[places], and 0 for a place outside x."""
    return jnp.append(x, 0)[np.where((places >= 0) & (places < len(x)), places, len(x))]


def _shifts(x: Vector, rows: int, columns: int) -> Float[Array, "rows columns"]:
    """Row i is x, i places later. A polynomial times this matrix is its product with x."""
    return _arranged(x, np.arange(columns)[None] - np.arange(rows)[:, None])


def _hankel(x: Vector) -> Square:
    """The columns x, S x, S² x, …"""
    return _arranged(x, np.add.outer(np.arange(len(x)), np.arange(len(x))))


def _stationary(ar: Float[Array, " p"], theta: Float[Array, " q+1"]) -> Float[Array, "r r"]:
    """The covariance of the ARMA part's state, for noise of unit variance.

    With c its first column and h = S c + a c₀ / 2, it solves P = S P Sᵀ + a hᵀ + h aᵀ + θ θᵀ. That
    sums to products of Hankel matrices, whose first column is a linear equation for c.
    """
    r = max(len(ar), len(theta))
    a, pushes = _padded(ar, r), _hankel(_padded(theta, r))
    moving = pushes @ pushes
    if not len(ar):
        return moving
    to_h = np.eye(r, k=1) + outer(a / 2, jnp.eye(r)[0])
    c = lapack.solve(np.eye(r) - (_hankel(a) + _shifts(a, r, r)) @ to_h, moving[0])
    cross = _hankel(a) @ _hankel(to_h @ c)
    return moving + cross + cross.T


class _Resolving(NamedTuple):
    row: Int[Array, ""]
    directions: Float[Array, "past past"]  # of v, in which its variance is still infinite
    tables: dict[str, Array]


@one_kernel
@jax.jit
def _resolved(differencing: Float[Array, " past"], observed: Bool[Array, " rows"]) -> Diffuse:
    rows, past = len(observed), len(differencing)

    def going(state: _Resolving) -> Bool[Array, ""]:
        return (state.row < rows) & jnp.any(state.directions != 0)

    def step(state: _Resolving) -> _Resolving:
        row, V, tables = state
        left, gain, seen = resolve(V, 0, row_of(observed, row))
        tables = stored(tables, row, gain=jnp.where(seen > 0, gain, 0), size=jnp.sum(V[0] ** 2))
        moved, fed = jnp.pad(left[1:], ((0, 1), (0, 0))), outer(-differencing, left[0])
        cancelled = jnp.abs(moved + fed) <= epsilon() ** (2 / 3) * (jnp.abs(moved) + jnp.abs(fed))
        return _Resolving(row + 1, jnp.where(cancelled, 0, moved + fed), tables)

    tables = {"gain": jnp.zeros((rows, past)), "size": jnp.zeros(rows)}
    start = _Resolving(jnp.array(0), jnp.eye(past), tables)
    return Diffuse(**lax.while_loop(going, step, start).tables)


def diffuse_rows(form: _StateSpaceForm, data: Data) -> Diffuse:
    """A season that is never measured stays diffuse to the end."""
    if not form.lags:
        return Diffuse(jnp.zeros((len(data), 0)), jnp.zeros(len(data)))
    return _resolved(jnp.asarray(form.differencing), data.observed[:, 0])


class _Row(NamedTuple):
    y: Float[Array, "*rows"]  # 0 if it is missing
    ordinary: Bool[Array, "*rows"]  # measured, and not diffuse
    diffuse_gain: Float[Array, "*rows n"]
    noise: Float[Array, "*rows"] | None  # the measurement's known variance


def _step(
    a: Vector, Q: Square, state: tuple[Vector, Square], row: _Row
) -> tuple[tuple[Vector, Square], tuple[Array, Array]]:
    """Joseph's form. With K the predictor's gain, the closed loop is S + b e₀ᵀ for b = a − K."""
    x, P = state
    c = P[0]
    F = c[0] if row.noise is None else c[0] + row.noise
    gain = jnp.where(row.ordinary, c / F, row.diffuse_gain)
    K = _up(gain) + a * gain[0]
    b = a * (1 - gain[0]) - _up(gain)
    h = _up(c) + b * c[0] / 2
    following = _up(P) + (outer(b, h) + outer(h, b)) + Q
    if row.noise is not None:
        following += row.noise * outer(K, K)
    return (_up(x) + b * x[0] + K * row.y, following), (x[0], F)


@one_kernel
@jax.jit
def _predictions(a: Vector, Q: Square, P0: Square, rows: _Row) -> tuple[Array, Array]:
    return lax.scan(partial(_step, a, Q), (jnp.zeros(len(a)), P0), rows)[1]


def filtered(form: _StateSpaceForm, p: Params, data: Data) -> Filtered:
    """Run the filter over one record. The variances are NaN unless the ARMA part is stationary."""
    require_even(data, "A discrete-time model", gaps=True)
    (ar, ma), past = form.multiplied(p), sum(form.lags)
    n, observed = max(len(ar) + past, len(ma) + 1), data.observed[:, 0]
    phi, theta = monic(-ar), monic(ma)
    a = -(np.append(1, form.differencing) @ _shifts(phi, past + 1, n + 1))[1:]
    variance = jnp.where(is_stable(-p["ar"]) & is_stable(-p["sar"]), p["variance"], jnp.nan)
    Q, P0 = (variance * _padded(x, n) for x in (outer(theta, theta), _stationary(ar, theta)))

    beta = conform(Matrices(D=p.get("beta")), 1, data.u.shape[1], None).D[0]
    level = data.u @ beta + p.get("mean", 0) + p.get("drift", 0) * jnp.arange(len(data))
    noise = None
    if data.deviation is not None:
        sigma = jnp.broadcast_to(data.deviation[:, 0], observed.shape)
        noise = jnp.where(jnp.isnan(sigma) & ~observed, 0, sigma) ** 2
    diffuse = diffuse_rows(form, data)
    y = jnp.where(observed, jnp.where(observed, data.y[:, 0], 0) - level, 0)
    rows = _Row(y, observed & (diffuse.size == 0), diffuse.gain @ _shifts(phi, past, n), noise)
    mean, F = _predictions(a, Q, P0, rows)
    return Filtered(mean + level, F, diffuse.size)
