"""The filter's pass as a CPU takes it fastest. It has derivatives in forward mode only.

The first rows keep the prior's part of the covariance apart, and the rest take the cheaper step of
the whole. Those are walked in runs that share one covariance update. A run is a single row until
the covariance settles, and then lasts until the pattern of missing values changes.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.linear.kalman import (
    Spread,
    System,
    Update,
    at_row,
    covariance_step,
    mean_step,
    merged_row,
    row_of,
)
from jaxid.numerics.small import diagonal, matvec, outer
from jaxid.numerics.tolerances import epsilon

# By name, those that were asked for. Each row has its own x, residual (ŷ − y), weighted (the
# uncorrelated residual over its variance), F and P. A run's first row, gain, precision and run_P
# stand at its last row.
Tables = dict[str, Array]

# Up to so many rows, a second loop would take longer to compile than it could ever save.
_SHORT = 32

# Once the covariance changes by less than the first share, the closed loop is about constant, and
# a probe state decays under it. The derivatives have settled when the second share is left.
_NEARLY_SETTLED, _FORGOTTEN = 1e-4, 1e-7


class _Forward(NamedTuple):
    """The filter at the first row of a run."""

    first: Int[Array, ""]
    x: Float[Array, " n"]
    P: Float[Array, "n n"]
    spread: Spread | None  # the parts of P, while they are kept apart
    probe: Float[Array, " n"]  # a state that the closed loop is forgetting
    loglik: Float[Array, ""]
    tables: Tables


class _Advance(NamedTuple):
    """The mean recursion within a run."""

    row: Int[Array, ""]
    x: Float[Array, " n"]
    squares: Float[Array, " ny"]
    tables: Tables


def stored(tables: Tables, row: Array, **entries: Array) -> Tables:
    """With these entries at `row`, in those of their tables that are kept."""
    write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return {
        name: write(table, entries[name], row) if name in entries else table
        for name, table in tables.items()
    }


def unchanged(change: Array, variances: Array, tolerance: float) -> Bool[Array, ""]:
    """Whether a covariance has stopped changing, whatever the units of its entries."""
    spreads = jnp.sqrt(jnp.abs(variances))
    return jnp.all(jnp.abs(change) <= tolerance * outer(spreads, spreads))


def rounding() -> float:
    """The relative error of one step of the covariance."""
    return 50 * epsilon()


def has_runs(system: System) -> bool:
    """Whether the covariance can settle, and the record is long enough for that to matter."""
    constant = system.H.ndim == system.W.ndim == 2 and system.variances is None
    return constant and len(system.shift) > _SHORT


def forward(
    system: System, *kept: str, differentiated: bool = False
) -> tuple[Float[Array, ""], Tables]:
    """The log-likelihood and the `kept` tables, which hold 0 in the padding."""
    (rows, ny), n = system.observed.shape, len(system.x0)
    shapes = {"x": (n,), "residual": (ny,), "weighted": (ny,), "F": (ny, ny), "P": (n, n)}
    shapes |= {"first": (), "gain": (n + ny, ny), "precision": (ny,), "run_P": (n, n)}
    tables = {k: jnp.zeros((rows, *shapes[k]), int if k == "first" else float) for k in kept}
    run = partial(_run, system, differentiated)

    def going(state: _Forward) -> Bool[Array, ""]:
        more = state.first < system.length
        if state.spread is None or rows <= _SHORT:
            return more
        return more & state.spread.must_stay_apart(state.P, at_row(system.W, state.first)[ny:, ny:])

    spread, probe = Spread.start(system), _fresh_probe(n)
    state = _Forward(jnp.array(0), system.x0, system.P0, spread, probe, jnp.zeros(()), tables)
    state = lax.while_loop(going, run, state)
    if rows > _SHORT:
        state = lax.while_loop(going, run, state._replace(spread=None))
    return state.loglik, state.tables


def _fresh_probe(n: int) -> Float[Array, " n"]:
    return jnp.sqrt(jnp.arange(2.0, n + 2)) / n


def _run(system: System, differentiated: bool, state: _Forward) -> _Forward:
    first, x, P, spread, probe, total, tables = state
    H, W, observed = at_row(system.H, first), system.noise_at(first), row_of(system.observed, first)
    ny, z = len(observed), matvec(H, x) + row_of(system.shift, first)
    if spread is None:
        following, update, eliminated = merged_row(H, W, observed, P, z)
        step = eliminated[ny:], z[:ny], eliminated[:ny]
    else:
        spread, update = covariance_step(H, W, system.P0, observed, spread)
        following = spread.total(system.P0)
        step = mean_step(H, update.gain, row_of(system.shift, first), x)

    def after(inner: _Advance, step: tuple[Array, Array, Array]) -> _Advance:
        (row, x, squares, tables), (ahead, residual, uncorrelated) = inner, step
        weighted = uncorrelated * update.precision
        tables = stored(tables, row, x=x, residual=residual, weighted=weighted, F=update.F, P=P)
        return _Advance(row + 1, ahead, squares + uncorrelated * weighted, tables)

    def advance(inner: _Advance) -> _Advance:
        return after(inner, mean_step(H, update.gain, row_of(system.shift, inner.row), inner.x))

    def lasts(inner: _Advance) -> Bool[Array, ""]:
        alike = jnp.all(row_of(system.observed, inner.row) == observed)
        return (inner.row == first) | (settled & (inner.row < system.length) & alike)

    inner = _Advance(first, x, jnp.zeros(ny), tables)
    if spread is None and has_runs(system):
        settled, probe = _has_settled(system, state, following, update, differentiated)
        end, x, squares, tables = lax.while_loop(lasts, advance, inner)
    else:
        end, x, squares, tables = after(inner, step)
    total -= (jnp.sum(squares) + (end - first) * update.log_det) / 2
    shared = {"first": first, "gain": update.gain, "precision": update.precision, "run_P": P}
    return _Forward(end, x, following, spread, probe, total, stored(tables, end - 1, **shared))


def _has_settled(
    system: System, state: _Forward, following: Array, update: Update, differentiated: bool
) -> tuple[Bool[Array, ""], Float[Array, " n"]]:
    """Whether the next rows can share this one's update; and the probe."""
    (m, n), change = system.H.shape, following - state.P
    # Q enters the scale because P itself tends to 0 where the noise can be reconstructed.
    scale = diagonal(following) + diagonal(system.W)[m - n :]
    settled = unchanged(change, scale, rounding())
    if not differentiated:
        return settled, state.probe
    # With Q = 0, P stays 0 while its derivative in Q still grows. A derivative forgets its past as
    # fast as the closed loop forgets a state, so wait for that too.
    probe = mean_step(system.H, lax.stop_gradient(update.gain), jnp.zeros(m), state.probe)[0]
    same = jnp.all(row_of(system.observed, state.first) == row_of(system.observed, state.first - 1))
    decays = same & unchanged(change, scale, _NEARLY_SETTLED)
    probe = lax.stop_gradient(jnp.where(decays, probe, _fresh_probe(n)))
    return settled & jnp.all(jnp.abs(probe) < _FORGOTTEN), probe
