"""The tuned Kalman likelihood, its residuals and its predictions, on any platform.

A CPU takes `forward` and `backward`, and other platforms `device`. Derivatives that those do not
give come from the plain recursion in `kalman`.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxid.linear import backward, device
from jaxid.linear.backward import Gradient
from jaxid.linear.forward import Tables, forward, rounding
from jaxid.linear.handover import handing_over
from jaxid.linear.kalman import FilterPass, System, plain_loglik
from jaxid.numerics.information import Residuals
from jaxid.numerics.kernel import forward_only, one_kernel
from jaxid.numerics.small import decorrelate, diagonal, diagonal_matrix, matvec, outer, symmetric


@jax.custom_jvp
@partial(one_kernel, on_device=device.value_and_gradient)
@jax.jit
def _value_and_gradient(system: System) -> tuple[Array, Gradient]:
    return backward.value_and_gradient(system)


@_value_and_gradient.defjvp
def _higher_derivatives(primals: tuple[System], tangents: tuple[System]) -> Any:
    (system,), (tangent,) = primals, tangents

    def plain(parts: Gradient) -> Array:
        return plain_loglik(system._replace(**parts))

    def value_and_gradient(parts: Gradient) -> tuple[Array, Gradient]:
        value, gradient = jax.value_and_grad(plain)(parts)
        N = outer(gradient["x0"], gradient["x0"]) - 2 * symmetric(gradient["P0"])
        return value, gradient | {"N": N}

    return jax.jvp(value_and_gradient, [system.differentiable()], [tangent.differentiable()])


@jax.custom_jvp
@partial(one_kernel, on_device=device.loglik)
@jax.jit
def _tuned_loglik(system: System) -> Float[Array, ""]:
    return forward(system)[0]


@partial(_tuned_loglik.defjvp, symbolic_zeros=True)
def _loglik_derivative(primals: tuple[System], tangents: tuple[System]) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(*primals)
    return value, change(gradient, tangents[0])


def change(gradient: Gradient, tangent: System) -> Float[Array, ""]:
    """Of the log-likelihood, along a tangent that may hold symbolic zeros."""
    moves = tangent.differentiable()
    terms = (jnp.sum(gradient[k] * t) for k, t in moves.items() if not isinstance(t, SymbolicZero))
    return sum(terms, jnp.zeros(()))


def _best_start(system: System, gradient: Gradient) -> Float[Array, " n"]:
    """The likelihood is quadratic in x0, so one Newton step reaches its maximum."""
    T, information = decorrelate(gradient["N"])
    seen = information > rounding() * diagonal(gradient["N"])
    slope = jnp.where(seen, matvec(T, gradient["x0"]), 0)
    return system.x0 + matvec(T.T, slope / jnp.where(seen, information, 1))


def best_start(system: System) -> Float[Array, " n"]:
    return _best_start(system, _value_and_gradient(system)[1])


class _Concentration(NamedTuple):
    x0: Float[Array, " n"]  # for the next pass
    loglik: Float[Array, ""]
    gradient: Gradient


def concentrated(system: System, estimated: Bool[Array, ""]) -> tuple[Array, Gradient]:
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
    return concentrated(system, estimated)[0]


@partial(concentrated_loglik.defjvp, symbolic_zeros=True)
def _at_fixed_start(primals: tuple[System, Array], tangents: tuple[System, Array]) -> Any:
    value, gradient = concentrated(*primals)
    return value, change(gradient, tangents[0])


@jax.jit(static_argnums=0)
def _tables(names: tuple[str, ...], system: System) -> Tables:
    return forward(system, *names, differentiated=True)[1]


def _pulled_back(system: System, slopes: Tables) -> tuple[System]:
    return (system._replace(**backward.pulled_back(system, slopes)),)


@cache
def _tuned(*names: str) -> Callable[[System], Tables]:
    return one_kernel(
        partial(_tables, names), on_device=partial(device.tables, names), pullback=_pulled_back
    )


def _plain_loglik(system: System, rows: FilterPass) -> Float[Array, ""]:
    return rows.loglik


def loglik(system: System) -> Float[Array, ""]:
    """The log-likelihood (3.1) of one record; the diffuse one, if the start is."""
    if forward_only.value:
        return plain_loglik(system)
    if system.diffuse is not None:
        return _diffuse_loglik(system)
    return _tuned_loglik(system)


def _plain_residuals(system: System, rows: FilterPass) -> Residuals:
    finite = rows.update.precision > 0
    variance = 1 / jnp.where(finite, rows.update.precision, 1)
    rest = (rows.update.log_det - jnp.sum(jnp.log(variance), axis=1)) / 2
    return Residuals(rows.uncorrelated, diagonal_matrix(variance), finite, rest)


def _later_residuals(system: System) -> Residuals:
    return residuals(system)._replace(rest=jnp.zeros(len(system.shift)))


def residuals(system: System) -> Residuals:
    """ŷ − y one step ahead, for the information matrix."""
    if system.diffuse is not None:
        return _diffuse_residuals(system)
    found = _tuned("residual", "F")(system)
    return Residuals(found["residual"], found["F"], system.observed)


def plain_states(system: System, rows: FilterPass) -> Tables:
    """Each row's predicted state: x, P, the outputs' F, and any `diffuse` directions."""
    found = {"x": rows.x, "P": rows.spread.total(system.P0), "F": rows.update.F}
    return found if rows.spread.diffuse is None else found | {"diffuse": rows.spread.diffuse}


def _later_states(directions: int, system: System) -> Tables:
    none = jnp.zeros((len(system.shift), len(system.x0), directions))
    return states(system, with_P=True) | {"diffuse": none}


def states(system: System, with_P: bool) -> Tables:
    """`plain_states` for a search, which takes them many times."""
    if system.diffuse is not None:
        return _diffuse_states(system.diffuse.shape[1])(system)
    return (_tuned("x", "F", "P") if with_P else _tuned("x", "F"))(system)


@cache
def _diffuse_states(directions: int) -> Callable[[System], Tables]:
    return handing_over(plain_states, partial(_later_states, directions))


_diffuse_loglik = handing_over(_plain_loglik, loglik)
_diffuse_residuals = handing_over(_plain_residuals, _later_residuals)
