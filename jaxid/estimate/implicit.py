"""Derivatives of a fit, by the implicit function theorem.

At a minimum x of a loss L(x, θ) the gradient stays 0 as θ moves, so dx = −Lₓₓ⁻¹ Lₓθ dθ. Here θ is
every traced value that the loss reads: the data, fixed parameters, bounds, and whatever a model's
function closes over. The search itself is not differentiated.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.data.records import Records
from jaxid.estimate.result import Fit
from jaxid.execution.operations import opened
from jaxid.model.interface import Model, Optimality
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics import lapack
from jaxid.numerics.forward_mode import closed_over
from jaxid.numerics.small import outer
from jaxid.optimise.coordinates import Vector

# The square of the longest Newton step, in standard errors, from a point that counts as stationary.
# A search that ended on a corner of the loss, or on the edge of a stable region, leaves more.
_STATIONARY = 1e-2

_NO_REVERSE = (
    "A fit has no reverse derivative of its {}, only of its params, estimates, loglik and what "
    "follows from them. Use jax.lax.stop_gradient on it, or finite differences."
)
_PUBLIC_NAMES = {"uncertainty": "stderr and cov", "_root": "stderr", "_findings": "stderr"}
_WITHOUT_SEARCH = ("model", "dt", "checksum")


def searched(search: Callable[[], Fit]) -> tuple[Fit, list[Array]]:
    """The fit without any derivative, and the traced numbers that it depends on."""
    closed, like = jax.make_jaxpr(search, return_shape=True)()
    constants = [lax.stop_gradient(x) if _may_move(x) else x for x in closed.consts]
    leaves = jax.core.eval_jaxpr(opened(closed), constants)
    fit = jax.tree.unflatten(jax.tree.structure(like), leaves)
    return fit, list(filter(_may_move, closed.consts))


def with_reverse_derivatives(fit: Fit, sources: list[Array], given: Model, records: Records) -> Fit:
    """A `searched` fit, of which each number has its right derivative or refuses to give one."""
    if not sources:
        return fit
    fit, method = replaced(fit, model=_tied(fit.model, given)), type(fit.method).__name__
    fit = replaced(fit, dt=records.step if given.discrete else records.spacing)
    refusal = (
        f"A fit by {method} has no reverse derivative, since it does not end where the gradient "
        "of a known loss is 0. Use jid.MaximumLikelihood, or jax.lax.stop_gradient on its inputs."
    )
    known: dict[str, Any] = {}
    optimality = fit.method._optimality(fit.model, records)
    if optimality is not None and fit.model.redundancy:
        refusal = (
            f"The data do not fix the parameters of a {type(given).__name__}, so its fit has no "
            "reverse derivative. Use a polynomial model or a grey box."
        )
    elif optimality is not None:
        known, refusal = _implicit(fit, given, records), _NO_REVERSE
    for name, value in vars(fit).items():
        if name not in (*known, *_WITHOUT_SEARCH) and any(map(_is_real, jax.tree.leaves(value))):
            known[name] = _refusing(refusal.format(_PUBLIC_NAMES.get(name, name)), value, sources)
    return replaced(fit, **known)


def in_closed_form(fit: Fit) -> Fit:
    """A fit that JAX reverses as it stands, but for the loop that refines a poor covariance."""
    if fit._root is None:
        return fit
    refusal = _NO_REVERSE.format(_PUBLIC_NAMES["uncertainty"])
    uncertainty, root = _refusing(refusal, (fit.uncertainty, fit._root), [])
    return replaced(fit, uncertainty=uncertainty, _root=root)


def with_forward_derivatives(fit: Fit, given: Model, records: Records) -> Fit:
    """A fit that was differentiated through its search, with exact derivatives where there are any.

    Those of the search lag behind it, and are 0 if it starts at the minimum.
    """
    if not is_traced(fit) or fit.model.redundancy:
        return fit
    still = lax.stop_gradient(fit)
    still = replaced(still, model=_tied(still.model, given))
    if fit.method._optimality(still.model, records) is None:
        return fit
    return replaced(fit, **_implicit(still, given, records))


def _is_real(x: Any) -> bool:
    return bool(jnp.issubdtype(getattr(x, "dtype", int), jnp.floating))


def _may_move(x: Any) -> bool:
    return is_traced(x) and _is_real(x)


def _tied(fitted: Model, given: Model) -> Model:
    """The fitted model, in which the numbers that came from the `given` one move with those."""
    originals = dict(jax.tree.leaves_with_path(given))

    def tie(path: Any, leaf: Any) -> Any:
        original: Any = originals.get(path)
        if not _may_move(original) or jnp.shape(original) != jnp.shape(leaf):
            return leaf
        return jnp.where(leaf == original, original, leaf)

    return jax.tree.map_with_path(tie, fitted)


def _implicit(fit: Fit, given: Model, records: Records) -> dict[str, Any]:
    """The fields that follow from the minimum. Where it is none, their derivatives are NaN."""
    optimality = fit.method._optimality(fit.model, records)
    assert optimality is not None
    x, held = fit.estimates, fit.on_bound
    lower, upper = start_and_bounds(fit.model)[1]
    bound = jnp.where(held, jnp.where(x - lower <= upper - x, lower, upper), 0)
    shift = bound - lax.stop_gradient(bound)

    def placed(free: Vector) -> Vector:
        return jnp.where(held, x + shift, free)

    sound = _is_held_by_user(fit, given, lax.stop_gradient(bound))
    converged = sound & (fit.status_code == Status.CONVERGED)
    loss, arrays = closed_over(lambda free: [optimality.loss(placed(free))], x)
    estimates = placed(_minimum(loss, optimality, x, held, converged, *arrays))

    if optimality.is_likelihood:  # which does not change with the estimates, at its maximum
        maximal = converged | (sound & (fit.status_code == Status.INSEPARABLE))
        maximal &= ~converged | _is_stationary(loss, optimality, fit, arrays)
        loglik = optimality.loglik(placed(x)) * jnp.where(maximal, 1, jnp.nan)
    else:
        loglik = optimality.loglik(estimates)
    model = optimality.fitted(estimates) if optimality.fitted else fit.model
    return {"estimates": estimates, "loglik": _moving_like(fit.loglik, loglik), "model": model}


def _is_held_by_user(fit: Fit, given: Model, bound: Vector) -> Bool[Array, ""]:
    """Whether no entry stays at a value that the model took from the data, and so would move."""
    space, own = lax.stop_gradient((fit.model.space, given.space))
    if space.start.shape != own.start.shape:
        return ~jnp.any(bound != 0)
    users = (bound == 0) | (bound == space.free(own.lower)) | (bound == space.free(own.upper))
    fixed = jnp.ones(len(space.start), bool).at[jnp.array(space.layout.free, int)].set(False)
    return jnp.all(users) & jnp.all(~fixed | (space.start == own.start))


def _is_stationary(loss: Any, optimality: Optimality, fit: Fit, arrays: Any) -> Bool[Array, ""]:
    if not optimality.may_have_corners:
        return jnp.array(True)
    still = [lax.stop_gradient(a) if _may_move(a) else a for a in arrays]
    gradient = jax.grad(lambda x: loss(*still, x)[0])(fit.estimates)
    return jnp.all((gradient * fit.uncertainty.scale) ** 2 < _STATIONARY)


@jax.custom_jvp
def _moving_like(value: Array, other: Array) -> Array:
    return value


@_moving_like.defjvp
def _others_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The estimates were held still for `other`, which is right to first order only.
    return _moving_like(primals[0], _only_once(primals[1])), tangents[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(
    loss: Any, optimality: Optimality, x: Vector, held: Array, valid: Array, *arrays: Array
) -> Vector:
    """x, as the minimum of `loss(*arrays, x)` in the entries that are not `held`."""
    return x


@partial(_minimum.defjvp, symbolic_zeros=True)
def _minimum_derivative(
    loss: Any, optimality: Optimality, primals: Any, tangents: Any
) -> tuple[Vector, Vector]:
    x, held, valid, *arrays = primals
    changes = {
        i: change
        for i, change in enumerate(tangents[3:])
        if not isinstance(change, SymbolicZero) and _is_real(arrays[i])
    }
    arrays = [_only_once(a) if _may_move(a) else a for a in arrays]

    def at(x: Vector, moved: dict[int, Array]) -> Float[Array, ""]:
        return loss(*(moved.get(i, a) for i, a in enumerate(arrays)), x)[0]

    def gradients(x: Vector) -> tuple[Any, Vector]:
        both = jax.grad(at, (0, 1))(x, {i: arrays[i] for i in changes})
        return both, both[0]

    # Forward over reverse, since a filter's own gradient cannot be reversed again.
    (hessian, mixed), gradient = jax.jacfwd(gradients, has_aux=True)(x)
    inverse = _inverse(hessian, held)
    if optimality.may_have_corners:
        valid &= jnp.abs(gradient @ inverse @ gradient) < _STATIONARY
    pulls = (jnp.tensordot(change, mixed[i], change.ndim) for i, change in changes.items())
    return x, -jnp.where(valid, inverse, jnp.nan) @ sum(pulls, jnp.zeros_like(x))


def _inverse(hessian: Float[Array, "k k"], held: Bool[Array, " k"]) -> Float[Array, "k k"]:
    """Of the part that is not `held`, solved with a unit diagonal so that units do not matter."""
    scale = jnp.where(held, 0, jnp.diagonal(hessian) ** -0.5)
    scales, identity = outer(scale, scale), jnp.eye(len(held))
    scaled = jnp.where(outer(~held, ~held), hessian * scales, identity)
    return lapack.solve(scaled, identity) * scales


@jax.custom_jvp
def _only_once(x: Array) -> Array:
    return x


@_only_once.defjvp
def _second_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "A fit has first derivatives only. For the second, take differences of jax.grad."
    )


def _refusing(message: str, value: PyTree, sources: Sequence[Array]) -> PyTree:
    """`value`, which raises if a reverse derivative in the `sources` passes through it."""
    leaves, structure = jax.tree.flatten(value)

    def pulled_back(_: None, cotangents: list[Any]) -> tuple[None, None]:
        if not all(isinstance(cotangent, SymbolicZero) for cotangent in cotangents):
            raise InputError(message)
        return None, None

    guard = jax.custom_vjp(lambda reals, sources: reals)
    guard.defvjp(lambda reals, _: ([x.value for x in reals], None), pulled_back, True)
    guarded = iter(guard(list(filter(_is_real, leaves)), list(sources)))
    return jax.tree.unflatten(structure, [next(guarded) if _is_real(x) else x for x in leaves])
