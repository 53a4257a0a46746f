"""Subspace estimates from several horizons and weightings, and the one that follows the data best.

Neither choice has a rule that suits all systems, and each estimate costs little. All is in the
scaled channels of `subspace.Windows`, so that every output counts alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.records import Record, Records
from jaxid.linear import steady, subspace
from jaxid.linear.innovations import stays_finite
from jaxid.linear.subspace import Estimate, Windows
from jaxid.numerics.information import total
from jaxid.numerics.rows import in_blocks
from jaxid.numerics.small import decorrelate
from jaxid.numerics.trees import choose

PARTS = 4  # into which a record is cut, to hold one out
_BLOCK = 64  # rows whose regressors are held at once

# A predictor starts at rest, so its errors count from this row, or from a quarter of the record.
_SETTLING = 50


class Candidate(NamedTuple):
    model: Estimate
    level: Float[Array, " ny"]  # adds to the outputs
    loss: Float[Array, ""]  # infinite if it diverges


class Terms(NamedTuple):
    """What is estimated besides A, B and C."""

    feedthrough: bool
    offset: bool


def ranked_states(
    found: Windows, horizons: tuple[int, ...], order: int, ny: int
) -> list[tuple[Windows, Float[Array, "weightings n past"]]]:
    """For each horizon, its moments and the `order` best states under each weighting."""
    ranked = []
    for windows in (subspace.shortened(found, horizon) for horizon in horizons):
        projection = subspace.projection(windows, ny)
        states = [projection.states(canonical)[1][:order] for canonical in (True, False)]
        ranked.append((windows, jnp.stack(states)))
    return ranked


def estimates(
    ranked: list[tuple[Windows, Array]], order: Int[Array, ""] | int, ny: int, feedthrough: bool
) -> Estimate:
    """All of them, stacked. Any states beyond the `order` stay at 0."""
    found = [
        subspace.with_states(windows, states * used[:, None], ny, feedthrough)
        for windows, weightings in ranked
        for states in weightings
        for used in [jnp.arange(len(states)) < order]
    ]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *found)


def _lowest(candidates: Candidate) -> Candidate:
    """Among equals the first, which has the shortest horizon and the canonical weights."""
    best = jnp.argmin(candidates.loss)
    return jax.tree.map(lambda stacked: stacked[best], candidates)


def _scaled(record: Record, found: Windows) -> Float[Array, "rows channels"]:
    return (subspace.channels(record) - found.mean[None]) / found.scale[None]


def predictor_errors(
    model: Estimate, level: Array, record: Record, found: Windows
) -> tuple[Float[Array, "rows ny"], Bool[Array, "rows ny"]]:
    """One step ahead with the gain K, and which of them count. The others are 0."""
    A, B, C, D, K, _ = model
    y, u = jnp.split(_scaled(record, found), [len(C)], axis=1)
    rest = y - u @ D.T - level[None]
    errors = rest - steady.states(A - K @ C, u @ B.T + rest @ K.T, 0 * A[0]) @ C.T
    settled = jnp.arange(len(y)) >= jnp.minimum(_SETTLING, record.length // 4)
    counted = record.data.observed & settled[:, None]
    return jnp.where(counted, errors, 0), counted


def for_prediction(model: Estimate, level: Array, records: Records, found: Windows) -> Candidate:
    """With the covariance of its own errors as R, and the log of its determinant as the loss."""

    def sums(record: Record) -> tuple[Array, Array]:
        errors, counted = predictor_errors(model, level, record, found)
        return errors.T @ errors, jnp.sum(counted, axis=0)

    products, counts = zip(*records.map(sums), strict=True)
    root = jnp.sqrt(total(list(counts), keep=1))
    R = total(list(products), keep=2) / jnp.outer(root, root) + subspace.floor(len(root))
    loss = jnp.sum(jnp.log(decorrelate(R)[1]))
    usable = jnp.isfinite(loss) & _stays_finite(model.A - model.K @ model.C, records)
    model = model._replace(R=jnp.where(usable, R, model.R))
    return Candidate(model, level, jnp.where(usable, loss, jnp.inf))


def _stays_finite(A: Float[Array, "n n"], records: Records) -> Bool[Array, ""]:
    longest = jnp.max(jnp.concatenate(records.map(lambda record: record.length)))
    return stays_finite(A, longest)


def _regression(
    model: Estimate,
    terms: Terms,
    channels: Float[Array, "rows channels"],
    counted: Bool[Array, "rows ny"],
) -> Float[Array, "terms terms"]:
    """With A and C given, the outputs are linear in B, D, the level and the first state.

    These are the products of the regressors of the first three and of y, less what the state takes.
    Row r of a block responds to a column of B by Σ C Aʳ⁻ˢ⁻¹ uₛ, plus its first row's response × Aʳ.
    """
    (ny, n), nu = model.C.shape, model.B.shape[1]
    powers = lax.scan(lambda power, _: (power @ model.A, power), jnp.eye(n), length=_BLOCK + 1)[1]
    pulses, lags = model.C @ powers[:-1], np.arange(_BLOCK + 1)[:, None] - np.arange(1, _BLOCK + 1)

    def block(state: tuple[Array, Array], rows: tuple[Array, Array]) -> tuple[tuple, None]:
        y, u = jnp.split(rows[0], [ny], axis=1)
        earlier = jnp.where(lags[..., None] >= 0, u[np.maximum(lags, 0)], 0)
        forced = jnp.einsum("rsj,san->rajn", earlier, pulses)
        responses = jnp.einsum("ajm,rmn->rajn", state[0], powers)
        responses += jnp.pad(forced, ((0, 0), (0, 0), (1, 0), (0, 0)))
        direct = jnp.hstack([u[:, : nu * terms.feedthrough], jnp.ones((_BLOCK, int(terms.offset)))])
        parts = responses[:-1], jnp.einsum("rj,ab->rajb", direct, jnp.eye(ny)), y
        table = jnp.concatenate([part.reshape(_BLOCK, ny, -1) for part in parts], axis=2)
        table = jnp.where(rows[1][..., None], table, 0).reshape(_BLOCK * ny, -1)
        return (responses[-1], state[1] + table.T @ table), None

    width = n + len(_coefficients(model, jnp.zeros(ny), terms)) + 1
    start = jnp.zeros((ny, nu + 1, n)).at[:, 0].set(model.C), jnp.zeros((width, width))
    products = lax.scan(block, start, in_blocks((channels, counted), _BLOCK))[0][1]
    return products[n:, n:] - products[n:, :n] @ subspace.solved(products[:n, :n], products[:n, n:])


def _by_part(
    model: Estimate, terms: Terms, record: Record, found: Windows
) -> Float[Array, "parts terms terms"]:
    """`_regression` for each of the record's `PARTS`, which has a first state of its own."""
    most, size = (-(-rows // PARTS) for rows in (len(record.data), record.length))

    def of_part(part: Array) -> Array:
        rows = part * size + jnp.arange(most)
        inside = (jnp.arange(most) < size) & (rows < record.length)
        tables = _scaled(record, found), record.data.observed
        channels, observed = (jnp.take(x, rows, axis=0, mode="clip") for x in tables)
        return _regression(model, terms, channels, observed & inside[:, None])

    return lax.map(of_part, jnp.arange(PARTS))


def _coefficients(model: Estimate, level: Array, terms: Terms) -> Float[Array, " terms-1"]:
    parts = (model.B.T, True), (model.D.T, terms.feedthrough), (level, terms.offset)
    return jnp.concatenate([part.ravel() for part, estimated in parts if estimated])


def _squares(products: Array, coefficients: Array) -> Float[Array, ""]:
    weights = jnp.append(coefficients, -1)
    return jnp.abs(weights @ products @ weights)


def _least_squares(products: Float[Array, "terms terms"]) -> Float[Array, " terms-1"]:
    return subspace.solved(products[:-1, :-1], products[:-1, -1])


def _refitted(candidate: Candidate, terms: Terms, records: Records, found: Windows) -> Candidate:
    """With the B, D and level that simulate the records best."""
    model, level, loss = candidate
    products = records.map(lambda r: _regression(model, terms, _scaled(r, found), r.data.observed))
    B, rest = jnp.split(_least_squares(total(products, keep=2)), [model.B.size])
    D = rest[: model.D.size].reshape(model.D.T.shape).T if terms.feedthrough else model.D
    model = model._replace(B=B.reshape(model.B.T.shape).T, D=D)
    return Candidate(model, rest[-len(level) :] if terms.offset else level, loss)


def for_simulation(models: Estimate, terms: Terms, records: Records, found: Windows) -> Candidate:
    """Of stacked estimates, the one that simulates best.

    A regression on the simulation mends a poor B, but follows a drifting disturbance too. So it
    is taken only where it wins with each part of the records held out in turn.
    """
    level = jnp.zeros(records.channels[0])

    def losses(model: Estimate) -> Float[Array, " 2"]:
        parts = total(records.map(lambda r: _by_part(model, terms, r, found)), keep=3)
        whole = jnp.sum(parts, axis=0)
        crossed = lax.map(lambda part: _squares(part, _least_squares(whole - part)), parts)
        both = jnp.stack([_squares(whole, _coefficients(model, level, terms)), jnp.sum(crossed)])
        return jnp.where(jnp.isfinite(both) & _stays_finite(model.A, records), both, jnp.inf)

    table = lax.map(losses, models)
    number, refit = jnp.divmod(jnp.argmin(table), 2)
    plain = Candidate(jax.tree.map(lambda stacked: stacked[number], models), level, jnp.min(table))
    return choose(refit == 1, _refitted(plain, terms, records, found), plain)


def simulation_squares(
    candidate: Candidate, terms: Terms, record: Record, found: Windows, first: Int[Array, ""]
) -> Float[Array, ""]:
    """The sum of the squared errors from the row `first` on, from the best state there."""
    model, level, _ = candidate
    counted = record.data.observed & (jnp.arange(len(record.data)) >= first)[:, None]
    rows = (jnp.roll(table, -first, axis=0) for table in (_scaled(record, found), counted))
    return _squares(_regression(model, terms, *rows), _coefficients(model, level, terms))


def best(
    models: Estimate, terms: Terms, records: Records, found: Windows, simulation: bool
) -> Candidate:
    """Of stacked estimates. An unstable system has no simulation, and is chosen by prediction."""

    def predicting() -> Candidate:
        level = jnp.zeros(records.channels[0])
        return _lowest(lax.map(lambda m: for_prediction(m, level, records, found), models))

    if not simulation:
        return predicting()
    chosen = for_simulation(models, terms, records, found)

    def with_its_noise() -> Candidate:
        return for_prediction(chosen.model, chosen.level, records, found)

    return lax.cond(jnp.isfinite(chosen.loss), with_its_noise, predicting)
