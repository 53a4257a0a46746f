"""The system that a linear model gives each record, and the state in which that begins."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.records import Record, Records
from jaxid.execution.program import program
from jaxid.execution.sockets import Plug
from jaxid.linear import likelihood, split_function
from jaxid.linear.assembly import Assembled, Form, assemble
from jaxid.linear.kalman import System
from jaxid.linear.matrices import Matrices, conform
from jaxid.linear.readings import readings_of, require_known_path
from jaxid.model.distributions import Distribution, LogNormal, noise_size
from jaxid.model.dosing import has_censored, has_doses
from jaxid.model.first_state import Openings
from jaxid.model.interface import Model
from jaxid.model.params import ParameterSpace
from jaxid.model.readings import Family, Readings, checked
from jaxid.model.transient import Count
from jaxid.numerics.information import Residuals
from jaxid.numerics.small import diagonal


class LinearBase(Model):
    """The fields of a `LinearModel`, which describes them."""

    function: Callable[[PyTree], Matrices] = eqx.field(static=True)
    space: ParameterSpace
    form: Form = eqx.field(static=True)
    # A fit's choices: so many states a record are estimated, and the first input held before it.
    _estimated: Int[Array, ""] | None = eqx.field(default=None, kw_only=True)
    _held: Bool[Array, ""] | None = eqx.field(default=None, kw_only=True)
    error: Callable[..., Distribution] | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def continuous(self) -> bool:
        """Whether the matrices describe continuous time."""
        return self.form.continuous

    @property
    def discrete(self) -> bool:
        return not self.form.continuous

    @property
    def _takes_doses(self) -> bool:
        return self.form.continuous and self.form.measurement == "instantaneous"

    def _is_by_readings(self, records: Records) -> bool:
        """Whether the measurements need more than a Kalman filter can do."""
        return self.error is not None or has_censored(records)

    def _needs_no_filter(self, params: PyTree) -> bool:
        """Whether the state follows a known path, with one variance for the measurements."""
        raw, initial = self.function(params), self.form.initial
        certain = all(noise is None for noise in (raw.Q, raw.K, raw.S, raw.P0))
        known = certain and "diffuse" not in initial and initial != "estimate"
        return known and raw.R is not None and not callable(raw.R) and jnp.asarray(raw.R).size == 1

    def _map_readings(
        self, function: Callable[[Readings], Any], params: PyTree, records: Records
    ) -> list[Any]:
        """Apply `function` to every record's measurements around its noise-free outputs."""
        raw, error = self.function(params), self.error and partial(self.error, params)
        require_known_path(raw, self.form, error is not None)
        return self.map_systems(
            lambda a, r: function(readings_of(a, r.data, error)), params, records
        )

    def _is_log_normal(self, records: Records) -> bool:
        return self.error is not None and family.eval_shape(self, records).kind is LogNormal

    def _unplugged(self) -> tuple[Self, Plug] | None:
        split = split_function.split(self.function, self.space.layout)
        return split and (replaced(self, function=split[0]), split[1])

    def _plugged_like(self, whole: Any) -> Self:
        unplugged = isinstance(self.function, split_function.StandIn)
        return replaced(self, function=whole.function) if unplugged else self

    def map_systems(
        self, function: Callable[[Assembled, Record], PyTree], params: PyTree, records: Records
    ) -> list[PyTree]:
        """Apply `function` to the sampled system of every record, as `Records.map` does."""
        raw = self.function(params)

        def of_record(record: Record) -> PyTree:
            matrices = conform(raw, *records.channels, record, records.count)
            data, delayed = record.data, matrices.delay is not None
            needed = delayed or "steady" in self.form.initial or data.doses is not None
            before = self._input_before(data) if needed else None
            if delayed and data._state is not None and data.input_before is None:
                before = data._state[len(data._state) - data.u.shape[1] :] + (
                    0 if before is None else before
                )
            return function(assemble(matrices, record, self.form, before), record)

        return records.map(of_record)

    def _input_before(self, data: Data) -> Float[Array, " nu"] | None:
        """What the data say that it was, or else what this model assumes. None stands for 0."""
        if data.input_before is not None:
            return data.input_before
        assumed = None if self._held is None else self._held * data.u[0]
        if "steady" in self.form.initial or self.form.initial == "estimate":
            assumed = data.u[0]
        if data._preceding is None:
            return assumed
        unknown = jnp.isnan(data._preceding)
        return jnp.where(unknown, 0 if assumed is None else assumed, data._preceding)

    def noise_variances(self, params: PyTree, records: Records) -> PyTree:
        if self.error is not None:
            return noise_size(self.error(params, jnp.ones(records.channels[0])))
        raw = self.function(params)

        def variances(record: Record) -> list[Array]:
            started = record._replace(data=replaced(record.data, _state=jnp.zeros(0)))
            m = conform(raw, *records.channels, started, records.count)
            given = (x for x in (m.Q, m.R) if x is not None)
            return [diagonal(x[(0,) * (x.ndim - 2)]) for x in given]

        return jax.tree.map(lambda stacked: stacked[0], records.map(variances)[0])

    @property
    def _is_output_error(self) -> bool:
        raw = self.function(self.params)
        return raw.Q is None and raw.K is None

    def _innovations(self, params: PyTree, records: Records) -> list[Residuals]:
        if self._is_by_readings(records):
            moments = self.error is None or family.eval_shape(self, records).moments
            return self._map_readings(Readings.residuals, params, records) if moments else []
        return self.map_systems(lambda a, _: likelihood.residuals(a.compact), params, records)

    def _concentrated_loglik(
        self, system: System, data: Data, estimated: Bool[Array, ""]
    ) -> Float[Array, ""]:
        """Of one record, at its best first state if that is `estimated`."""
        return likelihood.concentrated_loglik(system, estimated)

    def _state_size(self, records: Records, simulation: bool) -> int | None:
        """The states, and then what any delayed inputs held before the record.

        A subject's first state is part of the regimen, and nothing to adjust.
        """
        if self._is_by_readings(records) or (
            has_doses(records) and self.form.initial != "estimate"
        ):
            return None
        size = dimensions.eval_shape(self, records)
        return size.order + size.delayed

    def _estimated_states(self, records: Records, simulation: bool) -> Count:
        if self.form.initial == "estimate":
            return dimensions.eval_shape(self, records).order
        return 0 if self._estimated is None else self._estimated

    @property
    def _start_is_estimated(self) -> bool:
        return self.form.initial == "estimate" or bool(self._estimated)

    def _openings(self, records: Records, simulation: bool) -> Openings | None:
        initial = self.form.initial
        if self._is_by_readings(records) or has_doses(records):
            return None
        if initial == "estimate" or ("steady" in initial and "diffuse" in initial):
            return None
        order, delayed = astuple(dimensions.eval_shape(self, records))
        if "steady" in initial:
            usual, other = (replaced(self, _estimated=jnp.array(count)) for count in (0, order))
            return Openings(usual, other, order * records.count)
        if not delayed:
            return None
        usual, other = (replaced(self, _held=jnp.array(held)) for held in (False, True))
        differ = records.map(lambda r: usual._input_before(r.data) != other._input_before(r.data))
        return Openings(usual, other, 0, jnp.any(jnp.concatenate(differ)))

    def _opening_warning(self) -> str:
        if self._held:
            return (
                "The data show that the first input had held before the record, so this fit takes "
                'it so, and not as a step from 0. Give the data input_before="first", or the '
                "values that held."
            )
        if "steady" in self.form.initial and self._estimated:
            return (
                "The data do not start in equilibrium, so this fit estimates the initial state. "
                'Give the model initial="estimate"; or, if the input steps at the first row, give '
                "the data their input_before."
            )
        return ""


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Dimensions:
    order: int
    delayed: int  # inputs


@program()
def family(model: LinearBase, records: Records) -> Family:
    assert model.error is not None
    return Family.of(checked("error", model.error(model.params, jnp.ones(records.channels[0]))))


@program()  # for its cache of traces
def dimensions(model: LinearBase, records: Records) -> _Dimensions:
    raw, sizes = model.function(model.params), []

    def measure(record: Record) -> None:
        # With a state of its own, a record need not be one that the model has a start for.
        started = record._replace(data=replaced(record.data, _state=jnp.zeros(0)))
        m = conform(raw, *records.channels, started, records.count)
        sizes.append(_Dimensions(m.C.shape[-1], 0 if m.delay is None else len(m.delay)))

    records.map(measure)
    return sizes[0]
