"""IDENT's recursive estimator: (6) to (11) in Werness & Anderson.

An extended Kalman filter whose state is the parameters. Its observation matrix is the full
gradient of the prediction error, which autodiff carries through the predictor's own memory.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.execution.program import program
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.small import diagonal, matvec, outer, symmetric
from jaxid.numerics.trees import choose
from jaxid.polynomial.equations import noise_denominator
from jaxid.polynomial.model import Polynomial
from jaxid.polynomial.structure import Structure


class Schedule(NamedTuple):
    """(11): at each row, the forgetting factor's distance from `limit` shrinks by `decay`."""

    limit: Float[Array, ""]
    decay: Float[Array, ""]


class Memory(NamedTuple):
    """The latest rows, newest first."""

    age: Int[Array, ""]
    measured: Float[Array, "lags 1+nu"]  # y and u
    inner: Float[Array, " entries"]  # each B/F u, the disturbance, and the error
    gradient: Float[Array, "entries k"]  # of `inner` in the parameters


class RecursiveState(eqx.Module):
    """What the estimator knows after some rows. `estimates`, `(k,)`, omits the variance."""

    model: Polynomial
    estimates: Float[Array, " k"]
    P: Float[Array, "k k"]
    prior: Float[Array, " k"]  # the variances at the start, which forgetting never exceeds
    # (9) twice: over the rows that are remembered, and over all. The second weighs the rows, since
    # the first jumps with the parameters and would discount just the rows that show the jump.
    variances: Float[Array, " 2"]
    counts: Float[Array, " 2"]
    forgetting: Float[Array, ""]
    error: Float[Array, ""]  # the last row's y − ŷ
    memory: Memory
    _squared_weights: Float[Array, ""] | float = 1.0  # Σ w² of the rows, as counts[0] is Σ w

    @property
    def variance(self) -> Float[Array, ""]:
        """The noise variance, over the rows that are remembered."""
        return self.variances[0]

    @property
    def covariance(self) -> Float[Array, "k k"]:
        """Of the `estimates`, `(k, k)`. P goes as 1 / Σ w, and a weighted mean as Σ w² / (Σ w)²."""
        weighting = self._squared_weights / self.counts[0]
        return self.P * weighting * self.variance / self.variances[1]

    @property
    def params(self) -> PyTree:
        """The estimates and the variance, arranged as the model's parameters."""
        return self.model.space.tree(jnp.append(self.estimates, self.variance))

    @property
    def errors(self) -> Float[Array, " k+1"]:
        """The standard errors of the `estimates` and then of the variance, `(k + 1,)`."""
        of_variance = self.variance * jnp.sqrt(2 * self._squared_weights) / self.counts[0]
        return jnp.append(jnp.sqrt(diagonal(self.covariance)), of_variance)

    @property
    def stderr(self) -> PyTree:
        """The standard errors, arranged like `params`."""
        return self.model.space.tree(self.errors, fixed=0.0)

    @property
    def unknown(self) -> Bool[Array, " k"]:
        """Which estimates still have a tenth of their prior variance, `(k,)`."""
        return diagonal(self.P) >= 0.1 * self.prior

    @property
    def excited(self) -> Bool[Array, ""]:
        """Whether the rows that are remembered say something about every parameter."""
        return ~jnp.any(self.unknown)


def _sizes(s: Structure) -> list[int]:
    return [*s.nf, s.nd + s.integrate, s.nc]


def _predictor(
    model: Polynomial, theta: Array, inner: Array, measured: Array
) -> tuple[Array, Array]:
    """The next inner memory, and the error of the newest row."""
    s, p = model.structure, _unpacked(model, theta)
    ends = np.cumsum([0, *_sizes(s)])
    *paths, disturbances, errors = pasts = [inner[a:b] for a, b in pairwise(ends)]
    driven = [
        jnp.sum(b * measured[max(nk + s.lead, 0) :][: len(b), 1 + j]) - jnp.sum(f * past)
        for j, (b, f, nk, past) in enumerate(zip(p["b"], p["f"], s.nk, paths, strict=True))
    ]
    filtered = measured[0, 0] + jnp.sum(p["a"] * measured[1 : s.na + 1, 0])
    v = filtered - sum(driven) - p.get("offset", 0)
    e = v + jnp.sum(noise_denominator(s, p) * disturbances) - jnp.sum(p["c"] * errors)
    newer = [
        jnp.concatenate([new[None], past])[:-1]
        for new, past in zip([*driven, v, e], pasts, strict=True)
    ]
    return jnp.concatenate(newer), e


def _unpacked(model: Polynomial, theta: Array) -> PyTree:
    return model.space.tree(jnp.append(theta, 1.0))


def blank_memory(model: Polynomial) -> Memory:
    s, k = model.structure, len(model.space.names) - 1
    measured = jnp.zeros((max(s.na, s.reach + s.lead) + 1, 1 + len(s.nb)))
    return Memory(jnp.array(0), measured, jnp.zeros(sum(_sizes(s))), jnp.zeros((sum(_sizes(s)), k)))


@jax.jit
def update(state: RecursiveState, schedule: Schedule, row: Float[Array, " 1+nu"]) -> RecursiveState:
    """The state after one row of (y, u)."""
    model, theta, P, memory = state.model, state.estimates, state.P, state.memory
    measured = jnp.concatenate([row[None], memory.measured[:-1]])
    predictor = partial(_predictor, model, measured=measured)

    def along(direction: Array, change: Array) -> Any:
        return jax.jvp(predictor, (theta, memory.inner), (direction, change))

    along_each = jax.vmap(along, (0, 1), ((None, None), (1, 0)))
    (_, e), (gradient, slope) = along_each(jnp.eye(len(theta)), memory.gradient)
    s = model.structure  # inputs run `lead` rows ahead, so their memory fills that much later
    ready = memory.age >= max(s.margins[0], s.reach + s.lead + s.nd + s.integrate)
    forgetting = state.forgetting
    counts = jnp.stack([forgetting, forgetting / schedule.limit]) * state.counts + 1
    variances = state.variances + (e**2 - state.variances) / counts
    spread = matvec(P, slope)
    total = jnp.sum(slope * spread) + forgetting * variances[1]
    gain = jnp.where(total > 0, spread / jnp.where(total > 0, total, 1), 0)

    # A step that would make the predictor unstable is cut short, or else dropped.
    moved = theta
    for share in (0.1, 1.0):
        trial = theta - share * gain * e
        moved = jnp.where(model.admissible(_unpacked(model, trial)), trial, moved)
    P = symmetric(P - outer(gain, spread))
    # Without excitation, forgetting alone would blow the covariance up.
    growth = jnp.sqrt(jnp.minimum(1 / forgetting, state.prior / jnp.abs(diagonal(P))))
    later = schedule.limit + schedule.decay * (forgetting - schedule.limit)
    squares = forgetting**2 * state._squared_weights + 1
    learnt = moved, P * outer(growth, growth), variances, counts, squares, later, e
    before = jnp.asarray(state._squared_weights)
    kept = theta, state.P, state.variances, state.counts, before, forgetting, 0 * e
    theta, P, variances, counts, squares, later, e = choose(ready, learnt, kept)

    # Errors before the first usable row are 0, as they are for the batch likelihood.
    live = ready | (jnp.arange(len(memory.inner)) < len(memory.inner) - model.structure.nc)
    inner = live * predictor(theta, memory.inner)[0]
    memory = Memory(memory.age + 1, measured, inner, live[:, None] * gradient)
    return RecursiveState(
        model, theta, P, state.prior, variances, counts, later, e, memory, squares
    )


@one_kernel
@program()
def filter_pass(
    state: RecursiveState, schedule: Schedule, rows: Array, real: Array, fresh: Array
) -> Any:
    """Every row in turn. `real` marks those that count, and `fresh` each record's first."""

    def advance(state: RecursiveState, current: tuple[Array, Array, Array]) -> Any:
        row, real, fresh = current
        memory = choose(fresh, blank_memory(state.model), state.memory)
        state = choose(real, update(replace(state, memory=memory), schedule, row), state)
        estimates = jnp.append(state.estimates, state.variance)
        return state, (estimates, state.errors, state.excited, real * state.error)

    return lax.scan(advance, state, (rows, real, fresh))
