"""State-space models without structure: a subspace start, then maximum likelihood."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.measurements import Data
from jaxid.data.records import Record, Records
from jaxid.estimate.result import Fit
from jaxid.execution.program import at_once
from jaxid.linear import candidates, curvature, innovations, laguerre, steady, subspace
from jaxid.linear.assembly import Assembled
from jaxid.linear.innovations import Params, _innovations_form, log_radius, stabilised
from jaxid.linear.kalman import System
from jaxid.linear.model import LinearModel
from jaxid.linear.modes import invariants
from jaxid.linear.order import OrderSuggestion, suggest_order, suggestion
from jaxid.linear.subspace import Estimate
from jaxid.model.first_state import Openings
from jaxid.model.params import Param, ParameterSpace
from jaxid.model.precision import InputTerms
from jaxid.model.transient import is_none
from jaxid.numerics.information import Sensitivity, total
from jaxid.numerics.trees import rarely
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.objective import Minimum

# A predictor that grows by less in a row is on the unit circle, where a maximum may rightly lie.
_UNSTABLE = 1e-3

# Of the further starts: their Laguerre filters' poles, and the least horizon.
_LAGUERRE_POLES, _LAGUERRE_HORIZON = (0.5, 0.8, 0.9, 0.0, 0.65, 0.95), 8
_AGREEING = 4

# With more parameters, differentiating the filter takes most of a fit, so `curvature` stands in.
_SMALL = 50

# A larger model takes one search unasked: from the best of several subspace estimates, and with
# its first state estimated, which costs few degrees of freedom beside its own.
_MOST_PARAMETERS = 150


@storable
class StateSpace(LinearModel):
    """x⁺ = A x + B u + K e, y = C x + D u + e, with every entry free and cov(e) = L Lᵀ.

    The shapes and the starting values come from the data. The coordinates of the state are
    arbitrary, so single entries have no standard error, while poles and responses do.

    Args:
        order: The number of states. By default, what `suggest_order` gives.
        horizon: The rows of past and of future that the subspace start relates.
        continuous: Whether A and B give dx/dt, for a held input and any times. K e is then what
            the noise adds from one row to the next.
        feedthrough: Whether to estimate D. Otherwise it is 0.
        offset: Whether to estimate the outputs' level at the inputs' means, for data that
            keep their operating point. By default only a continuous model does.
        disturbance: Whether to estimate K. Without it the model is output error, which suits
            simulation rather than prediction.
        initial: The mean of each record's first state. It is "zero"; or "estimate"; or "auto",
            which estimates it if the data show a transient, or the model has over 150 parameters.
    """

    order: int | None = eqx.field(static=True)
    horizon: int | None = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)
    offset: bool = eqx.field(static=True)
    disturbance: bool = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)  # the starting values are still to be found
    initial: str = eqx.field(static=True, default="zero")
    _longer_horizons: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)

    code: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        order: int | None = None,
        horizon: int | None = None,
        *,
        continuous: bool = False,
        feedthrough: bool = False,
        offset: bool | None = None,
        disturbance: bool = True,
        initial: str = "auto",
    ) -> None:
        require_choice("initial", initial, ("auto", "zero", "estimate"))
        super().__init__(
            _innovations_form, {}, continuous, "estimate" if initial == "estimate" else "given"
        )
        self.initial = initial
        self.order = None if order is None else require_count("order", order)
        self.horizon = None if horizon is None else require_count("horizon", horizon, 2)
        self.feedthrough = bool(feedthrough)
        self.offset = bool(continuous if offset is None else offset)
        self.disturbance, self.automatic = bool(disturbance), True

    @property
    def redundancy(self) -> int:
        return (self.order or 0) ** 2

    @property
    def _has_own_start(self) -> bool:
        return False

    @property
    def _takes_bounds(self) -> bool:
        return False

    def _input_terms(self, records: Records) -> InputTerms:
        """The paths have n (nu + ny) parameters, and every output shows each input's signals."""
        ny, nu = records.channels
        each = math.ceil((self.order or 0) * (nu + ny) / max(nu * ny, 1)) + self.feedthrough
        return InputTerms((each,) * nu, self.offset)

    def _openings(self, records: Records, simulation: bool) -> Openings | None:
        if self.initial != "auto" or self.order is None:
            return None
        usual, other = (replaced(self, _estimated=jnp.array(count)) for count in (0, self.order))
        return Openings(usual, other, self.order * records.count)

    def preferred(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        if not self.disturbance:
            return free
        p = self.space.tree(free)

        def stabilise(free: Vector) -> Vector:
            stable = self.space._vector(innovations.with_stable_predictor(p))
            return jnp.where(jnp.all(jnp.isfinite(stable)), stable, free)

        predictor = innovations.in_discrete_time(p)["A"] - p["K"] @ p["C"]
        return rarely(log_radius(predictor) > _UNSTABLE, stabilise, free)

    def _concentrated_loglik(
        self, system: System, data: Data, estimated: Bool[Array, ""]
    ) -> Float[Array, ""]:
        if self._is_large and system.H.ndim == 2 and data.deviation is None:
            return steady.concentrated_loglik(system)
        return super()._concentrated_loglik(system, data, estimated)

    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        return self._spanned_sensitivity(free, records, scored=True)[0]

    def _rough_sensitivity(self, records: Records) -> Callable[[Array], Sensitivity] | None:
        """It runs from rest, not from the best first state, which spares a pass of the filter."""
        return Partial(_from_rest, self, records) if self._is_large else None

    def _spanned_sensitivity(
        self, free: Float[Array, " k"], records: Records, scored: bool, from_rest: bool = False
    ) -> tuple[Sensitivity, Float[Array, "k d"] | None]:
        """With fewer columns that span the information's, where those are known.

        Unless the rows are to be `scored`, the information may stand in for the variability.
        """
        uneven = self.continuous and any(s.data.clock.slots is not None for s in records.stacks)
        known_noise = any(s.data.deviation is not None for s in records.stacks)
        if len(free) <= _SMALL or uneven or known_noise:
            return super().sensitivity(free, records), None

        basis, dual = curvature.local_coordinates(self.space, free)
        count = self._estimated_states(records, False)
        estimated = None if is_none(count) else jnp.asarray(count) > 0

        def of_record(assembled: Assembled, record: Record) -> curvature.Curvature:
            own = {"interval": record.data.clock.intervals[0]} if self.continuous else {}

            def moved(step: Vector) -> Params:
                return self.space.tree(free + basis @ step) | own

            given = moved, jnp.zeros(len(dual)), assembled.compact, record.data
            if scored:
                return curvature.of_record(*given, estimated, from_rest)
            information = curvature.information_of_record(*given, self.initial == "estimate")
            return curvature.Curvature(information, information)

        parts = zip(*self.map_systems(of_record, self.space.tree(free), records), strict=True)
        information, variability = (dual.T @ total(list(part), keep=2) @ dual for part in parts)
        gradient = jax.grad(lambda x: -self.loglik(self.space.tree(x), records))(free)
        return Sensitivity(gradient, information, variability), dual.T

    def _summary_rows(self, fit: Fit) -> list[list[Any]] | None:
        return invariants(fit) if np.isfinite(fit.estimates).all() else None

    def shaped_for(self, records: Records) -> Self:
        shaped = self if self.space.names else self._with_order(records)
        if not shaped.automatic or shaped.horizon:
            return shaped
        # The horizon follows the true length, which the padded records of a fit no longer have.
        horizon = subspace.default_horizon(records, shaped.order or 1)
        longer = subspace.longer_horizons(records, horizon)
        return replaced(shaped, horizon=horizon, _longer_horizons=longer)

    def _with_order(self, records: Records) -> Self:
        if not (self.disturbance or records.channels[1]):
            raise InputError("Without inputs, a state-space model needs disturbance=True.")
        if self.order is None and is_traced(records):
            raise InputError("Inside jit or vmap, StateSpace needs its order. See suggest_order.")
        return self._shaped(
            self.order or max(self._suggestion(records).order, 1), *records.channels
        )

    def _suggestion(self, records: Records) -> OrderSuggestion:
        if not self.continuous:
            return suggest_order(records, self.horizon, feedthrough=self.feedthrough)
        even = at_once(subspace.on_even_times, records)[0]
        return suggestion(even, self.horizon, "auto", self.feedthrough)

    def check_data(self, records: Records) -> None:
        super().check_data(records)
        if self.automatic and self.order and self.horizon:
            subspace.check_horizon(records, self.order, self.horizon)

    def started_for(self, records: Records) -> Self:
        if not self.automatic:
            return self
        assert self.order is not None and self.horizon is not None
        if self._is_large:
            return self._at_best_subspace(records, simulation=not self.disturbance)
        (even, interval), ny = self._stepping(records), records.channels[0]
        found = subspace.windows(even, self.horizon, self.offset)
        start = subspace.estimate(found, self.order, ny, self.feedthrough)
        if not self.disturbance:
            start = start._replace(A=stabilised(start.A), R=jnp.diag(found.scale[:ny] ** 2))
        return self.starting_at(
            self._params_of(start, self._levels(records, found, 0 * start.R[0]), interval)
        )

    def _at_best_subspace(self, records: Records, simulation: bool) -> Self:
        assert self.order is not None and self.horizon is not None
        (even, interval), (ny, nu) = self._stepping(records), records.channels
        horizons = (self.horizon, *self._longer_horizons)
        found = subspace.windows(even, max(horizons), self.offset)
        ranked = candidates.ranked_states(found, horizons, self.order, ny)
        models = candidates.estimates(ranked, self.order, ny, self.feedthrough)
        if not self.disturbance:
            models = models._replace(A=lax.map(stabilised, models.A), K=0 * models.K)
        terms = candidates.Terms(self.feedthrough, self.offset)
        model, level, _ = candidates.best(models, terms, even, found, simulation and nu > 0)
        start = subspace.in_units(model, found.scale)
        return self.starting_at(
            self._params_of(start, self._levels(records, found, level), interval)
        )

    def _stepping(self, records: Records) -> tuple[Records, Float[Array, ""] | None]:
        """The records as a subspace method takes them, and a continuous model's interval."""
        return subspace.on_even_times(records) if self.continuous else (records, None)

    def _levels(
        self, records: Records, found: subspace.Windows, level: Float[Array, " ny"]
    ) -> Params:
        """The parameters that say where the channels lie, for outputs at this scaled `level`."""
        ny = len(level)
        mean, rms = found.mean[ny:], found.scale[ny:]
        if self.continuous:  # whose windows hold resampled inputs, which are smoother
            squares = records.map(lambda r: r.real[:, None] * (r.data.u - mean[None]) ** 2)
            rms = jnp.sqrt(total(squares, keep=1) / total(records.map(lambda r: r.length)))
            rms = jnp.where(rms > 0, rms, 1)
        offset = found.mean[:ny] + level * found.scale[:ny]
        return {"offset": offset, "input_rms": rms, "input_mean": mean}

    def _params_of(self, estimate: Estimate, others: Params, interval: Array | None) -> Params:
        values = others | estimate._asdict() | {"L": jnp.linalg.cholesky(estimate.R)}
        if interval is not None:
            values = innovations.in_continuous_time(values, interval)
        return {name: values[name] for name in self.params}

    def _further_starts(self, records: Records) -> Proposals:
        order, poles = self.order or 1, jnp.array(_LAGUERRE_POLES)
        horizon = max(
            min(_LAGUERRE_HORIZON, self.horizon or math.inf), subspace.least_horizon(records, order)
        )

        def start(number: Int[Array, ""], normal: Vector, best: Minimum) -> Vector:
            pole = jnp.where(number <= len(poles), poles[number - 1], jnp.tanh(1 + normal[0]))
            (even, interval), p = self._stepping(records), self.space.tree(best.x)
            found = laguerre.estimate(
                even, pole, order, int(horizon), self.offset, self.feedthrough
            )
            if not self.disturbance:
                found = found._replace(A=stabilised(found.A), R=p["L"] @ p["L"].T)
            return self.space._vector(self._params_of(found, p, interval))

        most = 1 if self._is_large else 1 + len(poles)
        return Proposals(start, most, _AGREEING, estimated=True)

    def starting_at(self, params: PyTree) -> Self:
        model = self
        if not self.space.names:
            if not (isinstance(params, dict) and {"B", "C"} <= set(params)):
                raise InputError(
                    "StateSpace takes its start from the data, or from a fit's params."
                )
            model = self._shaped(len(params["B"]), len(params["C"]), np.shape(params["B"])[1])
        return replaced(model, space=model.space.starting_at(params), automatic=False)

    def _shaped(self, n: int, ny: int, nu: int) -> Self:
        shapes = {"A": (n, n), "B": (n, nu), "C": (ny, n)}
        shapes |= {"K": (n, ny)} if self.disturbance else {}
        shapes |= {"D": (ny, nu)} if self.feedthrough else {}
        params: dict[str, PyTree] = {name: np.zeros(shape) for name, shape in shapes.items()}
        params["L"] = Param(np.eye(ny), fixed=~np.tri(ny, dtype=bool))
        params["input_rms"] = Param(np.ones(nu), fixed=True)
        if self.offset:
            params |= {"offset": np.zeros(ny), "input_mean": Param(np.zeros(nu), fixed=True)}
        if self.continuous:
            params["interval"] = Param(1.0, fixed=True)
        shaped = replaced(self, space=ParameterSpace(params), order=n)
        if shaped._is_large and self.initial == "auto":
            return replaced(shaped, initial="estimate", form=self.form._replace(initial="estimate"))
        return shaped

    @property
    def _is_large(self) -> bool:
        return len(self.space.names) > _MOST_PARAMETERS


def _from_rest(model: StateSpace, records: Records, free: Vector) -> Sensitivity:
    return model._spanned_sensitivity(free, records, scored=True, from_rest=True)[0]
