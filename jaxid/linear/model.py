"""The linear stochastic state-space model."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.core.arrays import is_traced
from jaxid.core.data import Data, Numbers, subdivided
from jaxid.core.errors import InputError, require_choice, require_count, require_flag
from jaxid.core.evenness import require_even
from jaxid.core.fitting import require_key
from jaxid.core.information import Residuals, Sensitivity, gaussian_sensitivity
from jaxid.core.maximum_likelihood import MaximumLikelihood
from jaxid.core.model import Check, Method, Model, Prediction, or_impossible
from jaxid.core.params import ParameterSpace
from jaxid.core.records import (
    DataLike,
    Record,
    Records,
    as_list,
    as_records,
    extended,
    last_rows,
    with_samples,
)
from jaxid.core.result import Fit
from jaxid.core.small import diagonal
from jaxid.core.stored import storable
from jaxid.linear import likelihood
from jaxid.linear.assembly import Assembled, Form, assemble
from jaxid.linear.matrices import Matrices, check_covariances, conform
from jaxid.linear.prediction import predicted, random_outputs
from jaxid.linear.realisation import Realisation, TimeVarying
from jaxid.linear.root_checks import root_checks
from jaxid.linear.start import KINDS
from jaxid.linear.states import filtered, smoothed


@storable
class LinearModel(Model):
    """A linear Gaussian state-space model whose matrices are any function of the parameters.

    Without `Q` and `P0` the state is deterministic, and maximum likelihood is output error.

    Args:
        function: Maps the parameters, as plain arrays, to `Matrices`. Write it with `jax.numpy`.
        params: Starting values: any pytree of numbers, arrays and `Param`s.
        continuous: Whether the matrices describe continuous time, which is sampled exactly at
            the data's times. Otherwise they describe one step from row to row.
        initial: The state at the first row: "given" by `x0` and `P0`, "stationary" under the
            noise and bias, or "diffuse", which is wholly unknown. Or one of these for each state.
        measurement: "instantaneous", or "integrating" over the time from each row to the next.
        hold: Between rows, an input is held ("zero") or interpolated ("linear").
    """

    function: Callable[[PyTree], Matrices] = eqx.field(static=True)
    space: ParameterSpace
    form: Form = eqx.field(static=True)

    code: ClassVar[tuple[str, ...]] = ("function",)
    settings: ClassVar[tuple[str, ...]] = ("form",)

    def __init__(
        self,
        function: Callable[[PyTree], Matrices],
        params: PyTree,
        continuous: bool = True,
        initial: str | Sequence[str] = "given",
        measurement: str = "instantaneous",
        hold: str = "zero",
    ) -> None:
        if not callable(function):
            raise InputError(
                "LinearModel takes a function from the parameters to jid.Matrices first, not "
                f"{type(function).__name__}."
            )
        require_flag("continuous", continuous)
        initial = tuple(initial) if isinstance(initial, list | tuple) else initial
        for kind in initial if isinstance(initial, tuple) else [initial]:
            require_choice("initial", kind, KINDS)
        require_choice("measurement", measurement, ("instantaneous", "integrating"))
        require_choice("hold", hold, ("zero", "linear"))
        if not continuous and (measurement, hold) != ("instantaneous", "zero"):
            raise InputError("Integrating measurements and a linear hold need continuous=True.")
        self.function, self.space = function, ParameterSpace(params)
        self.form = Form(bool(continuous), initial, measurement, hold)  # type: ignore[arg-type]

    @property
    def continuous(self) -> bool:
        """Whether the matrices describe continuous time."""
        return self.form.continuous

    @property
    def discrete(self) -> bool:
        return not self.form.continuous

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

    def filter(self, params: PyTree, data: DataLike) -> Any:
        """The `States`, `(rows, n)`, given the measurements up to and including each row."""
        return self.by_row(_filter, params, data)

    def smooth(self, params: PyTree, data: DataLike) -> Any:
        """The `States`, `(rows, n)`, given all the measurements."""
        return self.by_row(_smooth, params, data)

    def simulate(self, params: PyTree, data: DataLike) -> Any:
        """The `Prediction`, `(rows, ny)`, from the inputs alone. Its mean is free of noise.

        Diffuse states start at their smoothed values.
        """
        return self.by_row(_predict, params, data, horizon=None)

    def predict(self, params: PyTree, data: DataLike, horizon: int = 1) -> Any:
        """The `Prediction`, `(rows, ny)`, from measurements at least `horizon` rows earlier."""
        return self.by_row(_predict, params, data, horizon=require_count("horizon", horizon))

    def forecast(
        self,
        params: PyTree,
        data: DataLike,
        steps: int,
        u: Numbers | None = None,
        t: Numbers | None = None,
        sigma: Numbers | None = None,
    ) -> Any:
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

    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Any:
        """Random `Data` on the same times and inputs. It is missing only where `sigma` is NaN.

        Diffuse states start at `x0`.
        """
        return with_samples(data, self.by_row(_sample, params, data, require_key(key)))

    def records(self, data: DataLike | Records) -> Records:
        records = super().records(data)
        if self.discrete and type(self) is LinearModel:  # its subclasses have no such argument
            for stack in records.stacks:
                require_even(stack.data, "A discrete-time model", gaps=True, continuous=True)
        return records

    def default_method(self) -> Method:
        return MaximumLikelihood()

    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        def residuals(free: Float[Array, " k"]) -> list[Residuals]:
            params = self.space.tree(free)
            return self.map_systems(lambda a, _: likelihood.residuals(a.system), params, records)

        return gaussian_sensitivity(residuals, free)

    def prediction_errors(
        self, params: PyTree, records: Records, horizons: tuple[int, int] | None
    ) -> list[Residuals]:
        def errors(assembled: Assembled, record: Record) -> Residuals:
            mean, cov, infinite = predicted(assembled, horizons)
            y = jnp.where(record.data.observed, record.data.y, 0)
            return Residuals(mean - y[None], cov, record.data.observed[None] & ~infinite)

        return self.map_systems(errors, params, records)

    def check(self, params: PyTree, records: Records) -> None:
        raw = self.function(params)
        for matrices in records.map(lambda r: conform(raw, *records.channels, r, records.count)):
            check_covariances(matrices)
        if "stationary" in self.form.initial:
            for H, P0 in self.map_systems(lambda a, _: (a.system.H, a.system.P0), params, records):
                if np.isfinite(H).all() and np.isnan(P0).any():
                    raise InputError(
                        "A stationary start needs a stable system, but a pole is on or beyond "
                        'the limit of stability. Change the values, or use initial="diffuse".'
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
        raw = self.function(self.params)
        # With these, more rows would make another model.
        varying = any(callable(x) for x in (raw.A, raw.B, raw.Q, raw.state_bias))
        between_rows &= raw.K is None and not varying
        return subdivided(data, between_rows * 400 // len(data), self.form.hold == "linear")

    def realisation(self, params: PyTree, ny: int, nu: int, dt: Float[Array, ""]) -> Realisation:
        """The path from `nu` inputs to `ny` outputs. Raises `TimeVarying` if it varies."""
        raw = self.function(params)
        if any(map(callable, (raw.A, raw.B, raw.C, raw.D))):
            raise TimeVarying("A model whose matrices vary with time has no poles or responses.")
        m = conform(raw, ny, nu, None)
        delay = jnp.zeros(nu) if m.delay is None else m.delay
        return Realisation(m.A, m.B, m.C, m.D, delay, None if self.continuous else dt)

    def map_systems(
        self, function: Callable[[Assembled, Record], PyTree], params: PyTree, records: Records
    ) -> list[PyTree]:
        """Apply `function` to the sampled system of every record, as `Records.map` does."""
        raw = self.function(params)

        def of_record(record: Record) -> PyTree:
            matrices = conform(raw, *records.channels, record, records.count)
            return function(assemble(matrices, record, self.form), record)

        return records.map(of_record)


def _keep_last_interval(past: Data, whole: Data) -> None:
    t, rows = np.asarray(whole.t), len(past)
    if rows > 1 and not np.isclose(t[rows] - t[rows - 1], t[rows - 1] - t[rows - 2], 1e-6, 0):
        raise InputError(
            "The last measurement integrates over an interval like the one before it, so the "
            f"first future time must be {2 * t[rows - 1] - t[rows - 2]:.15g}."
        )


def _loglik(model: LinearModel, params: PyTree, records: Records) -> Float[Array, ""]:
    matrices = model.function(params)
    terms = model.map_systems(lambda a, _: likelihood.loglik(a.system), params, records)
    noiseless = all(covariance is None for covariance in (matrices.Q, matrices.R, matrices.P0))
    if noiseless and any(stack.data.deviation is None for stack in records.stacks):
        raise InputError(
            "The model has no noise, so the data have no likelihood. Give R in the Matrices "
            "(it may be a parameter), or give the data a sigma."
        )
    total = jnp.sum(jnp.concatenate(terms))
    return or_impossible(total)


def _filter(model: LinearModel, params: PyTree, records: Records) -> list[PyTree]:
    return model.map_systems(lambda a, _: filtered(a.system).states(), params, records)


def _smooth(model: LinearModel, params: PyTree, records: Records) -> list[PyTree]:
    given = model.form.initial == "given"
    uncertain = not given or getattr(model.function(params), "P0", 0) is not None
    return model.map_systems(
        lambda a, _: smoothed(a.system, uncertain_start=uncertain), params, records
    )


def _predict(
    model: LinearModel, params: PyTree, records: Records, horizon: int | None
) -> list[PyTree]:
    def prediction(assembled: Assembled, _: Record) -> Prediction:
        mean, cov, infinite = predicted(assembled, None if horizon is None else (horizon, horizon))
        return Prediction(mean[0], jnp.where(infinite, jnp.inf, diagonal(cov))[0])

    return model.map_systems(prediction, params, records)


def _sample(model: LinearModel, params: PyTree, records: Records, key: PRNGKeyArray) -> list[Array]:
    def draw(assembled: Assembled, record: Record) -> Array:
        return random_outputs(assembled, jax.random.fold_in(key, record.index))

    return model.map_systems(draw, params, records)
