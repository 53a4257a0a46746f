"""Filtered and smoothed states."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.linear.backward import score_step, score_variance
from jaxid.linear.diffuse import carried, with_infinite
from jaxid.linear.kalman import FilterPass, System, at_row, covariance_step, filter_pass, mean_step
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.rows import unrolled_scan
from jaxid.numerics.small import congruence, diagonal, join, matmul, matvec, symmetric

# Where the prior's part of a variance is this much above the smoothed one, subtracting the two
# would cost too many digits.
_PRIOR_DOMINATES = 1e4


class States(eqx.Module):
    """The state at each row: its `mean`, `(rows, n)`, and its `cov`, `(rows, n, n)`."""

    mean: Float[Array, "rows n"]
    cov: Float[Array, "rows n n"]

    @property
    def var(self) -> Float[Array, "rows n"]:
        """The variance of each state, `(rows, n)`."""
        return diagonal(self.cov)


class Moments(NamedTuple):
    """States whose covariance keeps its infinite part apart."""

    mean: Float[Array, "rows n"]
    cov: Float[Array, "rows n n"]
    diffuse: Float[Array, "rows n d"] | None

    def states(self) -> States:
        return States(self.mean, with_infinite(self.cov, self.diffuse))


def filtered(system: System) -> Moments:
    """Each row's state, given the measurements up to and including that row."""
    rows, ny, n = filter_pass(system), system.observed.shape[1], len(system.x0)

    def measure(row: Array, known: FilterPass) -> Moments:
        # A Kalman step of a system that stands still.
        H = jnp.concatenate([at_row(system.H, row)[:ny], jnp.eye(n)])
        W = jnp.pad(at_row(system.W, row)[:ny, :ny], (0, n))
        spread, update = covariance_step(H, W, system.P0, system.observed[row], known.spread)
        x = mean_step(H, update.gain, jnp.pad(system.shift[row, :ny], (0, n)), known.x)[0]
        return Moments(x, spread.total(system.P0), spread.diffuse)

    return jax.vmap(measure)(jnp.arange(len(system.shift)), rows)


class _Later(NamedTuple):
    """What the rows after this one say about the next state."""

    r: Float[Array, " n"]  # their score
    N: Float[Array, "n n"]  # its variance
    unexplained: Float[Array, "n n"]  # the part of N that later noises cause


def _smoother(
    scan: Callable[..., Any], system: System, rows: FilterPass
) -> tuple[States, Float[Array, "rows n n"]]:
    """The smoothed states, and their derivatives in x0.

    This is the Bryson-Frazier smoother, which inverts nothing. Its covariance P − P N P is
    written as a sum of two covariances, so that rounding cannot make it negative.
    """
    ny, n = system.observed.shape[1], len(system.x0)

    def step(
        later: _Later, current: tuple[Array, FilterPass]
    ) -> tuple[_Later, tuple[States, Array]]:
        (r, N, unexplained), (row, known) = later, current
        H, W = at_row(system.H, row), at_row(system.W, row)
        gain, precision = known.update.gain, known.update.precision
        variance_H = matmul(score_variance(gain, precision, N), H)
        closed_loop = H[ny:] + matmul(gain[ny:], H[:ny])
        r = matvec(H.T, score_step(gain, known.uncorrelated * precision, r))
        N = symmetric(matmul(H.T, variance_H))
        unexplained = congruence(variance_H.T, W) + congruence(closed_loop.T, unexplained)

        P = known.spread.total(system.P0)
        kept = jnp.eye(n) - matmul(P, N)
        states = States(known.x + matvec(P, r), congruence(kept, P) + congruence(P, unexplained))
        return _Later(r, N, unexplained), (states, matmul(kept, known.spread.transition))

    start = _Later(jnp.zeros(n), jnp.zeros((n, n)), jnp.zeros((n, n)))
    return scan(step, start, (jnp.arange(len(system.shift)), rows), reverse=True)[1]


def _unrolled(batch: float, system: System, rows: FilterPass) -> tuple[States, Array]:
    return _smoother(unrolled_scan, system, rows)


@partial(one_kernel, on_device=_unrolled)
@jax.jit
def _smooth_backward(system: System, rows: FilterPass) -> tuple[States, Array]:
    return _smoother(lax.scan, system, rows)


def with_copy(
    system: System, copy: Float[Array, "n 2*n"]
) -> tuple[Float[Array, "... m+n 2*n"], Float[Array, "... m+n m+n"]]:
    """H and W with n more states, which follow `copy` without noise and act on nothing."""
    m, n = system.H.shape[-2:]
    H = join([join([system.H, jnp.zeros((m, n))], -1), copy], -2)
    return H, jnp.pad(system.W, [(0, 0)] * (system.W.ndim - 2) + [(0, n), (0, n)])


def first_state(system: System) -> Moments:
    """The first state given all the data, by filtering a constant copy of it along."""
    n = system.H.shape[-1]
    H, W = with_copy(system, jnp.concatenate([jnp.zeros((n, n)), jnp.eye(n)], axis=1))
    shift = jnp.pad(system.shift, ((0, 0), (0, n)))
    x0, P0 = jnp.tile(system.x0, 2), jnp.tile(system.P0, (2, 2))
    diffuse = None if system.diffuse is None else jnp.tile(system.diffuse, (2, 1))
    both = filtered(system._replace(H=H, W=W, shift=shift, x0=x0, P0=P0, diffuse=diffuse))
    mean, cov, diffuse = jax.tree.map(lambda rows: rows[system.length - 1, n:], both)
    return Moments(mean, cov[:, n:], diffuse)


def smoothed(system: System, *, uncertain_start: bool) -> States:
    """Each row's state, given all the measurements."""
    rows = filter_pass(system)
    direct = _smooth_backward(system, rows)[0]
    if not uncertain_start:
        return direct

    # While the prior dominates, smooth as if the first state were known, then add its posterior.
    first = first_state(system)
    anchored = system._replace(x0=first.mean, P0=jnp.zeros_like(system.P0), diffuse=None)
    states, influence = _smooth_backward(anchored, filter_pass(anchored))
    cov = states.cov + congruence(influence, first.cov)
    prior = diagonal(congruence(rows.spread.transition, system.P0))
    early = jnp.any(prior > _PRIOR_DOMINATES * diagonal(cov), axis=1)
    if first.diffuse is not None and rows.spread.diffuse is not None:
        cov = with_infinite(cov, carried(influence, first.diffuse))
        early |= jnp.any(rows.spread.diffuse != 0, axis=(1, 2))
    return States(
        jnp.where(early[:, None], states.mean, direct.mean),
        jnp.where(early[:, None, None], cov, direct.cov),
    )
