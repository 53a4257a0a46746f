"""Gradients by one pass back over the filter's runs, at about the cost of the pass forward.

The likelihood's is the score of Koopman & Shephard (1992). With a row's score s in z, its variance
V, and r = Hᵀ s, the row adds s (x + P r)ᵀ − V H P to the gradient in H, and (s sᵀ − V) / 2 in W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.linear.forward import Tables, forward, has_runs, rounding, stored, unchanged
from jaxid.linear.kalman import System, at_row, row_of
from jaxid.numerics.small import congruence, diagonal, matmul, matvec, outer, symmetric

# By the names of the system's fields. The likelihood's also has N, the information in x0.
Gradient = dict[str, Array]

_NEEDED = ("x", "weighted", "gain", "precision", "run_P")


class _Backward(NamedTuple):
    """At the last row of a stretch of rows that are taken together."""

    last: Int[Array, ""]
    run: Int[Array, ""]  # the last row of the stretch's run
    r: Float[Array, " n"]  # the gradient in the next state
    N: Float[Array, "n n"]  # its variance; for predictions, the gradient in the next P
    gradient: Gradient


class _Retreat(NamedTuple):
    """The recursion of r within a stretch, and its sums."""

    row: Int[Array, ""]
    r: Float[Array, " n"]
    squares: Float[Array, "m m"]
    slopes: Float[Array, "m n"]
    gradient: Gradient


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


def value_and_gradient(system: System) -> tuple[Float[Array, ""], Gradient]:
    """Of the log-likelihood. N settles too, going back through a run, and a stretch shares it."""
    value, tables = forward(system, *_needed(system))

    def stretch(state: _Backward) -> _Backward:
        last, run, r, N, gradient = state
        gain, precision, P = (row_of(tables[k], run) for k in ("gain", "precision", "run_P"))
        H = at_row(system.H, last)
        variance = score_variance(gain, precision, N)
        variance_H = matmul(variance, H)
        earlier = symmetric(matmul(H.T, variance_H))

        def retreat(inner: _Retreat) -> _Retreat:
            row, r, squares, slopes, gradient = inner
            score = score_step(gain, row_of(tables["weighted"], row), r)
            r = matvec(H.T, score)
            slopes += outer(score, row_of(tables["x"], row) + matvec(P, r))
            gradient = stored(gradient, row, shift=score)
            return _Retreat(row - 1, r, squares + outer(score, score), slopes, gradient)

        inner = _Retreat(last, r, jnp.zeros_like(variance), jnp.zeros_like(H), gradient)
        if has_runs(system):
            first = row_of(tables["first"], run)
            stop = jnp.where(unchanged(earlier - N, diagonal(earlier), rounding()), first, last)
            inner = lax.while_loop(lambda s: s.row >= stop, retreat, inner)
            run = jnp.where(inner.row < first, inner.row, run)
        else:
            inner, run = retreat(inner), last - 1
        count = last - inner.row
        dH, dW = inner.slopes - count * matmul(variance_H, P), inner.squares - count * variance
        return _Backward(inner.row, run, inner.r, earlier, _added(inner.gradient, last, dH, dW / 2))

    end = lax.while_loop(lambda state: state.last >= 0, stretch, _start(system))
    return value, end.gradient | {"x0": end.r, "P0": (outer(end.r, end.r) - end.N) / 2, "N": end.N}


def pulled_back(system: System, slopes: Tables) -> Gradient:
    """The gradient of any function of the tables x, residual, F and P, from its `slopes` in them.

    With J = H P Hᵀ + W, E = [−K I] and w = (F⁻¹ ε, 0), a row's differentials are
    dx⁺ = E (dz − dJ w) and dP⁺ = E dJ Eᵀ. All rows of a run have the J of its first.
    """
    tables = forward(system, *_needed(system), differentiated=True)[1]
    (m, n), ny = system.H.shape[-2:], system.observed.shape[1]

    def run(state: _Backward) -> _Backward:
        last, _, r, N, gradient = state
        gain, P, H = (
            row_of(tables["gain"], last),
            row_of(tables["run_P"], last),
            at_row(system.H, last),
        )
        E = jnp.concatenate([gain[ny:], jnp.eye(n)], axis=1)

        def retreat(carry: tuple[_Retreat, Array]) -> tuple[_Retreat, Array]:
            (row, r, in_J, in_H, gradient), in_P = carry
            own = jax.tree.map(lambda table: row_of(table, row), slopes)
            in_z, w = matvec(E.T, r), matvec(gain[:ny].T, row_of(tables["weighted"], row))
            in_J += jnp.pad(own["F"], ((0, n), (0, 0))) - outer(in_z, w)
            in_z += jnp.pad(own["residual"], (0, n)) if "residual" in own else 0
            in_H += outer(in_z, row_of(tables["x"], row))
            r, gradient = matvec(H.T, in_z) + own.get("x", 0), stored(gradient, row, shift=in_z)
            return _Retreat(row - 1, r, in_J, in_H, gradient), in_P + own.get("P", 0)

        blank = (
            _Retreat(last, r, jnp.zeros((m, ny)), jnp.zeros((m, n)), gradient),
            jnp.zeros((n, n)),
        )
        if has_runs(system):
            first = row_of(tables["first"], last)
            inner, in_P = lax.while_loop(lambda carry: carry[0].row >= first, retreat, blank)
        else:
            inner, in_P = retreat(blank)
        in_J = symmetric(jnp.pad(inner.squares, ((0, 0), (0, n)))) + congruence(E.T, N)
        in_JH = matmul(in_J, H)
        gradient = _added(inner.gradient, last, inner.slopes + 2 * matmul(in_JH, P), in_J)
        earlier = symmetric(matmul(H.T, in_JH) + in_P)
        return _Backward(inner.row, inner.row, inner.r, earlier, gradient)

    end = lax.while_loop(lambda state: state.last >= 0, run, _start(system))
    return end.gradient | {"x0": end.r, "P0": end.N}


def _needed(system: System) -> tuple[str, ...]:
    return (*_NEEDED, "first") if has_runs(system) else _NEEDED


def _start(system: System) -> _Backward:
    parts = jax.tree.map(jnp.zeros_like, system.differentiable())
    r, N = parts.pop("x0"), parts.pop("P0")
    return _Backward(system.length - 1, system.length - 1, r, N, parts)


def _added(gradient: Gradient, row: Array, dH: Array, dW: Array) -> Gradient:
    """A matrix that is constant sums its terms, and one that varies has them by row."""
    terms = {"H": dH, "W": dW, "variances": diagonal(dW)[: len(dH) - dH.shape[1]]}
    sums = {k: gradient[k] + terms.pop(k) for k in ("H", "W") if gradient[k].ndim == 2}
    return stored(gradient, row, **terms) | sums
