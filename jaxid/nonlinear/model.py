"""The nonlinear state-space model."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.core.arrays import is_traced
from jaxid.core.coordinates import Vector
from jaxid.core.criteria import minus_loglik
from jaxid.core.data import Numbers
from jaxid.core.errors import InputError, require_count
from jaxid.core.fitting import require_key
from jaxid.core.information import Residuals, Sensitivity, gaussian_sensitivity
from jaxid.core.limits import require_particles
from jaxid.core.model import Method, Model, or_impossible
from jaxid.core.params import ParameterSpace
from jaxid.core.prediction import Prediction
from jaxid.core.records import (
    DataLike,
    Record,
    Records,
    as_records,
    extended,
    last_rows,
    with_samples,
)
from jaxid.core.stored import storable
from jaxid.nonlinear import kalman, prediction
from jaxid.nonlinear.distributions import Distribution
from jaxid.nonlinear.filtering import Filter
from jaxid.nonlinear.system import Functions, Row, System, Traits, rows_of, traits


@storable
class NonlinearModel(Model):
    """x₁ ~ initial(p),  x⁺ ~ transition(p, x, u, t),  y ~ observation(p, x, u, t).

    Each function returns a distribution: `Normal`, `Poisson`, `StudentT`, or any object with
    `sample(key)` and `log_prob(value)`. `x` is `(nx,)`, `u` is `(nu,)` and `t` is the row's time.
    Methods use `particles` when they are given a `key`, and the extended Kalman filter otherwise.

    Args:
        initial: The state at the first row.
        transition: The state at the next row. If it has a further argument named `dt`, that is
            the time to the next row, for use with `jid.rk4`.
        observation: The row's outputs, `(ny,)`.
        params: Starting values: any pytree of numbers, arrays, `Param`s and Equinox modules.
    """

    functions: Functions = eqx.field(static=True)
    space: ParameterSpace

    code: ClassVar[tuple[str, ...]] = ("functions",)

    def __init__(
        self,
        initial: Callable[..., Distribution],
        transition: Callable[..., Distribution],
        observation: Callable[..., Distribution],
        params: PyTree,
    ) -> None:
        self.functions = Functions(initial, transition, observation)
        for name, function in self.functions._asdict().items():
            names = ["p"] if name == "initial" else ["p", "x", "u", "t"]
            try:
                interval = {"dt": 0} if name == "transition" and self.functions.timed else {}
                inspect.signature(function).bind(*names, **interval)
            except TypeError:
                raise InputError(f"{name} must be a function of ({', '.join(names)}).") from None
        self.space = ParameterSpace(params)

    @property
    def discrete(self) -> bool:
        return not self.functions.timed

    def loglik(
        self,
        params: PyTree,
        data: DataLike | Records,
        key: PRNGKeyArray | None = None,
        particles: int = 1000,
    ) -> Float[Array, ""]:
        """The log-likelihood. Without a `key`, all three distributions must be normal."""
        records = as_records(data)
        if key is None:
            return self.evaluate(kalman_loglik, params, records, how=kalman.extended)
        self.check_data(records)
        count = require_particles(particles, records, stored=0)
        return self.evaluate(particle_loglik, params, records, require_key(key), particles=count)

    def simulate(
        self, params: PyTree, data: DataLike, key: PRNGKeyArray | None = None, particles: int = 1000
    ) -> Any:
        """The `Prediction`, `(rows, ny)`, from the inputs alone.

        Without a `key`, its mean is free of noise.
        """
        return self._predicted(params, data, None, key, particles)

    def predict(
        self,
        params: PyTree,
        data: DataLike,
        horizon: int = 1,
        key: PRNGKeyArray | None = None,
        particles: int = 1000,
    ) -> Any:
        """The `Prediction`, `(rows, ny)`, from measurements at least `horizon` rows earlier."""
        return self._predicted(params, data, require_count("horizon", horizon), key, particles)

    def forecast(
        self,
        params: PyTree,
        data: DataLike,
        steps: int,
        u: Numbers | None = None,
        t: Numbers | None = None,
        sigma: Numbers | None = None,
        key: PRNGKeyArray | None = None,
        particles: int = 1000,
    ) -> Any:
        """The `Prediction`, `(steps, ny)`, after the data, as for `LinearModel.forecast`."""
        steps = require_count("steps", steps)
        longer = extended(data, steps, u, t, sigma, self.discrete)
        return last_rows(self.predict(params, longer, 1, key, particles), longer, steps)

    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Any:
        """Random `Data` on the same times and inputs."""
        return with_samples(data, self.by_row(_sample, params, data, require_key(key)))

    def default_method(self) -> Method:
        from jaxid.nonlinear.em import ParticleEM

        return ParticleEM()

    def sensitivity(self, free: Vector, records: Records) -> Sensitivity:
        return gaussian_sensitivity(
            lambda x: innovations(self, self.space.tree(x), records, kalman.extended), free
        )

    def check_data(self, records: Records) -> None:
        super().check_data(records)
        known = self.traits(records)
        for stack in () if is_traced(records) else records.stacks:
            y = np.asarray(stack.data.y)
            for place in np.argwhere((y < 0) | (y % 1 > 0))[: int(known.counts)]:
                raise InputError(
                    f"A Poisson count is whole and at least 0, but row {place[-2]} (from 0) has "
                    f"{y[tuple(place)]:g}."
                )
            observed = ~np.isnan(y)
            if not known.omits_channels and np.any(observed.any(axis=-1) != observed.all(axis=-1)):
                raise InputError(
                    "Some rows miss only some outputs, which one joint log_prob cannot leave out. "
                    "Return a log_prob for each output, or mark the whole rows as missing."
                )

    def needs_key(self, records: Records) -> bool:
        return not self.traits(records).moments

    def _state_size(self, records: Records, simulation: bool) -> int | None:
        known = self.traits(records)
        return known.nx if known.normal_start and known.moments else None

    @property
    def _is_linear_in_state(self) -> bool:
        return False

    def _expected(self, params: PyTree, records: Records, simulation: bool) -> list[Prediction]:
        return _predict(self, params, records, None, None if simulation else 1, 0)

    def traits(self, records: Records) -> Traits:
        """What the functions are like. Raises `InputError` if they do not suit the data."""
        return _traits.eval_shape(self, records)[0]

    def system_at(self, free: Vector) -> System:
        """The three functions at these free parameters, `(k,)`."""
        return System(self.functions, self.space.tree(free))

    def map_systems(
        self,
        function: Callable[[System, Row, Any], PyTree],
        params: PyTree,
        records: Records,
        key: PRNGKeyArray | None = None,
    ) -> list[PyTree]:
        """`function(system, rows, a key of the record's own)`, arranged as by `Records.map`."""

        def of_record(record: Record) -> PyTree:
            system, rows = System(self.functions, params, record.data._state), rows_of(record)
            own = None if key is None else jax.random.fold_in(key, record.index)
            traits(system, rows)
            return function(system, rows, own)

        return records.map(of_record)

    def _predicted(
        self, params: PyTree, data: DataLike, horizon: int | None, key: Any, particles: int
    ) -> Any:
        if key is not None:
            key, particles = require_key(key), require_particles(particles, as_records(data), 2)
        return self.by_row(_predict, params, data, key, horizon=horizon, particles=particles)


@jax.jit  # for its cache of traces
def _traits(model: NonlinearModel, records: Records) -> list[Traits]:
    return model.map_systems(lambda system, rows, _: traits(system, rows), model.params, records)


def innovations(
    model: NonlinearModel, params: PyTree, records: Records, how: kalman.Approximation
) -> list[Residuals]:
    def of_record(system: System, rows: Row, _: None) -> Residuals:
        if not traits(system, rows).gaussian:
            raise InputError(
                "A Kalman filter's likelihood needs three Normal distributions. Use particles: "
                "pass key=jax.random.key(0), and fit with jid.ParticleEM."
            )
        return kalman.sweep(system, rows, how)[1]

    return model.map_systems(of_record, params, records)


def kalman_loglik(
    model: NonlinearModel, params: PyTree, records: Records, how: kalman.Approximation
) -> Float[Array, ""]:
    total = -minus_loglik(innovations(model, params, records, how))
    return or_impossible(total)


def particle_loglik(
    model: NonlinearModel, params: PyTree, records: Records, key: PRNGKeyArray, particles: int
) -> Float[Array, ""]:
    def of_record(system: System, rows: Row, key: PRNGKeyArray) -> Array:
        return jnp.sum(Filter(particles).run(system, rows, key, lambda step: step.loglik))

    return jnp.sum(jnp.concatenate(model.map_systems(of_record, params, records, key)))


def _predict(
    model: NonlinearModel,
    params: PyTree,
    records: Records,
    key: PRNGKeyArray | None,
    horizon: int | None,
    particles: int,
) -> list[PyTree]:
    def of_record(system: System, rows: Row, key: PRNGKeyArray | None) -> PyTree:
        if key is None:
            return prediction.by_kalman(system, rows, horizon)
        return prediction.by_particles(system, rows, horizon, key, particles)

    return model.map_systems(of_record, params, records, key)


def _sample(model: NonlinearModel, params: PyTree, records: Records, key: PRNGKeyArray) -> list:
    return model.map_systems(prediction.random_outputs, params, records, key)


def require_nonlinear(model: Model, user: str) -> NonlinearModel:
    if not isinstance(model, NonlinearModel):
        raise InputError(f"{user} needs a jid.NonlinearModel, not {type(model).__name__}.")
    return model
