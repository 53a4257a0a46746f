"""Subspace estimates from several horizons and weightings, and the one that follows the data best.

Neither choice has a rule that suits all systems, and each estimate costs little. All is in the
scaled channels of `subspace.Windows`, so that every output counts alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.records import Record, Records
from jaxid.linear import steady, subspace
from jaxid.linear.innovations import stays_finite
from jaxid.linear.subspace import Estimate, Windows
from jaxid.numerics.information import total
from jaxid.numerics.rows import in_blocks
from jaxid.numerics.small import decorrelate, matmul

PARTS = 4  # into which a record is cut, to hold one out
_BLOCK = 128  # rows whose regressors are held at once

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
    model: Estimate, channels: Float[Array, "rows channels"], counted: Bool[Array, "rows ny"]
) -> Float[Array, "terms terms"]:
    """With A and C given, the outputs are linear in B, D, the level and the first state.

    These are the products of the regressors of the first three and of y, less what the state takes.
    """
    (ny, n), nu = model.C.shape, model.B.shape[1]

    def row(responses: Float[Array, "nu+1 ny n"], drive: Array) -> tuple[Array, Array]:
        later = matmul(responses.reshape(-1, n), model.A).reshape(responses.shape)
        return later + drive[:, None, None] * model.C[None], responses

    def block(state: tuple[Array, Array], rows: tuple[Array, Array]) -> tuple[tuple, None]:
        (y, u), size = jnp.split(rows[0], [ny], axis=1), len(rows[0])
        responses, table = lax.scan(row, state[0], jnp.pad(u, ((0, 0), (1, 0))))
        table = jnp.moveaxis(table, 2, 1).reshape(size, ny, -1)
        direct = jnp.einsum("tj,ab->tajb", jnp.pad(u, ((0, 0), (0, 1)), constant_values=1), eye)
        table = jnp.concatenate([table, direct.reshape(size, ny, -1), y[..., None]], axis=2)
        table = jnp.where(rows[1][..., None], table, 0).reshape(size * ny, -1)
        return (responses, state[1] + table.T @ table), None

    eye, width = jnp.eye(ny), (nu + 1) * (n + ny) + 1
    start = jnp.zeros((nu + 1, ny, n)).at[0].set(model.C), jnp.zeros((width, width))
    products = lax.scan(block, start, in_blocks((channels, counted), _BLOCK))[0][1]
    return products[n:, n:] - products[n:, :n] @ subspace.solved(products[:n, :n], products[:n, n:])


def _by_part(model: Estimate, record: Record, found: Windows) -> Float[Array, "parts terms terms"]:
    """`_regression` for each of the record's `PARTS`, which has a first state of its own."""
    most, size = (-(-rows // PARTS) for rows in (len(record.data), record.length))

    def of_part(part: Array) -> Array:
        rows = part * size + jnp.arange(most)
        inside = (jnp.arange(most) < size) & (rows < record.length)
        tables = _scaled(record, found), record.data.observed
        channels, observed = (jnp.take(x, rows, axis=0, mode="clip") for x in tables)
        return _regression(model, channels, observed & inside[:, None])

    return lax.map(of_part, jnp.arange(PARTS))


def _coefficients(model: Estimate, level: Float[Array, " ny"]) -> Float[Array, " terms-1"]:
    return jnp.concatenate([model.B.T.ravel(), model.D.T.ravel(), level])


def _squares(products: Array, coefficients: Array) -> Float[Array, ""]:
    weights = jnp.append(coefficients, -1)
    return jnp.abs(weights @ products @ weights)


def _least_squares(products: Array, model: Estimate, terms: Terms) -> Float[Array, " terms-1"]:
    ones = model._replace(B=jnp.ones_like(model.B), D=terms.feedthrough * jnp.ones_like(model.D))
    free = _coefficients(ones, terms.offset * jnp.ones(len(model.C)))
    return subspace.solved(products[:-1, :-1] * jnp.outer(free, free), free * products[:-1, -1])


def for_simulation(models: Estimate, terms: Terms, records: Records, found: Windows) -> Candidate:
    """Of stacked estimates, the one that simulates best.

    A regression on the simulation mends a poor B, but follows a drifting disturbance too. So it
    is taken only where it wins with each part of the records held out in turn.
    """
    (_, ny, n), nu = models.C.shape, models.B.shape[-1]

    def losses(model: Estimate) -> Float[Array, " 2"]:
        parts = total(records.map(lambda r: _by_part(model, r, found)), keep=3)
        whole = jnp.sum(parts, axis=0)
        crossed = lax.map(lambda x: _squares(x, _least_squares(whole - x, model, terms)), parts)
        both = jnp.stack([_squares(whole, _coefficients(model, jnp.zeros(ny))), jnp.sum(crossed)])
        return jnp.where(jnp.isfinite(both) & _stays_finite(model.A, records), both, jnp.inf)

    table = lax.map(losses, models)
    number, refit = jnp.divmod(jnp.argmin(table), 2)
    model = jax.tree.map(lambda stacked: stacked[number], models)
    products = records.map(lambda r: _regression(model, _scaled(r, found), r.data.observed))
    fitted = _least_squares(total(products, keep=2), model, terms)
    chosen = jnp.where(refit == 1, fitted, _coefficients(model, jnp.zeros(ny)))
    B, D, level = jnp.split(chosen, [nu * n, nu * (n + ny)])
    model = model._replace(B=B.reshape(nu, n).T, D=D.reshape(nu, ny).T)
    return Candidate(model, level, jnp.min(table))


def simulation_squares(
    candidate: Candidate, record: Record, found: Windows, first: Int[Array, ""]
) -> Float[Array, ""]:
    """The sum of the squared errors from the row `first` on, from the best state there."""
    counted = record.data.observed & (jnp.arange(len(record.data)) >= first)[:, None]
    rows = (jnp.roll(table, -first, axis=0) for table in (_scaled(record, found), counted))
    return _squares(_regression(candidate.model, *rows), _coefficients(*candidate[:2]))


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
