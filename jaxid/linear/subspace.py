"""Subspace identification: N4SID with the canonical-variate weighting of Larimore (1990).

Everything is a regression among the entries of a window of 2 × horizon rows, so the data enter
only through that window's second moments.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.base.errors import InputError, plural
from jaxid.base.node import replaced
from jaxid.data.records import Record, Records
from jaxid.numerics import lapack
from jaxid.numerics.information import total
from jaxid.numerics.small import outer, symmetric
from jaxid.numerics.trees import rarely

# On channels of unit size. It keeps inputs that excite little from making a regression singular.
_RIDGE = 1e-11

_USUAL_HORIZON = 15
_WIDEST = 2000  # entries of a window that is tried unasked, whose factorisations take seconds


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


def on_even_times(records: Records) -> tuple[Records, Float[Array, ""]]:
    """The records at their mean interval, which is good enough for a start; and that interval."""
    spans = total(records.map(lambda r: r.data.t[-1] - r.data.t[0]))
    interval = spans / total(records.map(lambda r: r.length - 1))
    if records.count == 1 and records.stacks[0].data.clock.slots is None:
        return records, interval

    def resampled(record: Record) -> Record:
        t, values = record.data.t - record.data.t[0], channels(record)
        values = jnp.where(record.real[:, None], values, values[record.length - 1][None])
        y, u = jnp.split(values, [records.channels[0]], axis=1)
        grid, at = interval * jnp.arange(len(t) + 1), jax.vmap(jnp.interp, (None, None, 1), 1)
        # Each input's mean over a new interval, from its integral. The last one holds.
        ends = jnp.append(t, t[-1] + grid[-1])
        integral = jnp.cumsum(jnp.pad(jnp.diff(ends)[:, None] * u, ((1, 0), (0, 0))), axis=0)
        u = jnp.diff(at(grid, ends, integral), axis=0) / interval
        length = jnp.minimum(jnp.round(t[-1] / interval).astype(int) + 1, len(t))
        y = jnp.where(jnp.arange(len(t))[:, None] < length, at(grid[:-1], t, y), jnp.nan)
        return record._replace(data=replaced(record.data, y=y, u=u), length=length)

    pairs = zip(records.stacks, records.members, strict=True)
    stacks = (jax.vmap(resampled)(s) if len(members) > 1 else resampled(s) for s, members in pairs)
    return replaced(records, stacks=tuple(stacks)), interval


def channel_means(records: Records, centred: bool) -> Float[Array, " channels"]:
    """Zeros unless the data are to be `centred`."""
    sums, rows = zip(*records.map(lambda r: (jnp.sum(channels(r), 0), r.length)), strict=True)
    return centred * total(list(sums), keep=1) / total(list(rows))


def windows(records: Records, horizon: int, centred: bool) -> Windows:
    """The moments of every window that lies within a record, about the mean if `centred`."""
    mean = channel_means(records, centred)

    def moments(record: Record) -> tuple[Array, Array]:
        count = jnp.maximum(record.length - 2 * horizon + 1, 0)
        return _products(channels(record) - mean[None], count, 2 * horizon), count

    squares, sizes = zip(*records.map(moments), strict=True)
    return normalised(total(list(squares), keep=2), total(list(sizes)), mean)


def _products(
    values: Float[Array, "rows channels"], count: Int[Array, ""], span: int
) -> Float[Array, "width width"]:
    """The sums of products within the first `count` windows of `span` rows.

    Those of a window's later rows are those of its first, but for a few terms at either end.
    """
    values, places = jnp.pad(values, ((0, 2 * span), (0, 0))), jnp.arange(span)
    rows = len(values) - 2 * span
    firsts = jnp.where(jnp.arange(rows)[:, None] < count, values[:rows], 0)
    lagged = lax.map(lambda lag: firsts.T @ lax.dynamic_slice_in_dim(values, lag, rows), places)

    def terms(first: Array | int) -> Float[Array, "span lags channels channels"]:
        later = values[first + places[:, None] + places[None]]
        return later[:, :1, :, None] * later[:, :, None, :]

    change = terms(count) - terms(0)
    by_lag = lagged[None] + jnp.cumsum(change, axis=0) - change
    i, j = np.indices((span, span))
    blocks = by_lag[np.minimum(i, j), np.abs(i - j)]
    blocks = jnp.where((i <= j)[..., None, None], blocks, blocks.mT)
    return jnp.swapaxes(blocks, 1, 2).reshape(span * values.shape[1], -1)


def normalised(
    products: Float[Array, "width width"], count: Array, mean: Float[Array, " channels"]
) -> Windows:
    """From the sums of products of `count` windows."""
    scale = jnp.sqrt(jnp.mean(jnp.diagonal(products).reshape(-1, len(mean)), axis=0) / count)
    scale = jnp.where(scale > 0, scale, 1)
    each = jnp.tile(scale, len(products) // len(mean))
    return Windows(products / count / outer(each, each), count, scale, mean)


def solved(gram: Float[Array, "k k"], products: Float[Array, "k ..."]) -> Float[Array, "k ..."]:
    """The coefficients of a regression, from its mean products."""
    return lapack.solve(gram + _RIDGE * jnp.diag(1 + jnp.diagonal(gram)), products)


def floor(ny: int) -> Float[Array, "ny ny"]:
    """The least covariance of the errors, so that exact data have a likelihood."""
    return _RIDGE * jnp.eye(ny)


def _regress(moments: Array, target: Array, regressors: Array) -> tuple[Array, Array]:
    """The coefficients and the residual, of variables given as combinations of the window."""
    products = regressors @ moments
    coefficients = solved(products @ regressors.T, products @ target.T).T
    return coefficients, target - coefficients @ regressors


def _whitener(covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    def if_indefinite(_: Array) -> Array:
        values, vectors = lapack.eigh(symmetric(covariance))
        return vectors.T / jnp.sqrt(jnp.abs(values) + _RIDGE)[:, None]

    quick = lapack.whitener(covariance + _RIDGE * jnp.eye(len(covariance)))
    return rarely(~jnp.all(jnp.isfinite(quick)), if_indefinite, quick)


def shortened(found: Windows, horizon: int) -> Windows:
    """The moments of the middle of each window."""
    spare = len(found.moments) // 2 - horizon * len(found.scale)
    middle = slice(spare, len(found.moments) - spare)
    return found._replace(moments=found.moments[middle, middle])


class Projection(NamedTuple):
    """The future outputs beside the past, both without what the future inputs explain."""

    cross: Float[Array, "future past"]  # their covariance, once the past is whitened
    behind: Float[Array, "past past"]  # whitens the past
    ahead: Float[Array, "future future"]  # would whiten the future

    def states(
        self, canonical: bool
    ) -> tuple[Float[Array, " values"], Float[Array, "values past"]]:
        """Singular values, and their combinations of the past, which are the candidate states.

        The `canonical` ones are correlations, and rank a state by how well it predicts any part of
        the future. Otherwise a state ranks by its share of the outputs' variance, as in MOESP.
        """
        weighted = self.ahead @ self.cross if canonical else self.cross
        # This takes a third of the time of an SVD, and blurs only values below 1e-8 of the first.
        directions = lapack.eigh(weighted @ weighted.T)[1].T[::-1] @ weighted
        values = jnp.linalg.norm(directions, axis=1)
        return values, directions / jnp.where(values > 0, values, 1)[:, None] @ self.behind


def projection(found: Windows, ny: int) -> Projection:
    moments, size = found.moments, len(found.scale)
    past, future = np.split(np.arange(len(moments)).reshape(-1, size), 2)
    past, outputs, inputs = past.ravel(), future[:, :ny].ravel(), future[:, ny:].ravel()
    if len(inputs):
        moments -= moments[:, inputs] @ solved(moments[inputs][:, inputs], moments[inputs])
    behind, ahead = (_whitener(moments[side][:, side]) for side in (past, outputs))
    return Projection(moments[outputs][:, past] @ behind.T, behind, ahead)


def estimate(found: Windows, order: int, ny: int, feedthrough: bool) -> Estimate:
    """The innovations model with the `order` best canonical states, in the data's units."""
    states = projection(found, ny).states(canonical=True)[1][:order]
    return in_units(with_states(found, states, ny, feedthrough), found.scale)


def with_states(
    found: Windows, states: Float[Array, "n past"], ny: int, feedthrough: bool
) -> Estimate:
    """The innovations model of the scaled channels whose states are these combinations."""
    moments, size, order = found.moments, len(found.scale), len(states)
    spare = len(moments) - states.shape[1]
    x, following = (jnp.pad(states, ((0, 0), (i, spare - i))) for i in (0, size))
    y, u = jnp.split(jnp.eye(size, len(moments), states.shape[1]), [ny])
    direct = u if feedthrough else u[:0]
    CD, e = _regress(moments, y, jnp.concatenate([x, direct]))
    AB, w = _regress(moments, following, jnp.concatenate([x, u]))
    D = jnp.pad(CD[:, order:], ((0, 0), (0, len(u) - len(direct))))
    R = symmetric(e @ moments @ e.T) + floor(ny)
    return Estimate(AB[:, :order], AB[:, order:], CD[:, :order], D, _regress(moments, w, e)[0], R)


def in_units(scaled: Estimate, scale: Float[Array, " channels"]) -> Estimate:
    A, B, C, D, K, R = scaled
    out, into = scale[: len(C)], scale[len(C) :]
    C, D = out[:, None] * C, D * outer(out, 1 / into)
    return Estimate(A, B / into[None], C, D, K / out[None], R * outer(out, out))


def default_horizon(records: Records, order: int) -> int:
    """As long as the data allow with ten windows for each entry of a window."""
    least = least_horizon(records, order)
    return max(min(max(_USUAL_HORIZON, 2 * least), _longest(records, 10)), least)


def longer_horizons(records: Records, horizon: int) -> tuple[int, ...]:
    """Its multiples that are worth a try. Slow or lightly damped modes need them."""
    limit = min(_longest(records, 5), _WIDEST // (2 * sum(records.channels)))
    return tuple(times * horizon for times in (2, 4) if times * horizon <= limit)


def _longest(records: Records, windows_an_entry: int) -> int:
    rows = records.lengths
    return int(min(rows.sum() // (2 * windows_an_entry * sum(records.channels)), rows.max() // 4))


def least_horizon(records: Records, order: int) -> int:
    return max(math.ceil(order / records.channels[0]) + 1, 2)


def check_horizon(records: Records, order: int, horizon: int) -> None:
    rows, least = records.lengths, least_horizon(records, order)
    if horizon < least:
        raise InputError(f"{order} states need a horizon of at least {least}, not {horizon}.")
    if np.maximum(rows - 2 * horizon + 1, 0).sum() <= 2 * horizon * sum(records.channels):
        raise InputError(
            f"{plural(int(rows.sum()), 'row')} are too few for a subspace start with a horizon of "
            f"{horizon}. Lower the order or the horizon."
        )
