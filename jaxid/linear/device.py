"""The filter and its gradient off the CPU, where each turn of a loop costs launches of kernels.

The loops have a known length and carry only their recursion. Everything else is done for all rows
at once. A few long records take no loop over the rows at all.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.linear import parallel
from jaxid.linear.backward import Gradient, score_step, score_variance
from jaxid.linear.forward import Tables, unchanged
from jaxid.linear.kalman import System, Update, mean_step, merged_step, unrolled_pass
from jaxid.numerics.rows import prefixes, unrolled_scan
from jaxid.numerics.small import congruence, diagonal, matmul, matvec, outer
from jaxid.numerics.tolerances import epsilon

# The parallel filter does some fifty times the arithmetic. A device has that to spare while it
# holds so few records, and it saves many launches from so many rows on.
_FEW_RECORDS, _MANY_ROWS = 32, 256


class _Filtered(NamedTuple):
    x: Float[Array, "rows n"]
    P: Float[Array, "rows n n"]
    update: Update
    residual: Float[Array, "rows ny"]
    uncorrelated: Float[Array, "rows ny"]

    @property
    def weighted(self) -> Float[Array, "rows ny"]:
        return self.uncorrelated * self.update.precision

    @property
    def loglik(self) -> Float[Array, ""]:
        return -(jnp.sum(self.uncorrelated * self.weighted) + jnp.sum(self.update.log_det)) / 2


class _Pull(NamedTuple):
    """How some rows carry the score r and its variance N back: own + L r, and J + L N Lᵀ."""

    L: Float[Array, "*rows n n"]
    own: Float[Array, "*rows n"]
    J: Float[Array, "*rows n n"]


def is_parallel(batch: float, system: System) -> bool:
    return batch <= _FEW_RECORDS and len(system.shift) >= _MANY_ROWS


def _by_row(system: System) -> System:
    """With matrices for each row. The padding has no dynamics, so that nothing overflows in it."""
    system, rows = system.joined(), len(system.shift)
    H, W = (jnp.broadcast_to(x, (rows, *x.shape[-2:])) for x in (system.H, system.W))
    return system._replace(H=jnp.where(jnp.arange(rows)[:, None, None] < system.length, H, 0), W=W)


def _in_sequence(system: System) -> _Filtered:
    x, spread, update, residual, uncorrelated = unrolled_pass(system)
    return _Filtered(x, spread.total(system.P0), update, residual, uncorrelated)


def _in_parallel(system: System) -> tuple[_Filtered, Bool[Array, ""]]:
    """Also whether one step from each row leads to the next, as it must."""
    system, ny = _by_row(system), system.observed.shape[1]
    x, P = parallel.moments(system)
    following, update = jax.vmap(merged_step)(system.H, system.W, system.observed, P)
    ahead, residual, uncorrelated = jax.vmap(mean_step)(system.H, update.gain, system.shift, x)
    tolerance, scale = epsilon() ** (2 / 3), diagonal(following) + diagonal(system.W)[:, ny:]
    terms = matvec(jnp.abs(system.H), jnp.abs(x)) + jnp.abs(system.shift)
    size = jnp.sqrt(jnp.abs(scale)) + terms[:, ny:] + jnp.abs(ahead)
    sound = unchanged(following[:-1] - P[1:], scale[:-1], tolerance)
    sound &= jnp.all(jnp.abs(ahead[:-1] - x[1:]) <= tolerance * size[:-1])
    return _Filtered(x, P, update, residual, uncorrelated), sound


def _filtered(batch: float, system: System, reversible: bool = False) -> _Filtered:
    """The parallel filter loses digits under a very wide prior, and then the other one runs."""
    if not is_parallel(batch, system):
        return _in_sequence(system)
    found, sound = _in_parallel(lax.stop_gradient(system))
    # A reverse derivative through the failed filter would be NaN, so it must be within the branch.
    at_once = (lambda s: _in_parallel(s)[0]) if reversible else lambda _: found
    return lax.cond(sound, at_once, _in_sequence, system)


def loglik(batch: float, system: System) -> Float[Array, ""]:
    return _filtered(batch, system).loglik


def tables(names: tuple[str, ...], batch: float, system: System) -> Tables:
    """Those of `forward.forward`."""
    rows = _filtered(batch, system, reversible=True)
    found = {"x": rows.x, "P": rows.P, "F": rows.update.F, "residual": rows.residual}
    real = jnp.arange(len(rows.x)) < system.length
    return {name: jax.vmap(jnp.where, (0, 0, None))(real, found[name], 0) for name in names}


def value_and_gradient(batch: float, system: System) -> tuple[Float[Array, ""], Gradient]:
    """That of `backward.value_and_gradient`."""
    rows, H = _filtered(batch, system), _by_row(system).H
    gain, precision = rows.update.gain, rows.update.precision
    ny = precision.shape[1]
    seen = matmul(gain, H[:, :ny])
    own, weighted = -matvec(seen[:, :ny].mT, rows.weighted), precision[..., None] * seen[:, :ny]
    pulls = _Pull((H[:, ny:] + seen[:, ny:]).mT, own, matmul(seen[:, :ny].mT, weighted))
    r, N = _scores(pulls, is_parallel(batch, system))

    later = (jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]) for x in (r, N))
    score = jax.vmap(score_step)(gain, rows.weighted, next(later))
    variance = jax.vmap(score_variance)(gain, precision, next(later))
    dH = outer(score, rows.x + matvec(rows.P, r)) - matmul(matmul(variance, H), rows.P)
    dW = (outer(score, score) - variance) / 2
    gradient = {
        "H": dH if system.H.ndim == 3 else jnp.sum(dH, axis=0),
        "W": dW if system.W.ndim == 3 else jnp.sum(dW, axis=0),
        **({} if system.variances is None else {"variances": diagonal(dW)[:, :ny]}),
    }
    first = {"x0": r[0], "P0": (outer(r[0], r[0]) - N[0]) / 2, "N": N[0]}
    return rows.loglik, gradient | first | {"shift": score}


def _scores(pulls: _Pull, at_once: bool) -> tuple[Float[Array, "rows n"], Float[Array, "rows n n"]]:
    """The score in each row's state, and its variance."""

    def pulled(later: tuple[Array, Array], pull: _Pull) -> tuple[Array, Array]:
        return pull.own + matvec(pull.L, later[0]), pull.J + congruence(pull.L, later[1])

    def joined(later: _Pull, pull: _Pull) -> _Pull:
        return _Pull(matmul(pull.L, later.L), *pulled(later[1:], pull))

    if at_once:
        flip = partial(jax.tree.map, lambda x: x[::-1])
        return flip(prefixes(joined, flip(pulls)))[1:]
    zeros = jnp.zeros_like(pulls.own[0]), jnp.zeros_like(pulls.J[0])
    return unrolled_scan(lambda *given: (pulled(*given),) * 2, zeros, pulls, reverse=True)[1]
