"""The linear stochastic state-space model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count, require_flag
from jaxid.base.stored import storable
from jaxid.data.evenness import require_even
from jaxid.data.grids import subdivided
from jaxid.data.measurements import Data, Numbers
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import (
    DataLike,
    Record,
    Records,
    as_list,
    as_records,
    extended,
    last_rows,
    with_samples,
)
from jaxid.estimate.fitting import require_key
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.linear import likelihood
from jaxid.linear.assembly import Assembled, Form
from jaxid.linear.base import LinearBase, dimensions, family
from jaxid.linear.kalman import System
from jaxid.linear.matrices import Matrices, check_covariances, conform
from jaxid.linear.prediction import predicted, random_outputs
from jaxid.linear.readings import readings_of
from jaxid.linear.realisation import Realisation, TimeVarying
from jaxid.linear.root_checks import root_checks
from jaxid.linear.start import KINDS
from jaxid.linear.states import States, filtered, smoothed
from jaxid.model.description import Check
from jaxid.model.distributions import Distribution
from jaxid.model.dosing import has_doses, require_states
from jaxid.model.first_state import innovation_sensitivity
from jaxid.model.interface import Method
from jaxid.model.params import ParameterSpace
from jaxid.model.readings import Readings, sensitivity_at
from jaxid.model.transient import is_none
from jaxid.numerics.information import Residuals, Sensitivity, or_impossible
from jaxid.numerics.kernel import forward_only
from jaxid.numerics.small import diagonal
from jaxid.numerics.tolerances import SAME_SPACING

_DRAWN_ROWS = 400  # enough for a curve to look smooth


@storable
class LinearModel(LinearBase):
    """A linear Gaussian state-space model whose matrices are any function of the parameters.

    Without `Q` and `P0` the state is deterministic, and maximum likelihood is output error.

    Args:
        function: Maps the parameters, as plain arrays, to `Matrices`. Write it with `jax.numpy`.
        params: Starting values: any pytree of numbers, arrays and `Param`s.
        continuous: Whether the matrices describe continuous time, which is sampled exactly at
            the data's times. Otherwise they describe one step from row to row.
        initial: The state at the first row: "given" by `x0` and `P0`, "stationary" under the
            noise and bias, "steady" under those and the input before the record, or "diffuse",
            which is wholly unknown. Or one of these for each state. Or "estimate", which finds
            each record's own.
        measurement: "instantaneous", or "integrating" over the time from each row to the next.
        hold: Between rows, an input is held ("zero") or interpolated ("linear").
        error: In place of `R`, for a model without process noise: a function of the parameters and
            a row's noise-free outputs, `(ny,)`, that gives the measurements' distribution.
    """

    code: ClassVar[tuple[str, ...]] = ("function", "error")
    settings: ClassVar[tuple[str, ...]] = ("form",)

    def __init__(
        self,
        function: Callable[[PyTree], Matrices],
        params: PyTree,
        continuous: bool = True,
        initial: str | Sequence[str] = "given",
        measurement: str = "instantaneous",
        hold: str = "zero",
        *,
        error: Callable[[PyTree, Array], Distribution] | None = None,
    ) -> None:
        if not (error is None or callable(error)):
            raise InputError(
                "error is a function such as lambda p, y: jid.LogNormal(y, p['variance']), not "
                f"{error!r}."
            )
        if not callable(function):
            raise InputError(
                "LinearModel takes a function from the parameters to jid.Matrices first, not "
                f"{type(function).__name__}."
            )
        require_flag("continuous", continuous)
        initial = tuple(initial) if isinstance(initial, list | tuple) else initial
        if isinstance(initial, tuple):
            for kind in initial:
                require_choice("initial", kind, KINDS)
        else:
            require_choice("initial", initial, (*KINDS, "estimate"))
        require_choice("measurement", measurement, ("instantaneous", "integrating"))
        require_choice("hold", hold, ("zero", "linear"))
        if not continuous and (measurement, hold) != ("instantaneous", "zero"):
            raise InputError("Integrating measurements and a linear hold need continuous=True.")
        self.function, self.space, self.error = function, ParameterSpace(params), error
        self.form = Form(bool(continuous), initial, measurement, hold)  # type: ignore[arg-type]

    @property
    def diffuse_states(self) -> int:
        if self.form.initial != "diffuse":
            return self.form.initial.count("diffuse")
        raw = self.function(self.params)
        square = raw.Q if raw.A is None else raw.A
        return (*np.shape(square(0.0) if callable(square) else square), 1)[0]

    @property
    def infinite_variance(self) -> bool:
        return "diffuse" in self.form.initial

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood of the innovations, with every constant; −inf where there is none."""
        return self.evaluate(_loglik, params, as_records(data))

    def _record_logliks(self, params: PyTree, records: Records) -> Float[Array, " records"]:
        return or_impossible(records._in_order(_logliks(self, params, records)))

    @by_record
    def filter(self, params: PyTree, data: DataLike) -> States | list[States]:
        """The `States`, `(rows, n)`, given the measurements up to and including each row."""
        return self.by_row(_filter, params, data)

    @by_record
    def smooth(self, params: PyTree, data: DataLike) -> States | list[States]:
        """The `States`, `(rows, n)`, given all the measurements."""
        return self.by_row(_smooth, params, data)

    @by_record
    def simulate(self, params: PyTree, data: DataLike) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, from the inputs alone. Its mean is free of noise.

        Diffuse states start at their smoothed values.
        """
        return self.by_row(_predict, params, data, horizon=None)

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, horizon: int = 1
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, from measurements at least `horizon` rows earlier."""
        return self.by_row(_predict, params, data, horizon=require_count("horizon", horizon))

    @by_record
    def forecast(
        self,
        params: PyTree,
        data: DataLike,
        steps: int,
        u: Numbers | None = None,
        t: Numbers | None = None,
        sigma: Numbers | None = None,
    ) -> Prediction | list[Prediction]:
        """The `Prediction` of `steps` rows after the data, `(steps, ny)`.

        Args:
            params: The parameter values.
            data: The past. For a list of records, `u`, `t` and `sigma` are lists too.
            steps: The number of future rows.
            u: Their inputs, `(steps, nu)`, if the data have inputs.
            t: Their times, `(steps,)`. By default the last interval repeats.
            sigma: Known standard deviations of their measurements, to add to `R`.
        """
        steps = require_count("steps", steps)
        longer = extended(data, steps, u, t, sigma, self.discrete)
        if self.form.measurement == "integrating" and not is_traced((data, longer)):
            for past, whole in zip(as_list(data), as_list(longer), strict=True):
                _keep_last_interval(past, whole)
        return last_rows(self.predict(params, longer), longer, steps)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` on the same times and inputs. It is missing only where `sigma` is NaN.

        Diffuse states start at `x0`.
        """
        return with_samples(data, self.by_row(_sample, params, data, require_key(key)))

    def records(self, data: DataLike | Records) -> Records:
        records = super().records(data)
        if self.discrete and type(self) is LinearModel:  # its subclasses have no such argument
            for stack in records.stacks:
                require_even(stack.data, "A discrete-time model", gaps=True, continuous=True)
        if has_doses(records):
            require_states(records, dimensions.eval_shape(self, records).order)
        return records

    def check_data(self, records: Records) -> None:
        super().check_data(records)
        if self.error is not None:
            family.eval_shape(self, records).check(records)

    @property
    def _takes_censored(self) -> bool:
        return type(self).loglik is LinearModel.loglik and bool(self.code)

    def default_method(self) -> Method:
        return MaximumLikelihood()

    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        if self._is_by_readings(records):
            return sensitivity_at(
                lambda x: self._map_readings(Readings.terms, self.space.tree(x), records), free
            )
        return innovation_sensitivity(self, free, records)

    def _expected(self, params: PyTree, records: Records, simulation: bool) -> list[Prediction]:
        return _predict(self, params, records, None if simulation else 1)

    def prediction_errors(
        self, params: PyTree, records: Records, horizons: tuple[int, int] | None
    ) -> list[Residuals]:
        if self._is_by_readings(records):
            raise InputError("An error model or censored values need jid.MaximumLikelihood.")

        def errors(assembled: Assembled, record: Record) -> Residuals:
            mean, cov, infinite = predicted(assembled, horizons, tuned=True)
            y = jnp.where(record.data.observed, record.data.y, 0)
            return Residuals(mean - y[None], cov, record.data.observed[None] & ~infinite)

        return self.map_systems(errors, params, records)

    def check(self, params: PyTree, records: Records) -> None:
        raw = self.function(params)
        for matrices in records.map(lambda r: conform(raw, *records.channels, r, records.count)):
            check_covariances(matrices)
        if kind := next((k for k in ("stationary", "steady") if k in self.form.initial), None):
            for H, P0 in self.map_systems(lambda a, _: (a.system.H, a.system.P0), params, records):
                if np.isfinite(H).all() and np.isnan(P0).any():
                    raise InputError(
                        f"A {kind} start needs a stable system, but a pole is on or beyond the "
                        'limit of stability. Change the values, or use initial="diffuse" or '
                        '"estimate".'
                    )

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        try:
            return root_checks(fit)
        except TimeVarying:
            return []

    def drawing_grid(self, data: Data) -> Data:
        if self.infinite_variance:
            return data
        between_rows = self.continuous and self.form.measurement == "instantaneous"
        between_rows = between_rows and _holds_between_rows(self)
        parts = _DRAWN_ROWS // len(data) if between_rows else 0
        return subdivided(data, parts, self.form.hold == "linear")

    def realisation(self, params: PyTree, ny: int, nu: int, dt: Float[Array, ""]) -> Realisation:
        """The path from `nu` inputs to `ny` outputs. Raises `TimeVarying` if it varies."""
        raw = self.function(params)
        if any(map(callable, (raw.A, raw.B, raw.C, raw.D))):
            raise TimeVarying("A model whose matrices vary with time has no poles or responses.")
        m = conform(raw, ny, nu, None)
        delay = jnp.zeros(nu) if m.delay is None else m.delay
        return Realisation(m.A, m.B, m.C, m.D, delay, None if self.continuous else dt)


def _holds_between_rows(model: LinearModel) -> bool:
    """With a gain, or with matrices that vary, more rows would make another model."""
    arrays = model.space.layout.split(model.space.start)
    seen: list[Matrices] = []
    jax.eval_shape(lambda p: seen.append(model.function(model.space.layout.build(p))), arrays)
    (raw,) = seen
    return raw.K is None and not any(map(callable, (raw.A, raw.B, raw.Q, raw.state_bias)))


def _known_start(assembled: Assembled, record: Record) -> Assembled:
    """A run from an estimated state starts there, and not somewhere around it."""
    if record.data._state is None:
        return assembled
    return assembled._replace(compact=assembled.compact._replace(P0=0 * assembled.compact.P0))


def _keep_last_interval(past: Data, whole: Data) -> None:
    t, rows = np.asarray(whole.t), len(past)
    if rows > 1 and not np.isclose(
        t[rows] - t[rows - 1], t[rows - 1] - t[rows - 2], SAME_SPACING, 0
    ):
        raise InputError(
            "The last measurement integrates over an interval like the one before it, so the "
            f"first future time must be {2 * t[rows - 1] - t[rows - 2]:.15g}."
        )


def _loglik(model: LinearModel, params: PyTree, records: Records) -> Float[Array, ""]:
    return or_impossible(jnp.sum(jnp.concatenate(_logliks(model, params, records))))


def _logliks(
    model: LinearModel, params: PyTree, records: Records
) -> list[Float[Array, " members"]]:
    if model._is_by_readings(records) or (forward_only.value and model._needs_no_filter(params)):
        return model._map_readings(lambda found: -jnp.sum(found.terms()[0]), params, records)
    matrices = model.function(params)
    states = model._estimated_states(records, False)

    def of_record(assembled: Assembled, record: Record) -> Float[Array, ""]:
        if is_none(states):
            return likelihood.loglik(assembled.compact)
        return model._concentrated_loglik(assembled.compact, record.data, jnp.asarray(states > 0))

    terms = model.map_systems(of_record, params, records)
    noiseless = all(covariance is None for covariance in (matrices.Q, matrices.R, matrices.P0))
    if noiseless and any(stack.data.deviation is None for stack in records.stacks):
        raise InputError(
            "The model has no noise, so the data have no likelihood. Give R in the Matrices "
            "(it may be a parameter), or give the data a sigma."
        )
    return terms


def _for_states(model: LinearModel, assembled: Assembled) -> System:
    """With an error model the path is known, and no measurement changes it."""
    system = assembled.system
    return system if model.error is None else system._replace(observed=system.observed & False)


def _filter(model: LinearModel, params: PyTree, records: Records) -> list[PyTree]:
    return model.map_systems(lambda a, _: filtered(_for_states(model, a)).states(), params, records)


def _smooth(model: LinearModel, params: PyTree, records: Records) -> list[PyTree]:
    given = model.form.initial == "given"
    uncertain = not given or getattr(model.function(params), "P0", 0) is not None
    return model.map_systems(
        lambda a, _: smoothed(_for_states(model, a), uncertain_start=uncertain), params, records
    )


def _predict(
    model: LinearModel, params: PyTree, records: Records, horizon: int | None
) -> list[PyTree]:
    if model._is_by_readings(records):
        return model._map_readings(Readings.prediction, params, records)

    def prediction(assembled: Assembled, record: Record) -> Prediction:
        assembled = _known_start(assembled, record) if horizon is None else assembled
        mean, cov, infinite = predicted(assembled, None if horizon is None else (horizon, horizon))
        return Prediction(mean[0], jnp.where(infinite, jnp.inf, diagonal(cov))[0])

    return model.map_systems(prediction, params, records)


def _sample(model: LinearModel, params: PyTree, records: Records, key: PRNGKeyArray) -> list[Array]:
    def draw(assembled: Assembled, record: Record) -> Array:
        if model.error is not None:
            found = readings_of(assembled, record.data, partial(model.error, params))
            return found.sample(jax.random.fold_in(key, record.index))
        return random_outputs(
            _known_start(assembled, record), jax.random.fold_in(key, record.index)
        )

    return model.map_systems(draw, params, records)
