"""The parameters of a black box: the innovations form, in discrete or in continuous time."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from jaxid.base.stored import storable
from jaxid.linear.discretisation import sample_system
from jaxid.linear.kalman import Spread, Update, covariance_step
from jaxid.linear.matrices import Matrices
from jaxid.linear.start import Run, doubled
from jaxid.numerics import lapack
from jaxid.numerics.small import congruence, square_root

# A, B, C, L and `input_rms`; any of K, D, and `offset` with `input_mean`; and in continuous time
# the `interval` for which K holds.
Params = dict[str, Array]

# A logarithm's cut is turned by this angle, so that a pole on the negative axis has one.
_TURN = 0.02

# After so many square roots a pole of 1e-12 is at 0.65, where the series has eight digits. Each
# root's iterations first halve the error, as often as 20 times for such a pole.
_ROOTS, _ITERATIONS, _TERMS = 6, 30, 6

# A power of e. Sums of squares lose twice as many digits as a recursion grows by, here five.
_MOST_GROWTH = 6.0


@storable
def _innovations_form(p: Params) -> Matrices:
    """The first state is that after 8 rows of noise and of white inputs of the data's size.

    This prior is the same in any coordinates, and exists for unstable systems too.
    """
    R, step = p["L"] @ p["L"].T, in_discrete_time(p)
    pushed = congruence(step["B"], jnp.diag(p["input_rms"] ** 2))
    pushed += congruence(p["K"], R) if "K" in p else 0
    P0 = doubled(Run(step["A"], jnp.zeros(len(pushed)), pushed), 3).cov
    matrices = Matrices(p["A"], p["B"], p["C"], p.get("D"), R=R, K=p.get("K"), P0=P0)
    if "offset" not in p:
        return matrices
    level = p["offset"] - (p["D"] @ p["input_mean"] if "D" in p else 0)
    return replace(matrices, state_bias=-p["B"] @ p["input_mean"], output_bias=level)


def in_discrete_time(p: Params) -> Params:
    """The parameters of one step, with the input held."""
    if "interval" not in p:
        return p
    step = sample_system(p["A"], p["B"], None, p["interval"][None])
    return {name: x for name, x in p.items() if name != "interval"} | {
        "A": step.A[0],
        "B": step.B[0],
    }


def in_continuous_time(p: Params, interval: Float[Array, ""]) -> Params:
    """The inverse of `in_discrete_time`. A pole on the negative axis keeps only its decay."""
    A = _logarithm(jnp.exp(1j * _TURN) * p["A"]).real / interval
    held = sample_system(A, jnp.eye(len(A)), None, interval[None]).B[0]
    B = lapack.solve(held, p["B"]) if p["B"].size else p["B"]
    return p | {"A": A, "B": B, "interval": interval}


def _logarithm(A: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """log A = 2ᵏ log A^(1/2ᵏ), and near the identity log X = 2 artanh((X − I) / (X + I))."""
    identity = jnp.eye(len(A), dtype=A.dtype)

    def iterate(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverse = pair  # of Denman & Beavers (1976)
        ahead = root + lapack.solve(inverse, identity), inverse + lapack.solve(root, identity)
        return ahead[0] / 2, ahead[1] / 2

    def halved(_: Array, X: Array) -> Array:
        return lax.fori_loop(0, _ITERATIONS, iterate, (X, identity))[0]

    X = lax.fori_loop(0, _ROOTS, halved, A)
    Z, series = lapack.solve(X + identity, X - identity), 0 * identity
    for power in np.arange(2 * _TERMS - 1, 0, -2):
        series = identity / power + Z @ Z @ series
    return 2 ** (_ROOTS + 1) * Z @ series


class _Power(NamedTuple):
    """A power Aᵏ, without the factor that would overflow."""

    scaled: Float[Array, "n n"]
    log_factor: Float[Array, ""]  # over k


def log_radius(A: Float[Array, "n n"]) -> Float[Array, ""]:
    """The spectral radius is the limit of ‖Aᵏ‖^(1/k)."""

    def square(doublings: Array, power: _Power) -> _Power:
        size = jnp.linalg.norm(power.scaled) + jnp.finfo(A.dtype).tiny
        unit = power.scaled / size
        return _Power(unit @ unit, power.log_factor + jnp.log(size) / 2.0**doublings)

    return lax.fori_loop(0, 24, square, _Power(A, jnp.zeros(()))).log_factor


def stays_finite(A: Float[Array, "n n"], rows: Array | int) -> Bool[Array, ""]:
    """Whether a recursion over so many rows keeps enough digits to find its first state."""
    return log_radius(A) * rows < _MOST_GROWTH


def stabilised(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    excess = log_radius(A)
    return A * jnp.where(excess > 0, 0.98 * jnp.exp(-excess), 1)


def with_stable_predictor(p: Params) -> Params:
    """K and L of the steady Kalman filter. They give the same spectrum, with A − K C stable."""
    step = in_discrete_time(p)
    matrices, ny = _innovations_form(step), len(p["C"])
    H = jnp.vstack([p["C"], step["A"]])
    W = congruence(jnp.vstack([jnp.eye(ny), p["K"]]), matrices.R)

    def row(spread: Spread, _: None) -> tuple[Spread, Update]:
        return covariance_step(H, W, 0 * matrices.P0, jnp.ones(ny, bool), spread)

    updates = lax.scan(row, Spread(matrices.P0, 0 * matrices.P0, None), length=1000)[1]
    return p | {"K": -updates.gain[-1, ny:], "L": square_root(updates.F[-1])}


def in_other_coordinates(p: Params, change: Float[Array, "n n"]) -> Params:
    """The same system with the state (I + change) x, to first order."""
    moved = {name: p[name] + change @ p[name] for name in ("A", "B", "K") if name in p}
    return p | moved | {"A": moved["A"] - p["A"] @ change, "C": p["C"] - p["C"] @ change}
