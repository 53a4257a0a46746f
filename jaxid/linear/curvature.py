"""The information matrix of a large black box, from one pass for all its parameters.

Differentiating the filter costs n³ for each parameter and row, nearly all of it for the covariance.
But in the innovations form the gain tends to K and the errors' covariance to R, so their changes
are those of K and R, except near a record's start or a gap. What is left is linear:

    [dŷ; w] = H dx + dH x + dG [u; 1],    dx⁺ = w − K_t dŷ + dK (y − ŷ)

That is one matrix product a row, for as many directions as the model can really change in. The
gradient stays exact, so the maximum is the same.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.data.measurements import Data
from jaxid.linear import likelihood, steady
from jaxid.linear.innovations import (
    Params,
    _innovations_form,
    in_discrete_time,
    in_other_coordinates,
    log_radius,
)
from jaxid.linear.kalman import System
from jaxid.linear.steady_information import Powers, Slopes, steady_information
from jaxid.model.params import ParameterSpace
from jaxid.numerics import lapack
from jaxid.numerics.information import Residuals, whitener
from jaxid.numerics.rows import in_blocks
from jaxid.numerics.small import matvec, outer, solve
from jaxid.numerics.trees import rarely
from jaxid.optimise.coordinates import Vector

# Rows whose slopes are held at once. It is enough for matrix products to run at full speed.
_BLOCK = 64

# A response that falls by e within a record leaves only rounding of its square after so many.
_FOREVER = 20


class _Rows(NamedTuple):
    """What the filter met. A missing value has the weight and the error 0."""

    signals: Float[Array, "rows width"]  # x, u, 1 and y − ŷ
    gain: Float[Array, "rows n ny"]
    whitener: Float[Array, "rows ny ny"]


class Curvature(NamedTuple):
    information: Float[Array, "k k"]
    variability: Float[Array, "k k"]


def _coefficients(p: Params) -> tuple[Float[Array, "m width"], Float[Array, "ny ny"]]:
    """What takes a row's signals to ŷ over x⁺; and R."""
    m, (ny, n) = _innovations_form(in_discrete_time(p)), p["C"].shape

    def given(matrix: Array | None, *shape: int) -> Array:
        return jnp.zeros(shape) if matrix is None else matrix.reshape(shape)

    output = [m.C, given(m.D, ny, m.B.shape[1]), given(m.output_bias, ny, 1), jnp.zeros((ny, ny))]
    return jnp.block([output, [m.A, m.B, given(m.state_bias, n, 1), given(m.K, n, ny)]]), m.R


def _filtered(system: System, data: Data) -> _Rows:
    ny, found = data.y.shape[1], likelihood.states(system, with_P=True)
    C, A = system.H[:ny], system.H[ny:]
    errors = jnp.where(data.observed, -(found["x"] @ C.T + system.shift[:, :ny]), 0)
    W = whitener(Residuals(errors, found["F"], data.observed))
    gain = (A @ (found["P"] @ C.T) + system.W[None, ny:, :ny]) @ (W.mT @ W)
    return _Rows(jnp.hstack([found["x"], data.u, jnp.ones((len(W), 1)), errors]), gain, W)


def of_record(
    params: Callable[[Vector], Params],
    free: Vector,
    system: System,
    data: Data,
    estimated: Bool[Array, ""] | None,
    from_rest: bool = False,
) -> Curvature:
    """For a `system` at `params(free)` whose matrices are the same in every row.

    A first state that is `estimated` counts among the parameters, and is eliminated at the end.
    The filter runs from its best value, unless it is to run `from_rest`.
    """
    ny, n = data.y.shape[1], len(system.x0)
    k, first = len(free), jnp.zeros((n, len(free)))
    if estimated is not None:
        k, first = k + n, estimated * jnp.eye(n, k + n, k)
    if estimated is not None and not from_rest:
        system = system._replace(x0=jnp.where(estimated, likelihood.best_start(system), system.x0))
    widened = jnp.pad(free, (0, k - len(free)))
    slopes, R_slopes = jax.jacfwd(lambda x: _coefficients(params(x[: len(free)])))(widened)
    R_slopes = R_slopes.reshape(ny * ny, k)

    def row(dx: Float[Array, "n k"], given: tuple[Array, Array]) -> tuple[Array, Array]:
        pushed, gain = given
        dz = system.H @ dx + pushed
        return dz[ny:] - gain @ dz[:ny], dz[:ny]

    def block(state: tuple[Array, ...], rows: _Rows) -> tuple[tuple[Array, ...], None]:
        dx, information, variability, precisions = state
        pushed = jnp.einsum("tw,mwk->tmk", rows.signals, slopes)
        dx, dy = lax.scan(row, dx, (pushed, rows.gain))
        # An unstable system would overflow in a long padding.
        dy = jnp.where(jnp.any(rows.whitener != 0, axis=(1, 2))[:, None, None], dy, 0)
        precision = rows.whitener.mT @ rows.whitener
        weighted, white = matvec(precision, rows.signals[:, -ny:]), rows.whitener @ dy
        in_R = (precision - outer(weighted, weighted)).reshape(-1, ny * ny) / 2
        scores = in_R @ R_slopes - jnp.einsum("ti,tik->tk", weighted, dy)
        white = white.reshape(-1, k)
        precisions += jnp.einsum("tij,tab->iajb", precision, precision).reshape(ny * ny, -1)
        return (
            dx,
            information + white.T @ white,
            variability + scores.T @ scores,
            precisions,
        ), None

    blank = first, *map(jnp.zeros, [(k, k), (k, k), (ny * ny, ny * ny)])
    rows = in_blocks(_filtered(system, data), _BLOCK)
    _, information, variability, precisions = lax.scan(block, blank, rows)[0]
    whole = Curvature(information + R_slopes.T @ precisions @ R_slopes / 2, variability)
    return whole if estimated is None else _at_best_state(whole, len(free))


def _at_best_state(whole: Curvature, k: int) -> Curvature:
    """In the first k parameters, while the others keep to their best values."""
    of_state, mixed = whole.information[k:, k:], whole.information[k:, :k]
    moves = jnp.vstack([jnp.eye(k), -jax.vmap(solve, (None, 1), 1)(of_state, mixed)])
    return Curvature(*(moves.T @ matrix @ moves for matrix in whole))


def information_of_record(
    params: Callable[[Vector], Params], free: Vector, system: System, data: Data, estimated: bool
) -> Float[Array, "k k"]:
    """Far quicker than `of_record` where the gain can be taken as constant."""
    flag = jnp.array(True) if estimated else None
    forgets = log_radius(steady.predictor(system).F) * system.length < -1
    return rarely(
        ~(steady.has_no_gaps(system) & forgets),
        lambda _: of_record(params, free, system, data, flag).information,
        _at_constant_gain(params, free, system, data, estimated),
    )


def _at_constant_gain(
    params: Callable[[Vector], Params], free: Vector, system: System, data: Data, estimated: bool
) -> Float[Array, "k k"]:
    """The predictor of `steady` starts from the first state's mean given the record."""
    F, pushes, C, rest, _, W = steady.predictor(system)
    (rows, ny), length, powers = rest.shape, system.length, Powers.of(F, len(rest))
    real = system.observed[:, :1]
    x = steady.states(F, pushes, system.x0)
    seen = steady.observability(F, C, length, rows)
    if estimated:
        spread = jax.vmap(solve, (None, 0))(seen, jnp.eye(len(F)))
    else:
        spread = lapack.solve(jnp.eye(len(F)) + system.P0 @ seen, system.P0)
    slope = jnp.einsum("jij->i", powers.summed(jnp.where(real, x @ C.T + rest, 0) @ C))
    x -= powers.applied(spread @ slope)
    errors = -(x @ system.H[:ny].T + system.shift[:, :ny])
    signals = jnp.where(real, jnp.hstack([x, data.u, jnp.ones((rows, 1)), errors]), 0)

    K, precision = _coefficients(params(free))[0][ny:, -ny:], W.T @ W
    changes, R_slopes = jax.jacfwd(lambda x: _coefficients(params(x)))(free)
    dy, dx = jnp.split(jnp.moveaxis(changes, 2, 0), [ny], axis=1)
    B, D = dx - jnp.einsum("iy,kyw->kiw", K, dy), jnp.einsum("iy,kyw->kiw", W, dy)
    forever = steady.observability(F, C, _FOREVER * length, _FOREVER * rows)
    of_errors = steady_information(Slopes(F, C, B, D, forever), powers, signals, length, spread)
    R_slopes = R_slopes.reshape(ny * ny, -1)
    return of_errors + length * R_slopes.T @ jnp.kron(precision, precision) @ R_slopes / 2


def local_coordinates(
    space: ParameterSpace, free: Vector
) -> tuple[Float[Array, "k d"], Float[Array, "d k"]]:
    """The directions across those that only change the state's coordinates, and their dual.

    They are the data-driven local coordinates of McKelvey & Helmersson (1997), and number
    n (nu + 2 ny) where the matrices have n² entries more.
    """
    p = space.tree(free)
    (ny, n), rate = p["C"].shape, 1 / p.get("interval", 1.0)
    out, into = jnp.linalg.norm(p["C"], axis=1), 1 / p["input_rms"]
    noise, state = jnp.linalg.norm(p["L"], axis=1), jnp.ones(n)
    units = {"A": rate * jnp.ones((n, n)), "B": rate * outer(state, into), "C": outer(out, state)}
    units |= {"D": outer(out, into), "K": outer(state, 1 / out), "offset": out}
    units["L"] = outer(noise, jnp.ones(ny))
    unit = space._vector({name: units.get(name, value) for name, value in p.items()})
    idle = jax.jacfwd(lambda change: space._vector(in_other_coordinates(p, change)))(0 * p["A"])
    across = lapack.complement(idle.reshape(len(free), -1) / unit[:, None])
    return across * unit[:, None], across.T / unit[None]
