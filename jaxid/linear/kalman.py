"""The Kalman recursion, (3.3) in Källström, Essebo & Åström (1975).

A row's measurement residual and the next state form one vector, z = H x + shift + noise.
Eliminating the observed entries one at a time conditions the state on them. That covers
correlated noise and missing channels alike, with no matrix factorisation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.linear.diffuse import carried, resolve
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.small import congruence, matmul, matvec, outer, symmetric
from jaxid.numerics.trees import choose


class System(NamedTuple):
    """A sampled system together with one record. `m` counts the outputs, then the states.

    `H` and `W` are either constant or have one entry a row.
    """

    H: Float[Array, "... m n"]  # C over A
    W: Float[Array, "... m m"]  # [[R, Sᵀ], [S, Q]]
    shift: Float[Array, "rows m"]  # (D u − y, B u), with 0 for a missing y
    observed: Bool[Array, "rows ny"]
    x0: Float[Array, " n"]
    P0: Float[Array, "n n"]
    length: Int[Array, ""]  # later rows are unobserved padding
    diffuse: Float[Array, "n d"] | None = None  # directions of infinite initial variance


class Spread(NamedTuple):
    """The covariance of the predicted state, as P = noise + transition P0 transitionᵀ.

    `transition` is the closed loop's, from the first row to this one. The parts stay apart so
    that a wide prior cannot round away a precise sensor's variance.
    """

    noise: Float[Array, "*rows n n"]
    transition: Float[Array, "*rows n n"]
    diffuse: Float[Array, "*rows n d"] | None  # the directions whose variance is still infinite

    @staticmethod
    def start(system: System) -> "Spread":
        return Spread(jnp.zeros_like(system.P0), jnp.eye(len(system.x0)), system.diffuse)

    def total(self, P0: Float[Array, "n n"]) -> Float[Array, "*rows n n"]:
        return self.noise + congruence(self.transition, P0)


class Update(NamedTuple):
    """What a row's measurements do, whatever their values."""

    gain: Float[Array, "*rows m ny"]  # residuals -> (uncorrelated residuals, change of the state)
    precision: Float[Array, "*rows ny"]  # of the uncorrelated residuals; 0 if missing or diffuse
    log_det: Float[Array, "*rows"]  # of 2π F, over the observed channels
    F: Float[Array, "*rows ny ny"]  # the covariance of the residuals


class FilterPass(NamedTuple):
    """Everything that the filter knows at each row, before the row's measurement."""

    x: Float[Array, "rows n"]
    spread: Spread
    update: Update
    residual: Float[Array, "rows ny"]  # ŷ − y
    uncorrelated: Float[Array, "rows ny"]


def at_row(matrix: Float[Array, "... i j"], row: Int[Array, ""]) -> Float[Array, "i j"]:
    """The value at `row` of a matrix that may be constant."""
    return matrix if matrix.ndim == 2 else row_of(matrix, row)


def row_of(array: Array, row: Int[Array, ""]) -> Array:
    """`array[row]`, without the test for a negative index."""
    return lax.dynamic_index_in_dim(array, row, keepdims=False, allow_negative_indices=False)


def covariance_step(
    H: Float[Array, "m n"],
    W: Float[Array, "m m"],
    P0: Float[Array, "n n"],
    observed: Bool[Array, " ny"],
    spread: Spread,
) -> tuple[Spread, Update]:
    """The spread of the next state, and this row's update. For the observed outputs,

        F  = C P Cᵀ + R
        K  = (A P Cᵀ + S) F⁻¹
        P⁺ = (A − K C) P (A − K C)ᵀ + [−K I] W [−K I]ᵀ      (Joseph's form)

    `joint` is H P Hᵀ + W, which holds F and A P Cᵀ + S. Gaussian elimination of its first ny rows
    factors F = L D Lᵀ, and leaves L⁻¹ over −K in `gain`, and D in `variances`.
    """
    m, ny = len(H), len(observed)
    joint = matmul(matmul(H, spread.noise), H.T) + W
    transition = matmul(H, spread.transition)
    F = symmetric(joint[:ny, :ny]) + congruence(transition[:ny], P0)

    gain = jnp.eye(m, ny)
    diffuse = None if spread.diffuse is None else carried(H, spread.diffuse)
    variances, finite = [], []
    for i in range(ny):
        covariance = matvec(joint[:, :ny], gain[i]) + matvec(transition, matvec(P0, transition[i]))
        variance = jnp.where(observed[i], covariance[i], 1)
        usable = observed[i] & (variance > 0)
        slope = jnp.where(usable, covariance / jnp.where(usable, variance, 1), 0)
        if diffuse is not None:
            diffuse, limit, size = resolve(diffuse, i, observed[i])
            slope, variance = jnp.where(size > 0, limit, slope), jnp.where(size > 0, size, variance)
            usable &= size == 0
        variances.append(variance)
        finite.append(usable)
        slope = jnp.where(jnp.arange(m) > i, slope, 0)
        joint, transition, gain = (
            part - outer(slope, part[i]) for part in (joint, transition, gain)
        )

    variance, usable = jnp.stack(variances), jnp.stack(finite)
    precision = jnp.where(usable, 1 / jnp.where(usable, variance, 1), 0)
    # A measurement without any variance has no density.
    logs = jnp.log(2 * jnp.pi * jnp.where(variance > 0, variance, jnp.nan))
    noise = symmetric(joint[ny:, ny:] + matmul(joint[ny:, :ny], gain[ny:].T))
    update = Update(gain, precision, jnp.sum(jnp.where(observed, logs, 0)), F)
    return Spread(noise, transition[ny:], None if diffuse is None else diffuse[ny:]), update


def mean_step(
    H: Float[Array, "m n"],
    gain: Float[Array, "m ny"],
    shift: Float[Array, " m"],
    x: Float[Array, " n"],
) -> tuple[Float[Array, " n"], Float[Array, " ny"], Float[Array, " ny"]]:
    """x⁺ = A x + B u − K ε, the residual ε = C x + D u − y, and L⁻¹ ε, which is uncorrelated."""
    ny = gain.shape[1]
    z = matvec(H, x) + shift
    correction = matvec(gain, z[:ny])
    return z[ny:] + correction[ny:], z[:ny], correction[:ny]


@one_kernel
@jax.jit
def filter_pass(system: System) -> FilterPass:
    """Run the filter over every row. JAX can differentiate this in any mode and to any order."""

    def step(state: tuple[Array, Spread], row: Array) -> tuple[tuple[Array, Spread], FilterPass]:
        x, spread = state
        H, W = at_row(system.H, row), at_row(system.W, row)
        following, update = covariance_step(H, W, system.P0, row_of(system.observed, row), spread)
        ahead, *residuals = mean_step(H, update.gain, row_of(system.shift, row), x)
        # An unstable system would overflow in a long padding.
        state = choose(row + 1 >= system.length, state, (ahead, following))
        return state, FilterPass(x, spread, update, *residuals)

    start = system.x0, Spread.start(system)
    rows = jnp.arange(len(system.shift))
    return lax.scan(jax.checkpoint(step, prevent_cse=False), start, rows)[1]


def plain_loglik(system: System) -> Float[Array, ""]:
    """The log-likelihood (3.1), from a plain pass of the filter."""
    rows = filter_pass(system)
    squares = jnp.sum(rows.uncorrelated**2 * rows.update.precision)
    return -(squares + jnp.sum(rows.update.log_det)) / 2
