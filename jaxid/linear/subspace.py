"""Subspace identification: N4SID with the canonical-variate weighting of Larimore (1990).

Everything is a regression among the entries of a window of 2 × horizon rows, so the data enter
only through that window's second moments, and memory does not grow with the record.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.data.records import Record, Records
from jaxid.numerics import lapack
from jaxid.numerics.information import total
from jaxid.numerics.small import outer, symmetric

_BLOCK = 4096
# On channels of unit size. It keeps inputs that excite little from making a regression singular.
_RIDGE = 1e-11


class Windows(NamedTuple):
    """The second moments of a window's rows, each (y, u), after dividing by `scale`."""

    moments: Float[Array, "width width"]
    size: Float[Array, ""]  # the number of windows
    scale: Float[Array, " channels"]
    mean: Float[Array, " channels"]


class Estimate(NamedTuple):
    """x⁺ = A x + B u + K e and y = C x + D u + e, where e has covariance R."""

    A: Float[Array, "n n"]
    B: Float[Array, "n nu"]
    C: Float[Array, "ny n"]
    D: Float[Array, "ny nu"]
    K: Float[Array, "n ny"]
    R: Float[Array, "ny ny"]


def _filled(y: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """Gaps bridged by straight lines, which is good enough for a start."""
    rows, present = jnp.arange(len(y)), ~jnp.isnan(y)
    before = lax.cummax(jnp.where(present, rows, -1))
    after = lax.cummin(jnp.where(present, rows, len(y)), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after < len(y), after, before)
    low, high = (jnp.take(jnp.nan_to_num(y), ends, mode="clip") for ends in (before, after))
    return low + (high - low) * (rows - before) / jnp.maximum(after - before, 1)


def channels(record: Record) -> Float[Array, "rows channels"]:
    """The outputs without gaps, then the inputs; 0 in the padding."""
    values = jnp.concatenate([jax.vmap(_filled, 1, 1)(record.data.y), record.data.u], axis=1)
    return record.real[:, None] * values


def channel_means(records: Records, centred: bool) -> Float[Array, " channels"]:
    """Zeros unless the data are to be `centred`."""
    sums, rows = zip(*records.map(lambda r: (jnp.sum(channels(r), 0), r.length)), strict=True)
    return centred * total(list(sums), keep=1) / total(list(rows))


def windows(records: Records, horizon: int, centred: bool) -> Windows:
    """The moments of every window that lies within a record, about the mean if `centred`."""
    mean = channel_means(records, centred)

    def moments(record: Record) -> tuple[Array, Array]:
        values, size = channels(record) - mean[None], min(_BLOCK, len(record.data))

        def block(summed: Array, first: Array) -> tuple[Array, None]:
            starts = first + jnp.arange(size)
            places = starts[:, None] + jnp.arange(2 * horizon)[None]
            window = jnp.take(values, places, 0, mode="clip")
            window = (starts + 2 * horizon <= record.length)[:, None] * window.reshape(size, -1)
            return summed + window.T @ window, None

        blank = jnp.zeros((2 * horizon * len(mean),) * 2)
        summed = lax.scan(block, blank, jnp.arange(0, len(values), size))[0]
        return summed, jnp.maximum(record.length - 2 * horizon + 1, 0)

    squares, sizes = zip(*records.map(moments), strict=True)
    return normalised(total(list(squares), keep=2), total(list(sizes)), mean)


def normalised(
    products: Float[Array, "width width"], count: Array, mean: Float[Array, " channels"]
) -> Windows:
    """From the sums of products of `count` windows."""
    scale = jnp.sqrt(jnp.mean(jnp.diagonal(products).reshape(-1, len(mean)), axis=0) / count)
    scale = jnp.where(scale > 0, scale, 1)
    each = jnp.tile(scale, len(products) // len(mean))
    return Windows(products / count / outer(each, each), count, scale, mean)


def _regress(moments: Array, target: Array, regressors: Array) -> tuple[Array, Array]:
    """The coefficients and the residual, of variables given as combinations of the window."""
    gram = regressors @ moments @ regressors.T
    gram += _RIDGE * jnp.diag(1 + jnp.diagonal(gram))
    coefficients = lapack.solve(gram, regressors @ moments @ target.T).T
    return coefficients, target - coefficients @ regressors


def _whitener(moments: Array, variables: Array) -> Array:
    values, vectors = lapack.eigh(variables @ moments @ variables.T)
    return vectors.T / jnp.sqrt(jnp.abs(values) + _RIDGE)[:, None]


def _entries(found: Windows) -> Float[np.ndarray, "rows channels width"]:
    """Each entry of the window, as a combination of the window."""
    return np.eye(len(found.moments)).reshape(-1, len(found.scale), len(found.moments))


def canonical(
    found: Windows, ny: int
) -> tuple[Float[Array, " values"], Float[Array, "values past"]]:
    """The canonical correlations of the past with the future outputs, given the future inputs.

    With them come the combinations of the past, which are the candidate states.
    """
    entries, width = _entries(found), len(found.moments)
    past, future = np.split(entries, 2)
    inputs = future[:, ny:].reshape(-1, width)
    sides = [jnp.asarray(side.reshape(-1, width)) for side in (past, future[:, :ny])]
    if len(inputs):
        sides = [_regress(found.moments, side, jnp.asarray(inputs))[1] for side in sides]
    behind, ahead = (_whitener(found.moments, side) for side in sides)
    cross = ahead @ sides[1] @ found.moments @ sides[0].T @ behind.T
    _, correlations, directions = jnp.linalg.svd(cross, full_matrices=False)
    return correlations, directions @ behind


def estimate(found: Windows, order: int, ny: int, feedthrough: bool) -> Estimate:
    """The innovations model with the `order` best states, in the data's units."""
    entries, moments = _entries(found), found.moments
    horizon, states = len(entries) // 2, canonical(found, ny)[1][:order]
    x, following = (states @ entries[i : i + horizon].reshape(-1, len(moments)) for i in (0, 1))
    y, u = jnp.asarray(entries[horizon, :ny]), jnp.asarray(entries[horizon, ny:])
    direct = u if feedthrough else u[:0]
    CD, e = _regress(moments, y, jnp.concatenate([x, direct]))
    AB, w = _regress(moments, following, jnp.concatenate([x, u]))
    A, B, K = AB[:, :order], AB[:, order:], _regress(moments, w, e)[0]
    D = jnp.pad(CD[:, order:], ((0, 0), (0, len(u) - len(direct))))
    R = symmetric(e @ moments @ e.T) + _RIDGE * jnp.eye(ny)
    out, into = found.scale[:ny], found.scale[ny:]
    C = out[:, None] * CD[:, :order]
    D = D * outer(out, 1 / into)
    return Estimate(A, B / into[None], C, D, K / out[None], R * outer(out, out))
