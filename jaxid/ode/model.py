"""A model of differential equations, whose only noise is in the measurements."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.base.errors import InputError, plural, require_choice, require_count
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.grids import subdivided
from jaxid.data.measurements import Data
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Record, Records, with_samples
from jaxid.estimate.fitting import require_key
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.execution.program import program
from jaxid.model import readings
from jaxid.model.distributions import Distribution, LogNormal, noise_size
from jaxid.model.dosing import by_state, events_of, require_states
from jaxid.model.holding import HOLDS
from jaxid.model.interface import Method, Model
from jaxid.model.params import ParameterSpace
from jaxid.model.readings import Family, Measured, Readings, checked
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics.information import Residuals, Sensitivity, or_impossible
from jaxid.numerics.taming import may_jump, tamed
from jaxid.ode.course import legs_of
from jaxid.ode.solving import Drift, Problem, solved
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.scattering import scattered_nearby

# A solver's error moves the optimum by more than a search's usual tolerance, in standard errors.
SEARCH_TOLERANCE = 1e-4

_NEARBY = 1e-3  # the share by which each parameter moves, to see whether the solver still succeeds

_MOST_STARTS = 4

_DRAWN_ROWS = 400


@storable
class Equations(NamedTuple):
    """What the user wrote."""

    drift: Callable[..., Any]
    observation: Callable[..., Distribution]
    x0: Any
    lag: Callable[..., Any] | None
    bioavailability: Callable[..., Any] | None
    solver: Any


@storable
class ODEModel(Model):
    """dx/dt = drift(p, x, u, t),  y ~ observation(p, x, u, t).

    Args:
        drift: The change of the state, `(n,)`. `x` is `(n,)` and `u` is `(nu,)`.
        observation: The distribution of a row's outputs, `(ny,)`, such as `Normal` or `LogNormal`.
        params: Starting values: any pytree of numbers, arrays, `Param`s and Equinox modules.
        x0: The first state, `(n,)`, or one for each record, `(records, n)`; or a function of the
            parameters that gives it. It holds at the first row, or at an earlier first dose.
        hold: Between its rows an input is held ("zero"), "linear" or "cubic".
        solver: Any adaptive solver of diffrax. By default `Tsit5`, and `Kvaerno5` where the system
            turns out to be stiff.
        tolerance: The relative error of a step.
        lag: A function of the parameters: how long doses take to arrive. It gives one number, or
            one for the doses into each state.
        bioavailability: Likewise, the share of a dose that arrives.
    """

    equations: Equations = eqx.field(static=True)
    space: ParameterSpace
    hold: str = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    code: ClassVar[tuple[str, ...]] = ("equations",)
    settings: ClassVar[tuple[str, ...]] = ("hold",)

    def __init__(
        self,
        drift: Callable[..., Any],
        observation: Callable[..., Distribution],
        params: PyTree,
        x0: Any,
        hold: str = "zero",
        solver: Any = None,
        tolerance: float = 1e-8,
        *,
        lag: Callable[[PyTree], Any] | None = None,
        bioavailability: Callable[[PyTree], Any] | None = None,
    ) -> None:
        require_choice("hold", hold, HOLDS)
        if not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
            raise InputError(
                f"tolerance must lie between 0 and 1, as 1e-8 does, not {tolerance!r}."
            )
        if solver is not None:
            _require_adaptive(solver)
        x0 = x0 if callable(x0) else _Constant.of(x0)
        self.equations = Equations(drift, observation, x0, lag, bioavailability, solver)
        for name, function in zip(Equations._fields[:5], self.equations, strict=False):
            if function is not None or name in ("drift", "observation"):
                _require_arguments(name, function, "pxut" if name in Equations._fields[:2] else "p")
        self.space, self.hold, self.tolerance = ParameterSpace(params), hold, float(tolerance)

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood, with every constant; −inf where the solver fails."""
        return self.evaluate(_loglik, params, self.records(data))

    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        return readings.sensitivity_at(lambda x: _terms(self, self.space.tree(x), records), free)

    @by_record
    def states(self, params: PyTree, data: DataLike) -> Array | list[Array]:
        """The state at each row, `(rows, n)`."""
        return self.by_row(_states, params, data)

    @by_record
    def simulate(self, params: PyTree, data: DataLike) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`: the mean and the variance of each measurement."""
        return self.by_row(_predictions, params, data)

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, horizon: int = 1
    ) -> Prediction | list[Prediction]:
        """The same as `simulate`, since measurements say nothing new about the state."""
        require_count("horizon", horizon)
        return self.simulate(params, data)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` on the same times, inputs and doses. None of it is censored."""
        return with_samples(data, self.by_row(_samples, params, data, require_key(key)))

    def default_method(self) -> Method:
        return MaximumLikelihood(tolerance=SEARCH_TOLERANCE)

    def records(self, data: DataLike | Records) -> Records:
        records = super().records(data)
        if any(stack.data.doses is not None for stack in records.stacks):
            require_states(records, self._order)
        return records

    def check_data(self, records: Records) -> None:
        _family.eval_shape(self, records).check(records)

    def drawing_grid(self, data: Data) -> Data:
        parts = 0 if self.hold == "cubic" else _DRAWN_ROWS // len(data)
        return subdivided(data, parts, self.hold == "linear")

    def noise_variances(self, params: PyTree, records: Records) -> PyTree:
        """At a state of ones, where a proportional error shows too."""
        row = jnp.ones(self._order), jnp.ones(records.channels[1]), jnp.ones(())
        return noise_size(self._reading(params)(row))

    def _is_log_normal(self, records: Records) -> bool:
        return _family.eval_shape(self, records).kind is LogNormal

    def _further_starts(self, records: Records) -> Proposals:
        """Few and near, since a solve at wild values can cost a hundred ordinary ones."""
        return scattered_nearby(*start_and_bounds(self), _MOST_STARTS)

    @property
    def _takes_doses(self) -> bool:
        return True

    @property
    def _takes_censored(self) -> bool:
        return True

    @property
    def _is_output_error(self) -> bool:
        return True

    @property
    def _is_linear_in_state(self) -> bool:
        return False

    @property
    def _order(self) -> int:
        return _order.eval_shape(self).shape[-1]

    def _state_size(self, records: Records, simulation: bool) -> int | None:
        """A subject's first state is part of the regimen, and nothing to adjust."""
        dosed = any(stack.data.doses is not None for stack in records.stacks)
        return None if dosed or not _family.eval_shape(self, records).moments else self._order

    def _innovations(self, params: PyTree, records: Records) -> list[Residuals]:
        if not _family.eval_shape(self, records).moments:
            return []
        return self._map(Readings.residuals, params, records)

    def _expected(self, params: PyTree, records: Records, simulation: bool) -> list[Prediction]:
        return _predictions(self, params, records)

    def _diagnosed(self, params: PyTree, records: Records, status: Array) -> Array:
        """A search that stalls may have met the edge of the values that can be solved."""

        def fails_nearby() -> Array:
            free = self.space._vector(params)
            slope = jax.grad(lambda x: _loglik(self, self.space.tree(x), records))(free)
            lower, upper = start_and_bounds(self)[1]
            ahead = jnp.clip(free + _NEARBY * jnp.abs(free) * jnp.sign(slope), lower, upper)
            paths = _states(
                self, self.space.tree(jnp.where(status == Status.STALLED, ahead, free)), records
            )
            return ~jnp.all(jnp.stack([jnp.isfinite(path).all() for path in paths]))

        lost = (status == Status.NON_FINITE_START) | (status == Status.STALLED)
        failed_now = jax.lax.cond(lost, fails_nearby, lambda: jnp.array(False))
        status = jnp.where(failed_now, Status.SOLVER_FAILED.value, status)
        u, t = jnp.zeros(records.channels[1]), jnp.zeros(())
        if may_jump(lambda x: self._drift(params)(x, u, t), jnp.zeros(self._order)):
            stuck = (status == Status.STALLED) | (status == Status.ITERATION_LIMIT) | failed_now
            status = jnp.where(stuck, Status.DRIFT_JUMPS.value, status)
        return status

    def _drift(self, params: PyTree) -> Drift:
        def drift(x: Array, u: Array, t: Array) -> Array:
            change = tamed(lambda: jnp.asarray(self.equations.drift(params, x, u, t), float))
            if change.size != x.size:
                raise InputError(f"The drift has shape {change.shape}, but x0 has {x.shape}.")
            return change.reshape(x.shape)

        return drift

    def _reading(self, params: PyTree) -> Callable[[Any], Distribution]:
        return lambda row: checked(
            "observation", tamed(lambda: self.equations.observation(params, *row))
        )

    def _start(self, params: PyTree, record: Record, count: int) -> Float[Array, " n"]:
        x0, shift = (
            jnp.atleast_1d(jnp.asarray(self.equations.x0(params), float)),
            record.data._state,
        )
        if x0.ndim == 2 and len(x0) == count:
            x0 = x0[record.index]
        elif x0.ndim == 2 and shift is not None:  # other records, whose start is being estimated
            x0 = jnp.mean(x0, axis=0)
        elif x0.ndim > 1:
            raise InputError(
                f"x0 has shape {x0.shape}, but the data have {plural(count, 'record')}. It must "
                f"be {x0.shape[-1:]} for all, or {(count, x0.shape[-1])} for one each."
            )
        return x0 if shift is None else x0 + shift

    def _path(
        self, params: PyTree, record: Record, count: int, nodes: tuple[Array, Array] | None = None
    ) -> Float[Array, "rows n"]:
        """`nodes` are states, and the rows just after which the path starts again from them."""
        return _path(count, self, self.space.layout.arrays(params), record, nodes)

    def _solve(
        self, params: PyTree, record: Record, count: int, nodes: tuple[Array, Array] | None
    ) -> Float[Array, "rows n"]:
        x0, written, events = self._start(params, record, count), self.equations, None
        lag, share = (
            by_state(name, usual if function is None else function(params), len(x0))
            for name, function, usual in (
                ("lag", written.lag, 0),
                ("bioavailability", written.bioavailability, 1),
            )
        )
        if record.data.doses is not None:
            events = events_of(record, len(x0), jax.lax.stop_gradient(lag))
        legs, places = legs_of(record, self.hold, events)
        if nodes is not None:
            chosen = jnp.full(len(legs.t), -1).at[places[nodes[1]] + 1]
            nodes = nodes[0], chosen.set(jnp.arange(len(nodes[1])), mode="drop")
        later = lag - jax.lax.stop_gradient(lag)
        problem = Problem(self._drift(params), x0, legs, later, share, nodes)
        return solved(problem, written.solver, self.tolerance)[places]

    def _readings(self, params: PyTree, record: Record, path: Array) -> Readings:
        data = record.data
        return Readings(self._reading(params), (path, data.u, data.t), Measured.of(data))

    def _map(
        self, function: Callable[[Readings], Any], params: PyTree, records: Records
    ) -> list[Any]:
        def of_record(record: Record) -> Any:
            return function(
                self._readings(params, record, self._path(params, record, records.count))
            )

        return records.map(of_record)


class _Constant(NamedTuple):
    """A first state that was given as numbers. It can be hashed."""

    values: tuple[float, ...]
    shape: tuple[int, ...]

    @staticmethod
    def of(given: Any) -> "_Constant":
        try:
            x0 = np.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"x0 must be numbers, or a function of p, not {given!r}.") from None
        if not x0.size or not np.isfinite(x0).all():
            raise InputError(f"x0 needs a finite number for each state, not {given!r}.")
        return _Constant(tuple(x0.ravel().tolist()), x0.shape)

    def __call__(self, p: PyTree) -> np.ndarray:
        return np.reshape(self.values, self.shape)


def _require_arguments(name: str, function: Any, letters: str) -> None:
    try:
        inspect.signature(function).bind(*letters)
    except TypeError:
        raise InputError(f"{name} must be a function of ({', '.join(letters)}).") from None


def _require_adaptive(solver: Any) -> None:
    import diffrax

    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(
            "solver must be one of diffrax's that estimates its error, such as diffrax.Dopri8(), "
            f"not {solver!r}."
        )


@program()  # for its cache of traces
def _family(model: ODEModel, records: Records) -> Family:
    x, u = jnp.zeros(model._order), jnp.zeros(records.channels[1])
    return Family.of(model._reading(model.params)((x, u, jnp.zeros(()))))


@program()
def _order(model: ODEModel) -> Array:
    return jnp.atleast_1d(jnp.asarray(model.equations.x0(model.params), float))


@program(0)  # so that a fit traces the solver once
def _path(count: int, model: ODEModel, arrays: list[Array], record: Record, nodes: Any) -> Array:
    return model._solve(model.space.layout.build(arrays), record, count, nodes)


def _terms(model: ODEModel, params: PyTree, records: Records) -> readings.Terms:
    return model._map(Readings.terms, params, records)


def _loglik(model: ODEModel, params: PyTree, records: Records) -> Float[Array, ""]:
    return or_impossible(readings.loglik_of(_terms(model, params, records)))


def _states(model: ODEModel, params: PyTree, records: Records) -> list[Array]:
    return records.map(lambda record: model._path(params, record, records.count))


def _predictions(model: ODEModel, params: PyTree, records: Records) -> list[Prediction]:
    return model._map(Readings.prediction, params, records)


def _samples(model: ODEModel, params: PyTree, records: Records, key: PRNGKeyArray) -> list[Array]:
    def of_record(record: Record) -> Array:
        found = model._readings(params, record, model._path(params, record, records.count))
        return found.sample(jax.random.fold_in(key, record.index))

    return records.map(of_record)
