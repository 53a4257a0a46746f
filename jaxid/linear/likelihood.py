"""The tuned Kalman likelihood: a steady-state shortcut, and a gradient from the smoother.

The rows are walked in runs that share one covariance update. A run is a single row until the
covariance settles, and then lasts until the pattern of missing values changes. The gradient is
the score of Koopman & Shephard (1992), one backward pass of about the forward pass's cost.
Higher derivatives and diffuse starts differentiate `kalman.filter_pass`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxid.linear.kalman import (
    Spread,
    System,
    at_row,
    covariance_step,
    filter_pass,
    mean_step,
    plain_loglik,
    row_of,
)
from jaxid.numerics.information import Residuals
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.small import (
    decorrelate,
    diagonal,
    diagonal_matrix,
    matmul,
    matvec,
    outer,
    symmetric,
)
from jaxid.numerics.tolerances import epsilon

_DIFFERENTIABLE = ("H", "W", "shift", "x0", "P0")

# Once the covariance changes by less than the first share, the closed loop is about constant, and
# a probe state decays under it. The derivatives have settled when the second share is left.
_NEARLY_SETTLED, _FORGOTTEN = 1e-4, 1e-7


class _Rows(NamedTuple):
    x: Float[Array, "rows n"]
    residual: Float[Array, "rows ny"]
    weighted: Float[Array, "rows ny"]  # the uncorrelated residual over its variance
    F: Float[Array, "rows ny ny"]


class _Runs(NamedTuple):
    """Each run's entries stand at its last row."""

    first: Int[Array, " rows"]
    gain: Float[Array, "rows m ny"]
    precision: Float[Array, "rows ny"]
    P: Float[Array, "rows n n"]


class _Forward(NamedTuple):
    """The filter at the first row of a run."""

    first: Int[Array, ""]
    x: Float[Array, " n"]
    spread: Spread
    P: Float[Array, "n n"]
    probe: Float[Array, " n"]  # a state that the closed loop is forgetting
    loglik: Float[Array, ""]
    rows: Any  # `_Rows` and `_Runs`, or None if they are not kept
    runs: Any


class _Advance(NamedTuple):
    """The mean recursion within a run."""

    row: Int[Array, ""]
    x: Float[Array, " n"]
    squares: Float[Array, " ny"]
    rows: Any


class _Backward(NamedTuple):
    """The smoother at the last row of a stretch of rows that share N."""

    last: Int[Array, ""]
    run: Int[Array, ""]  # the last row of the stretch's run
    r: Float[Array, " n"]  # the score in the next state
    N: Float[Array, "n n"]  # its variance
    dH: Float[Array, "... m n"]
    dW: Float[Array, "... m m"]
    scores: Float[Array, "rows m"]


class _Retreat(NamedTuple):
    """The score recursion within a stretch."""

    row: Int[Array, ""]
    r: Float[Array, " n"]
    squares: Float[Array, "m m"]
    slopes: Float[Array, "m n"]
    scores: Float[Array, "rows m"]


def _store(table: Any, row: Array, entry: Any) -> Any:
    write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    if table is None:
        return None
    return jax.tree.map(lambda column, value: write(column, value, row), table, entry)


def _unchanged(change: Array, variances: Array, tolerance: float) -> Bool[Array, ""]:
    """Whether a covariance has stopped changing, whatever the units of its entries."""
    spreads = jnp.sqrt(jnp.abs(variances))
    return jnp.all(jnp.abs(change) <= tolerance * outer(spreads, spreads))


def _rounding() -> float:
    """The relative error of one step of the covariance."""
    return 50 * epsilon()


def _forward(
    system: System, *, differentiated: bool = False, kept: bool = True
) -> tuple[Array, _Rows, _Runs]:
    """The log-likelihood, and if `kept` what the gradient and the information matrix need."""
    length, ny, n = system.length, system.observed.shape[1], len(system.x0)
    constant = system.H.ndim == system.W.ndim == 2
    fresh_probe = jnp.sqrt(jnp.arange(2.0, n + 2)) / n

    def run(state: _Forward) -> _Forward:
        first, x, spread, P, probe, total, rows, runs = state
        H, W = at_row(system.H, first), at_row(system.W, first)
        observed = row_of(system.observed, first)
        spread, update = covariance_step(H, W, system.P0, observed, spread)
        following = spread.total(system.P0)

        # Q enters the scale because P itself tends to 0 where the noise can be reconstructed.
        scale = diagonal(following) + diagonal(W)[ny:]
        settled = constant and _unchanged(following - P, scale, _rounding())
        if constant and differentiated:
            # With Q = 0, P stays 0 while its derivative in Q still grows. A derivative forgets
            # its past as fast as the closed loop forgets a state, so wait for that too.
            probe = mean_step(H, lax.stop_gradient(update.gain), jnp.zeros(n + ny), probe)[0]
            same = jnp.all(observed == row_of(system.observed, first - 1))
            probe = jnp.where(
                same & _unchanged(following - P, scale, _NEARLY_SETTLED), probe, fresh_probe
            )
            probe = lax.stop_gradient(probe)
            settled &= jnp.all(jnp.abs(probe) < _FORGOTTEN)

        def lasts(inner: _Advance) -> Bool[Array, ""]:
            row = inner.row
            alike = jnp.all(row_of(system.observed, row) == observed)
            return (row == first) | (settled & (row < length) & alike)

        def advance(inner: _Advance) -> _Advance:
            row, x, squares, rows = inner
            ahead, residual, uncorrelated = mean_step(H, update.gain, row_of(system.shift, row), x)
            weighted = uncorrelated * update.precision
            rows = _store(rows, row, _Rows(x, residual, weighted, update.F))
            return _Advance(row + 1, ahead, squares + uncorrelated * weighted, rows)

        inner = _Advance(first, x, jnp.zeros(ny), rows)
        end, x, squares, rows = lax.while_loop(lasts, advance, inner)
        total -= (jnp.sum(squares) + (end - first) * update.log_det) / 2
        runs = _store(runs, end - 1, _Runs(first, update.gain, update.precision, P))
        return _Forward(end, x, spread, following, probe, total, rows, runs)

    def table(*shape: int, dtype: type = float) -> Array:
        return jnp.zeros((len(system.shift), *shape), dtype)

    rows = _Rows(table(n), table(ny), table(ny), table(ny, ny))
    runs = _Runs(table(dtype=int), table(n + ny, ny), table(ny), table(n, n))
    tables = (rows, runs) if kept else (None, None)
    x0, P0, spread = system.x0, system.P0, Spread.start(system)
    start = _Forward(jnp.array(0), x0, spread, P0, fresh_probe, jnp.zeros(()), *tables)
    end = lax.while_loop(lambda state: state.first < length, run, start)
    return end.loglik, end.rows, end.runs


def score_variance(
    gain: Float[Array, "m ny"], precision: Float[Array, " ny"], N: Float[Array, "n n"]
) -> Float[Array, "m m"]:
    """The variance of a row's score in z, given the variance N of the next state's score."""
    ny = len(precision)
    cross = matmul(N, gain[ny:])
    own = matmul(gain.T, jnp.concatenate([precision[:, None] * gain[:ny], cross]))
    return jnp.block([[own, cross.T], [cross, N]])


def score_step(
    gain: Float[Array, "m ny"], weighted: Float[Array, " ny"], r: Float[Array, " n"]
) -> Float[Array, " m"]:
    """A row's score in z, given the score r in the next state."""
    ny = len(weighted)
    return jnp.concatenate([matvec(gain[ny:].T, r) - matvec(gain[:ny].T, weighted), r])


def _backward(system: System, rows: _Rows, runs: _Runs) -> dict[str, Array]:
    """The gradient, and the information N in x0. It settles too, going back through a run."""
    length, (m, n) = system.length, system.H.shape[-2:]

    def add(total: Array, row: Array, term: Array) -> Array:
        return total + term if total.ndim == 2 else _store(total, row, term)

    def stretch(state: _Backward) -> _Backward:
        last, run, r, N, dH, dW, scores = state
        first, gain, precision, P = jax.tree.map(lambda column: row_of(column, run), runs)
        H = at_row(system.H, last)
        variance = score_variance(gain, precision, N)
        variance_H = matmul(variance, H)
        earlier = symmetric(matmul(H.T, variance_H))
        stop = jnp.where(_unchanged(earlier - N, diagonal(earlier), _rounding()), first, last)

        def retreat(inner: _Retreat) -> _Retreat:
            row, r, squares, slopes, scores = inner
            score = score_step(gain, row_of(rows.weighted, row), r)
            squares += outer(score, score)
            slopes += outer(score, row_of(rows.x, row))
            scores = _store(scores, row, score)
            return _Retreat(row - 1, matvec(H.T, score), squares, slopes, scores)

        inner = _Retreat(last, r, jnp.zeros((m, m)), jnp.zeros((m, n)), scores)
        row, r, squares, slopes, scores = lax.while_loop(lambda s: s.row >= stop, retreat, inner)
        excess = squares - (last - row) * variance
        dH = add(dH, last, slopes + matmul(matmul(excess, H), P))
        dW = add(dW, last, excess / 2)
        return _Backward(row, jnp.where(row < first, row, run), r, earlier, dH, dW, scores)

    zeros = [jnp.zeros_like(a) for a in (system.x0, system.P0, system.H, system.W, system.shift)]
    start = _Backward(length - 1, length - 1, *zeros)
    _, _, r, N, dH, dW, scores = lax.while_loop(lambda state: state.last >= 0, stretch, start)
    return {"H": dH, "W": dW, "shift": scores, "x0": r, "P0": (outer(r, r) - N) / 2, "N": N}


@jax.custom_jvp
@one_kernel
@jax.jit
def _value_and_gradient(system: System) -> tuple[Array, dict[str, Array]]:
    value, rows, runs = _forward(system)
    return value, _backward(system, rows, runs)


@_value_and_gradient.defjvp
def _higher_derivatives(primals: tuple[System], tangents: tuple[System]) -> Any:
    (system,), (tangent,) = primals, tangents

    def plain(parts: dict[str, Array]) -> Array:
        return plain_loglik(system._replace(**parts))

    def value_and_gradient(parts: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        value, gradient = jax.value_and_grad(plain)(parts)
        N = outer(gradient["x0"], gradient["x0"]) - 2 * symmetric(gradient["P0"])
        return value, gradient | {"N": N}

    parts = [{name: getattr(s, name) for name in _DIFFERENTIABLE} for s in (system, tangent)]
    return jax.jvp(value_and_gradient, parts[:1], parts[1:])


@jax.custom_jvp
@one_kernel
@jax.jit
def _tuned_loglik(system: System) -> Float[Array, ""]:
    return _forward(system, kept=False)[0]


@partial(_tuned_loglik.defjvp, symbolic_zeros=True)
def _loglik_derivative(primals: tuple[System], tangents: tuple[System]) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, _change(gradient, tangents[0])


def _change(gradient: dict[str, Array], tangent: System) -> Float[Array, ""]:
    moves = {name: getattr(tangent, name) for name in _DIFFERENTIABLE}
    terms = (jnp.sum(gradient[k] * t) for k, t in moves.items() if not isinstance(t, SymbolicZero))
    return sum(terms, jnp.zeros(()))


def _best_start(system: System, gradient: dict[str, Array]) -> Float[Array, " n"]:
    """The likelihood is quadratic in x0, so one Newton step reaches its maximum."""
    T, information = decorrelate(gradient["N"])
    seen = information > _rounding() * diagonal(gradient["N"])
    slope = jnp.where(seen, matvec(T, gradient["x0"]), 0)
    return system.x0 + matvec(T.T, slope / jnp.where(seen, information, 1))


class _Concentration(NamedTuple):
    x0: Float[Array, " n"]  # for the next pass
    loglik: Float[Array, ""]
    gradient: dict[str, Array]


def _concentrated(system: System, estimated: Bool[Array, ""]) -> tuple[Array, dict[str, Array]]:
    """One pass finds the best x0, and another runs from there. As a loop they compile once."""

    def one_pass(_: Array, before: _Concentration) -> _Concentration:
        started = system._replace(x0=before.x0)
        value, gradient = _value_and_gradient(started)
        return _Concentration(_best_start(started, gradient), value, gradient)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_value_and_gradient, system))
    end = lax.fori_loop(0, 1 + estimated, one_pass, _Concentration(system.x0, *blank))
    return end.loglik, end.gradient


@jax.custom_jvp
def concentrated_loglik(system: System, estimated: Bool[Array, ""]) -> Float[Array, ""]:
    """The log-likelihood of one record; at the best x0, if that is `estimated`."""
    return _concentrated(system, estimated)[0]


@partial(concentrated_loglik.defjvp, symbolic_zeros=True)
def _at_fixed_start(primals: tuple[System, Array], tangents: tuple[System, Array]) -> Any:
    value, gradient = _concentrated(*primals)
    return value, _change(gradient, tangents[0])


@one_kernel
@jax.jit
def _tuned_residuals(system: System) -> tuple[Array, Array]:
    rows = _forward(system, differentiated=True)[1]
    return rows.residual, rows.F


def loglik(system: System) -> Float[Array, ""]:
    """The log-likelihood (3.1) of one record; the diffuse one, if the start is."""
    return _tuned_loglik(system) if system.diffuse is None else plain_loglik(system)


def residuals(system: System) -> Residuals:
    """ŷ − y one step ahead, for the information matrix. Differentiable in forward mode only."""
    if system.diffuse is None:
        value, covariance = _tuned_residuals(system)
        return Residuals(value, covariance, system.observed)
    rows = filter_pass(system)
    finite = rows.update.precision > 0
    variance = 1 / jnp.where(finite, rows.update.precision, 1)
    rest = (rows.update.log_det - jnp.sum(jnp.log(variance), axis=1)) / 2
    return Residuals(rows.uncorrelated, diagonal_matrix(variance), finite, rest)
