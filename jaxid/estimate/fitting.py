"""`fit`: the checks and warnings around a compiled estimator."""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxid.base.arrays import is_traced
from jaxid.base.errors import FitWarning, InputError
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.data.records import DataLike, Records, as_list
from jaxid.estimate import implicit
from jaxid.estimate.explanation import warning
from jaxid.estimate.padding import padded_for
from jaxid.estimate.result import Fit
from jaxid.estimate.review import reviewed
from jaxid.estimate.wrapper import rewrapped
from jaxid.execution.program import program
from jaxid.execution.untraceable import explaining_tracers
from jaxid.model.interface import Method, Model
from jaxid.numerics.random_numbers import threefry
from jaxid.numerics.unstable import derivatives_in_progress


def fit(
    model: Model,
    data: DataLike | Records,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Estimate a model's parameters from one record or a list of them.

    It works inside `jit`, `vmap`, `lax.map` and `grad`. A second fit of similar length compiles
    nothing. Bad input raises `InputError`. A numerical failure does not raise: the fit is not
    `ok`, its `message` says why, and outside `jit` there is a `FitWarning`.

    Args:
        model: The model, with its starting values.
        data: A `Data`, or a list of records of one system.
        method: How to estimate. Each model has a default.
        key: A JAX random key, for methods that use randomness.
    """
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        # A search stays compiled and unchecked, since it tries points where the model fails.
        with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
            return fit(model, data, method, key)
    method = chosen_method(model, method)
    with explaining_tracers():
        records = model.records(data)
        model = model.shaped_for(records)
        if not model.space.names:
            raise InputError("The model has no free parameter. To evaluate it, use model.loglik.")
        model.check_data(records)
        method.check_data(model, records)
    key = None if key is None else require_key(key)
    traced, derivatives = is_traced((model, records, key)), derivatives_in_progress()
    differentiated = [] if method._is_reversible else derivatives
    padded = padded_for(model, method, records, traced)
    with method.running(traced) as ready:
        search = partial(_estimate, ready, _mutable_settings(ready), model, padded, key)
        result, sources = (
            implicit.searched(search) if "reverse" in differentiated else (search(), [])
        )

    if not is_traced(result if derivatives else result.status_code):
        _report(result, model, records)
    if "reverse" in differentiated:
        result = implicit.with_reverse_derivatives(result, sources, model, padded)
    elif "reverse" in derivatives:
        result = implicit.in_closed_form(result)
    elif differentiated == ["forward"]:
        result = implicit.with_forward_derivatives(result, model, padded)
    if isinstance(data, Records):
        return result
    return result.named_like(as_list(data)[0])


def _report(result: Fit, model: Model, records: Records) -> None:
    """Raise for bad input that only the search has shown, and warn of a failure or a doubt."""
    status = int(result.status_code)
    if status != Status.CONVERGED and int(result.n_obs) == 0:
        raise InputError("Every output value is missing, so there is nothing to fit.")
    if status == Status.NON_FINITE_START and not derivatives_in_progress():
        model.check(result.model.params, records)
    if status != Status.CONVERGED or warning(result):
        warnings.warn(str(result.message), FitWarning, stacklevel=3)


def chosen_method(model: Model, method: Method | None) -> Method:
    """The method, or the model's default; raises `InputError` if either is not one."""
    if not isinstance(model, Model):
        raise InputError(
            f"The model must be a jaxid model such as jid.LinearModel, not {type(model).__name__}."
        )
    method = model.default_method() if method is None else method
    if not isinstance(method, Method):
        raise InputError(f"method must be one such as jid.MaximumLikelihood(), not {method!r}.")
    return method


def require_key(key: Any) -> PRNGKeyArray:
    """`key` as a typed Threefry key; raises `InputError` if it is not a key."""
    dtype, shape = getattr(key, "dtype", int), getattr(key, "shape", None)
    if jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return threefry(key)
    if dtype == jnp.uint32 and (
        shape == (2,) or shape == jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape
    ):
        return threefry(key)
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


def _mutable_settings(method: Method) -> str:
    """What tells a method that is not frozen from its earlier self."""
    frozen = getattr(vars(type(method)).get("__dataclass_params__"), "frozen", False)
    return "" if frozen else repr(vars(method))


@program(0, 1, activity="Fitting", searches=True)
def _estimate(
    method: Method, settings: str, model: Model, records: Records, key: PRNGKeyArray | None
) -> Fit:
    result = method.fitted(model, records, key)
    if not isinstance(result, Fit):
        raise InputError(
            f"{type(method).__name__}.estimate must return a Fit, not {type(result).__name__}. "
            "jaxid.extend.fit_at makes one."
        )
    return replaced(reviewed(result, records), model=rewrapped(model, result.model))
