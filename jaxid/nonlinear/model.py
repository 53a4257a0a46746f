"""The nonlinear state-space model."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.stored import storable
from jaxid.data.measurements import Data, Numbers
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Records, as_records, extended, last_rows, with_samples
from jaxid.estimate.fitting import require_key
from jaxid.model.distributions import Distribution
from jaxid.model.dosing import has_doses
from jaxid.model.holding import HOLDS
from jaxid.model.interface import Method
from jaxid.model.params import ParameterSpace
from jaxid.nonlinear import kalman, prediction
from jaxid.nonlinear.base import (
    NonlinearBase,
    kalman_loglik,
    particle_loglik,
    particle_logliks,
    require_particles,
)
from jaxid.nonlinear.em import ParticleEM
from jaxid.nonlinear.system import Functions, Row, System


@storable
class NonlinearModel(NonlinearBase):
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
        hold: Between its rows, `jid.rk4` takes an input as held ("zero"), "linear" or "cubic".
        lag: A function of the parameters: how long doses take to arrive. It gives one number, or
            one for the doses into each state.
        bioavailability: Likewise, the share of a dose that arrives.
    """

    code: ClassVar[tuple[str, ...]] = ("functions",)

    def __init__(
        self,
        initial: Callable[..., Distribution],
        transition: Callable[..., Distribution],
        observation: Callable[..., Distribution],
        params: PyTree,
        hold: str = "zero",
        *,
        lag: Callable[[PyTree], Any] | None = None,
        bioavailability: Callable[[PyTree], Any] | None = None,
    ) -> None:
        require_choice("hold", hold, HOLDS)
        self.functions = Functions(initial, transition, observation, hold, lag, bioavailability)
        optional = [name for name in ("lag", "bioavailability") if getattr(self.functions, name)]
        for name in ("initial", "transition", "observation", *optional):
            function = getattr(self.functions, name)
            names = ["p", "x", "u", "t"] if name in ("transition", "observation") else ["p"]
            try:
                interval = {"dt": 0} if name == "transition" and self.functions.timed else {}
                inspect.signature(function).bind(*names, **interval)
            except TypeError:
                more = " For the interval, add one named dt." if name == "transition" else ""
                raise InputError(
                    f"{name} must be a function of ({', '.join(names)}).{more}"
                ) from None
        self.space = ParameterSpace(params)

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

    def loglik_by_record(
        self,
        params: PyTree,
        data: DataLike | Records,
        key: PRNGKeyArray | None = None,
        particles: int = 1000,
    ) -> Float[Array, " records"]:
        """Each record's own term of `loglik`, `(records,)`, in the order of the data."""
        if key is None:
            return super().loglik_by_record(params, data)
        records = as_records(data)
        self.check_data(records)
        count = require_particles(particles, records, stored=0)
        terms = self.evaluate(particle_logliks, params, records, require_key(key), particles=count)
        return records._in_order(terms)

    @by_record
    def simulate(
        self, params: PyTree, data: DataLike, key: PRNGKeyArray | None = None, particles: int = 1000
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, from the inputs alone.

        Without a `key`, its mean is free of noise.
        """
        return self._predicted(params, data, None, key, particles)

    @by_record
    def predict(
        self,
        params: PyTree,
        data: DataLike,
        horizon: int = 1,
        key: PRNGKeyArray | None = None,
        particles: int = 1000,
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, from measurements at least `horizon` rows earlier."""
        return self._predicted(params, data, require_count("horizon", horizon), key, particles)

    @by_record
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
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(steps, ny)`, after the data, as for `LinearModel.forecast`."""
        steps = require_count("steps", steps)
        longer = extended(data, steps, u, t, sigma, self.discrete)
        return last_rows(self.predict(params, longer, 1, key, particles), longer, steps)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` on the same times and inputs."""
        return with_samples(data, self.by_row(_sample, params, data, require_key(key)))

    def default_method(self) -> Method:
        return ParticleEM()

    def needs_key(self, records: Records) -> bool:
        return not self.traits(records).moments

    def _state_size(self, records: Records, simulation: bool) -> int | None:
        known = self.traits(records)
        return known.nx if known.normal_start and known.moments and not has_doses(records) else None

    @property
    def _is_linear_in_state(self) -> bool:
        return False

    def _expected(self, params: PyTree, records: Records, simulation: bool) -> list[Prediction]:
        return _predict(self, params, records, None, None if simulation else 1, 0)

    def _predicted(
        self, params: PyTree, data: DataLike, horizon: int | None, key: Any, particles: int
    ) -> Prediction | list[Prediction]:
        if key is not None:
            key, particles = require_key(key), require_particles(particles, as_records(data), 2)
        return self.by_row(_predict, params, data, key, horizon=horizon, particles=particles)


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
