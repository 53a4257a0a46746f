"""The Kalman recursion, (3.3) in Källström, Essebo & Åström (1975).

A row's measurement residual and the next state form one vector, z = H x + shift + noise.
Eliminating the observed entries one at a time conditions the state on them. That covers
correlated noise and missing channels alike, with no matrix factorisation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.linear.diffuse import carried, resolve
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.rows import unrolled_scan
from jaxid.numerics.small import (
    congruence,
    diagonal,
    diagonal_matrix,
    matmul,
    matvec,
    outer,
    symmetric,
)
from jaxid.numerics.trees import choose

# A prior that is this many times the rest of a variance costs it about one digit.
_DOMINANT = 16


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
    variances: Float[Array, "rows ny"] | None = None  # to add to R, so that W can stay constant

    def noise_at(self, row: Int[Array, ""]) -> Float[Array, "m m"]:
        W = at_row(self.W, row)
        if self.variances is None:
            return W
        known = matvec(jnp.eye(len(W), self.variances.shape[1]), row_of(self.variances, row))
        return W + diagonal_matrix(known)

    def joined(self) -> "System":
        """With the `variances` in W."""
        if self.variances is None:
            return self
        known = diagonal_matrix(jnp.pad(self.variances, ((0, 0), (0, len(self.x0)))))
        return self._replace(W=known + jnp.broadcast_to(self.W, known.shape), variances=None)

    def part(self, first: int, end: int) -> "System":
        """Some of the rows, with the same start."""
        names = ["shift", "observed", *(k for k in ("H", "W") if getattr(self, k).ndim == 3)]
        names += [] if self.variances is None else ["variances"]
        cut = {name: getattr(self, name)[first:end] for name in names}
        return self._replace(**cut, length=jnp.clip(self.length - first, 0, end - first))

    def differentiable(self) -> dict[str, Array]:
        """The fields in which the tuned filter has a gradient."""
        parts = {name: getattr(self, name) for name in ("H", "W", "shift", "x0", "P0", "variances")}
        return {name: part for name, part in parts.items() if part is not None}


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

    def must_stay_apart(
        self, total: Float[Array, "n n"], Q: Float[Array, "n n"]
    ) -> Bool[Array, ""]:
        """Whether a step of the `total` would round more than one of the noise alone."""
        return ~jnp.all(diagonal(total) <= _DOMINANT * (diagonal(self.noise) + diagonal(Q)))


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

    @property
    def loglik(self) -> Float[Array, ""]:
        """(3.1)."""
        squares = jnp.sum(self.uncorrelated**2 * self.update.precision)
        return -(squares + jnp.sum(self.update.log_det)) / 2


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
    noise = symmetric(joint[ny:, ny:] + matmul(joint[ny:, :ny], gain[ny:].T))
    update = Update(gain, precision, _log_det(variance, observed), F)
    return Spread(noise, transition[ny:], None if diffuse is None else diffuse[ny:]), update


def merged_row(
    H: Float[Array, "m n"],
    W: Float[Array, "m m"],
    observed: Bool[Array, " ny"],
    P: Float[Array, "n n"],
    z: Float[Array, " m"],
) -> tuple[Float[Array, "n n"], Update, Float[Array, " m"]]:
    """`covariance_step` for the whole of P, at half the cost: P⁺ = A P Aᵀ + Q − K F Kᵀ.

    The same elimination takes z = H x + shift to L⁻¹ ε over x⁺, so a single row needs no gain.
    """
    m, ny = len(H), len(observed)
    joint = matmul(matmul(H, P), H.T) + W
    F, gain, variances, precisions = symmetric(joint[:ny, :ny]), jnp.eye(m, ny), [], []
    for i in range(ny):
        variances.append(jnp.where(observed[i], joint[i, i], 1))
        usable = observed[i] & (variances[i] > 0)
        precisions.append(jnp.where(usable, 1 / jnp.where(usable, variances[i], 1), 0))
        slope = jnp.where(jnp.arange(m) > i, joint[i] * precisions[i], 0)
        joint, gain = (part - outer(slope, part[i]) for part in (joint, gain))
        z -= slope * z[i]
    update = Update(gain, jnp.stack(precisions), _log_det(jnp.stack(variances), observed), F)
    return symmetric(joint[ny:, ny:]), update, z


def merged_step(H: Array, W: Array, observed: Array, P: Array) -> tuple[Array, Update]:
    """`merged_row` for the covariance alone."""
    return merged_row(H, W, observed, P, jnp.zeros(len(H)))[:2]


def _log_det(variance: Float[Array, " ny"], observed: Bool[Array, " ny"]) -> Float[Array, ""]:
    """NaN where a measurement has no variance, and so no density."""
    logs = jnp.log(2 * jnp.pi * jnp.where(variance > 0, variance, jnp.nan))
    return jnp.sum(jnp.where(observed, logs, 0))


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


class Row(NamedTuple):
    """What a scan takes of a system at each turn. It leaves out the matrices that are constant."""

    number: Int[Array, "*rows"]
    H: Float[Array, "*rows m n"] | None
    W: Float[Array, "*rows m m"] | None
    shift: Float[Array, "*rows m"]
    observed: Bool[Array, "*rows ny"]

    @staticmethod
    def all_of(system: System) -> "Row":
        H, W = (x if x.ndim == 3 else None for x in (system.H, system.W))
        return Row(jnp.arange(len(system.shift)), H, W, system.shift, system.observed)


_State = tuple[Float[Array, " n"], Spread]


def _step(system: System, state: _State, row: Row) -> tuple[_State, FilterPass]:
    x, spread = state
    H, W = system.H if row.H is None else row.H, system.W if row.W is None else row.W
    following, update = covariance_step(H, W, system.P0, row.observed, spread)
    ahead, *residuals = mean_step(H, update.gain, row.shift, x)
    # An unstable system would overflow in a long padding.
    state = choose(row.number + 1 >= system.length, state, (ahead, following))
    return state, FilterPass(x, spread, update, *residuals)


def unrolled_pass(system: System) -> FilterPass:
    """`filter_pass` off the CPU. The loop keeps the states, and the rest follows at once."""
    system = system.joined()
    step, rows = partial(_step, system), Row.all_of(system)
    turn = jax.checkpoint(lambda state, row: (step(state, row)[0], state), prevent_cse=False)
    states = unrolled_scan(turn, (system.x0, Spread.start(system)), rows)[1]
    return jax.vmap(step)(states, rows)[1]


def _on_device(batch: float, system: System) -> FilterPass:
    return unrolled_pass(system)


@partial(one_kernel, on_device=_on_device)
@jax.jit
def filter_pass(system: System) -> FilterPass:
    """Run the filter over every row. JAX can differentiate this in any mode and to any order."""
    system = system.joined()
    step = jax.checkpoint(partial(_step, system), prevent_cse=False)
    return lax.scan(step, (system.x0, Spread.start(system)), Row.all_of(system))[1]


def plain_loglik(system: System) -> Float[Array, ""]:
    """The log-likelihood (3.1), from a plain pass of the filter."""
    return filter_pass(system).loglik
