"""A model that wraps another."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Records
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.estimate.uncertainty import Uncertainty
from jaxid.model.description import Check
from jaxid.model.first_state import Openings
from jaxid.model.interface import Method, Model
from jaxid.model.params import ParameterSpace
from jaxid.model.precision import InputTerms
from jaxid.model.transient import Count
from jaxid.numerics.information import Residuals, Sensitivity
from jaxid.numerics.small import outer
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Proposals

# What a family's own estimator would not see, if a subclass replaced it.
_FITTING = ("loglik", "sensitivity", "prediction_errors", "admissible", "n_obs", "inner_params")


class Wrapper(Model):
    """A model that does whatever `inner` does. A subclass replaces only what differs.

    Args:
        inner: Any model.
        params: Starting values of the wrapper's own parameters, which `inner_params` then turns
            into the inner model's. By default the two have the same parameters.
    """

    inner: Model
    space: ParameterSpace
    _shared: bool = eqx.field(static=True)  # the parameters are the inner model's

    def __init__(self, inner: Model, params: PyTree = None) -> None:
        name = type(self).__name__
        if not isinstance(inner, Model):
            raise InputError(f"{name} wraps a jaxid model, not {type(inner).__name__}.")
        if self._replaces("loglik") and not self._replaces("sensitivity"):
            raise InputError(
                f"{name} has a loglik of its own, so it needs a sensitivity to match. Without one "
                "the search and the standard errors would follow the inner model's."
            )
        if params is None and self._replaces("inner_params"):
            raise InputError(f"{name} has inner_params, so it needs params: its starting values.")
        self.inner, self._shared = inner, params is None
        self.space = inner.space if params is None else ParameterSpace(params)

    def inner_params(self, params: PyTree) -> PyTree:
        """All the inner model's parameters, fixed ones too, at these of the wrapper's."""
        return params

    def _replaces(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Wrapper, name) for name in names)

    def _around(self, inner: Model) -> Self:
        return replaced(self, inner=inner, space=inner.space if self._shared else self.space)

    def _inward(self, params: PyTree) -> PyTree:
        """`inner_params`, of parameters as a user may write them."""
        if self._shared:
            return params
        layout = self.space.layout
        return self.inner_params(layout.build(layout.arrays(self.arranged(params))))

    def _complete(self, params: PyTree) -> PyTree:
        """`inner_params` in the inner model's own arrangement, as its pure functions take them."""
        if self._shared:
            return params
        layout = self.inner.space.layout
        arrays = layout.arrays(self.inner.arranged(self.inner_params(params)))
        return layout.build([jnp.asarray(array) for array in arrays])

    def _inner_entries(self, free: Vector) -> Float[Array, " entries"]:
        arrays = self.inner.space.layout.arrays(self._complete(self.space.tree(free)))
        return jnp.concatenate([jnp.ravel(array) for array in arrays])

    # The centre.

    def loglik(self, params: PyTree, data: DataLike | Records, *args: Any, **named: Any) -> Array:
        return self.inner.loglik(self._inward(params), data, *args, **named)

    def sensitivity(self, free: Vector, records: Records) -> Sensitivity:
        """The inner model's, through the chain rule."""
        if self._shared:
            return self.inner.sensitivity(free, records)
        space, J = self.inner.space, jax.jacfwd(self._inner_entries)(free)
        layout = replace(space.layout, free=tuple(range(len(J))))
        unfixed = replaced(self.inner, space=replaced(space, layout=layout))
        gradient, *matrices = unfixed.sensitivity(self._inner_entries(free), records)
        moves = jnp.any(J != 0, axis=1)  # an entry that stays may have no derivative
        kept = (J.T @ jnp.where(outer(moves, moves), matrix, 0) @ J for matrix in matrices)
        return Sensitivity(J.T @ jnp.where(moves, gradient, 0), *kept)

    def _record_logliks(self, params: PyTree, records: Records) -> Float[Array, " records"]:
        if self._replaces("loglik"):
            raise InputError(
                f"{type(self).__name__} has a loglik of its own, so its terms are unknown. Give "
                "it a loglik_by_record too."
            )
        return self.inner._record_logliks(self._complete(params), records)

    @by_record
    def simulate(
        self, params: PyTree, data: DataLike, *args: Any, **named: Any
    ) -> Prediction | list[Prediction]:
        return self.inner.simulate(self._inward(params), data, *args, **named)

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, *args: Any, **named: Any
    ) -> Prediction | list[Prediction]:
        return self.inner.predict(self._inward(params), data, *args, **named)

    @by_record
    def forecast(
        self, params: PyTree, data: DataLike, *args: Any, **named: Any
    ) -> Prediction | list[Prediction]:
        if self._replaces("predict"):
            return super().forecast(params, data, *args, **named)
        return self.inner.forecast(self._inward(params), data, *args, **named)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        return self.inner.sample(self._inward(params), data, key)

    def default_method(self) -> Method:
        """The inner model's, unless that would not see what the wrapper changes."""
        method = self.inner.default_method()
        suits = type(method) is MaximumLikelihood or unwrapped(self) is not self
        return method if suits else MaximumLikelihood()

    def prediction_errors(
        self, params: PyTree, records: Records, horizons: tuple[int, int] | None
    ) -> list[Residuals]:
        if self._replaces("loglik"):  # the inner model's errors would leave the change out
            return super().prediction_errors(params, records, horizons)
        return self.inner.prediction_errors(self._complete(params), records, horizons)

    @property
    def _has_prediction_errors(self) -> bool:
        return self.inner._has_prediction_errors and not self._replaces("loglik")

    # Shaping and compiling.

    def starting_at(self, params: PyTree) -> Self:
        if self._shared:
            return self._around(self.inner.starting_at(params))
        return super().starting_at(params)

    def _with_space(self, space: ParameterSpace) -> Self:
        if self._shared:
            return self._around(self.inner._with_space(space))
        return super()._with_space(space)

    def arranged(self, params: PyTree) -> PyTree:
        return self.inner.arranged(params) if self._shared else params

    @property
    def dynamic(self) -> bool:
        return self.inner.dynamic

    @property
    def discrete(self) -> bool:
        return self.inner.discrete

    def records(self, data: DataLike | Records) -> Records:
        return self.inner.records(data)

    def _accepted(self, records: Records) -> Records:
        return self.inner._accepted(records)

    def padded(self, records: Records) -> Records:
        return self.inner.padded(records)

    def shaped_for(self, records: Records) -> Self:
        return self._around(self.inner.shaped_for(records))

    def check_data(self, records: Records) -> None:
        self.inner.check_data(records)

    def started_for(self, records: Records) -> Self:
        return self._around(self.inner.started_for(records))

    def n_obs(self, records: Records) -> Int[Array, ""]:
        return self.inner.n_obs(records)

    def check(self, params: PyTree, records: Records) -> None:
        self.inner.check(self._complete(params), records)

    @property
    def infinite_variance(self) -> bool:
        return self.inner.infinite_variance

    # Hints for the search.

    def admissible(self, params: PyTree) -> Bool[Array, ""] | bool:
        """What the inner model admits, within its own bounds."""
        inner, complete = self.inner, self._complete(params)
        if self._shared:
            return inner.admissible(complete)
        entries = jnp.concatenate([jnp.ravel(x) for x in inner.space.layout.arrays(complete)])
        within = jnp.all((inner.space.lower <= entries) & (entries <= inner.space.upper))
        return within & inner.admissible(complete)

    @property
    def redundancy(self) -> int:
        return self.inner.redundancy if self._shared else 0

    def preferred(self, free: Vector) -> Vector:
        return self.inner.preferred(free) if self._shared else free

    @property
    def _has_equivalents(self) -> bool:
        return self._shared and self.inner._has_equivalents

    def _further_starts(self, records: Records) -> Proposals | None:
        return self.inner._further_starts(records) if self._shared else None

    @property
    def _takes_bounds(self) -> bool:
        return not self._shared or self.inner._takes_bounds

    @property
    def _may_be_ill_conditioned(self) -> bool:
        return self.inner._may_be_ill_conditioned and not self._replaces("sensitivity")

    # Precision.

    def noise_variances(self, params: PyTree, records: Records) -> PyTree:
        return self.inner.noise_variances(self._complete(params), records)

    @property
    def _is_output_error(self) -> bool:
        return self.inner._is_output_error and not self._replaces("loglik")

    def _diagnosed(self, params: PyTree, records: Records, status: Array) -> Array:
        return self.inner._diagnosed(self._complete(params), records, status)

    def _input_terms(self, records: Records) -> InputTerms | None:
        return self.inner._input_terms(records) if self._shared else None

    # The first state.

    def _state_size(self, records: Records, simulation: bool) -> int | None:
        return self.inner._state_size(records, simulation)

    def _estimated_states(self, records: Records, simulation: bool) -> Count:
        return self.inner._estimated_states(records, simulation)

    @property
    def _start_is_estimated(self) -> bool:
        return self.inner._start_is_estimated

    @property
    def _has_own_start(self) -> bool:
        return self.inner._has_own_start

    @property
    def _is_linear_in_state(self) -> bool:
        return self.inner._is_linear_in_state

    def _openings(self, records: Records, simulation: bool) -> Openings | None:
        openings = self.inner._openings(records, simulation)
        if openings is None:
            return None
        usual, other, excused = openings.usual, openings.other, openings.excused
        if excused is not None:
            openings = openings._replace(
                excused=lambda free: excused(usual.space.free(self._inner_entries(free)))
            )
        return openings._replace(usual=self._around(usual), other=self._around(other))

    def _opening_warning(self) -> str:
        return self.inner._opening_warning()

    def _innovations(self, params: PyTree, records: Records) -> list[Residuals]:
        return self.inner._innovations(self._complete(params), records)

    def _expected(self, params: PyTree, records: Records, simulation: bool) -> list[Prediction]:
        return self.inner._expected(self._complete(params), records, simulation)

    # The description.

    def _inner_fit(self, fit: Fit) -> Fit:
        """The fit in the inner model's terms; without errors, unless the parameters are shared."""
        if self._shared:
            return replaced(fit, model=self.inner)
        space = replaced(self.inner.space, start=self._inner_entries(fit.estimates))
        k, model = len(space.names), replaced(self.inner, space=space)
        nowhere = jnp.zeros(k, bool)
        unknown = Uncertainty(jnp.full((k, k), jnp.nan), jnp.zeros((k, k)), jnp.zeros(k), nowhere)
        estimates = space.free(space.start)
        return replaced(
            fit, model=model, estimates=estimates, uncertainty=unknown, on_bound=nowhere, _root=None
        )

    def equation(self, fit: Fit) -> list[str]:
        return self.inner.equation(self._inner_fit(fit))

    def _summary_rows(self, fit: Fit) -> list[list[Any]] | None:
        return self.inner._summary_rows(self._inner_fit(fit)) if self._shared else None

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        # A regression's tests count its parameters, and a dynamic model's look at its roots.
        suits = self._shared or self.dynamic
        return self.inner.checks(self._inner_fit(fit), records) if suits else []

    @property
    def _has_residual_tests(self) -> bool:
        return self.inner._has_residual_tests

    def tested_parameters(self, input: int | None) -> int | None:
        return self.inner.tested_parameters(input) if self._shared else None

    @property
    def _period(self) -> int:
        return self.inner._period

    @property
    def diffuse_states(self) -> int:
        return self.inner.diffuse_states

    def _is_log_normal(self, records: Records) -> bool:
        return self.inner._is_log_normal(records)

    def needs_key(self, records: Records) -> bool:
        return self.inner.needs_key(records)

    def drawing_grid(self, data: Data) -> Data:
        return self.inner.drawing_grid(data)


def unwrapped(model: Model) -> Model:
    """The model beneath any wrappers that leave its fit as it is, for its family's estimators."""
    while isinstance(model, Wrapper) and model._shared and not model._replaces(*_FITTING):
        model = model.inner
    return model


def rewrapped(given: Model, fitted: Model) -> Model:
    """`fitted`, inside those wrappers of the `given` model that an estimator took off."""
    if _depth(given) > _depth(fitted):
        assert isinstance(given, Wrapper)
        return given._around(rewrapped(given.inner, fitted))
    return fitted


def _depth(model: Model) -> int:
    return 1 + _depth(model.inner) if isinstance(model, Wrapper) else 0


def dynamics(model: Model) -> Model:
    """The model beneath any wrappers that keep its response to the inputs."""
    return with_dynamics(model, None)[0]


def with_dynamics(model: Model, params: PyTree) -> tuple[Model, PyTree]:
    """`dynamics(model)`, and its parameters at these, unless they are None."""
    while isinstance(model, Wrapper) and not model._replaces("simulate"):
        params = None if params is None else model._complete(params)
        model = model.inner
    return model, params
