"""Multiple shooting, after Bock (1981), with a penalty on the gaps that tightens in stages."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid.base.errors import InputError, require_count
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Record, Records
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import unwrapped
from jaxid.model import readings
from jaxid.model.interface import Model
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics import small
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.trees import choose
from jaxid.ode.model import SEARCH_TOLERANCE, ODEModel
from jaxid.optimise.coordinates import Bounds, Vector
from jaxid.optimise.objective import Minimum, Objective

# At each stage, the gap at a join that costs as much as one standard error, over the state's size.
_WIDTHS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)

# One simulation takes over unless its loss is this much higher for each observation.
_ASTRAY = 1.0


@storable
@dataclass(frozen=True)
class MultipleShooting(MaximumLikelihood):
    """Maximum likelihood for an `ODEModel` that oscillates or is unstable, from a poor start.

    Each record is cut into `segments`, which start from states of their own and are drawn
    together. A segment should be shorter than half a period, and have more values than states.
    The other arguments are those of `MaximumLikelihood`, without further starts.
    """

    tolerance: float = SEARCH_TOLERANCE
    segments: int = field(default=10, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "segments", require_count("segments", self.segments, 2))
        if (self.starts or 1) > 1 or self.covariance != "information":
            raise InputError('MultipleShooting takes one start, and covariance="information".')

    def check_data(self, model: Model, records: Records) -> None:
        if not isinstance(unwrapped(model), ODEModel):
            raise InputError(f"MultipleShooting needs a jid.ODEModel, not {type(model).__name__}.")
        if (rows := records.lengths.min()) < 2 * self.segments:
            raise InputError(f"{rows} rows are too few for {self.segments} segments. Use fewer.")

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        model = unwrapped(model)
        assert isinstance(model, ODEModel)
        bounds, whole = start_and_bounds(model)[1], self.objective(model, records)
        joined = self._joined(_Segments(model, records, self.segments))
        near = whole.loss(joined.x) < joined.value + _ASTRAY * whole.n_obs
        search = partial(self._minimise_from, whole, bounds, joined.x, None)
        single = lax.cond(near, search, lambda: joined)
        return self.assessed(
            model, records, choose(single.status == Status.CONVERGED, single, joined)
        )

    def _output_errors(self, model: Model, free: Vector, records: Records) -> None:
        """One simulation of an unstable system says nothing of its errors."""

    def _joined(self, segments: "_Segments") -> Minimum:
        own, bounds = start_and_bounds(segments.model)
        start = segments.start(own)
        free = jnp.full(len(start) - len(own), jnp.inf)
        bounds = Bounds(jnp.append(bounds.lower, -free), jnp.append(bounds.upper, free))

        @jax.jit
        def tightened(point: Vector, width: Array) -> Minimum:
            widths = width * segments.sizes(point)
            loss, sensitivity = (
                Partial(segments.loss, widths),
                Partial(segments.sensitivity, widths),
            )
            objective = Objective(loss, sensitivity, segments.records.n_obs)
            return self._minimise_from(objective, bounds, point, None)

        def stage(last: Minimum, width: Array) -> tuple[Minimum, None]:
            return tightened(last.x, width), None

        widths = jnp.array(_WIDTHS)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(tightened, start, widths[0]))
        end = lax.scan(stage, blank._replace(x=start), widths)[0]
        apart = ~(segments.terms(widths[-1] * segments.sizes(end.x), end.x)[1] < 1)
        status = jnp.where(
            apart & (end.status == Status.CONVERGED), Status.STALLED.value, end.status
        )
        return end._replace(
            x=end.x[: len(own)], local=_marginal(end.local, len(own)), status=status
        )


class _Segments(NamedTuple):
    """A point holds the free parameters, and then the state at each join of each record."""

    model: ODEModel
    records: Records
    count: int  # type: ignore[assignment]

    def start(self, own: Vector) -> Vector:
        return ravel_pytree((own, self._first_states(own)))[0]

    def _first_states(self, own: Vector) -> list[Float[Array, "records joins n"]]:
        def of_record(record: Record) -> Array:
            x0 = self.model._start(self.model.space.tree(own), record, self.records.count)
            return jnp.tile(x0, (self.count - 1, 1))

        return self.records.map(of_record)

    def _run(self, point: Vector) -> list[tuple[tuple[Array, Array], Array, Array]]:
        """For each stack: the rows' terms, the gaps at the joins, and the path."""
        model, own = self.model, start_and_bounds(self.model)[0]
        free, nodes = ravel_pytree((own, self._first_states(own)))[1](point)
        params = model.space.tree(free)

        def of_record(record: Record, states: Array) -> tuple[tuple[Array, Array], Array, Array]:
            rows = jnp.arange(1, self.count) * (record.length - 1) // self.count
            path = model._path(params, record, self.records.count, (states, rows))
            return model._readings(params, record, path).terms(), path[rows] - states, path

        return [
            jax.vmap(of_record, (0 if len(members) > 1 else None, 0))(stack, states)
            for stack, members, states in zip(
                self.records.stacks, self.records.members, nodes, strict=True
            )
        ]

    def sizes(self, point: Vector) -> Float[Array, " n"]:
        paths = jnp.concatenate([path.reshape(-1, path.shape[-1]) for *_, path in self._run(point)])
        sizes = jnp.sqrt(jnp.nanmean(paths**2, axis=0))
        return jnp.where(sizes > 0, sizes, 1)

    def terms(self, widths: Array, point: Vector) -> tuple[readings.Terms, Float[Array, ""]]:
        """With the gaps as further measurements of 0; and the penalty alone."""
        found = self._run(point)
        gaps = [gap / widths[None, None] for _, gap, _ in found]
        terms = [*(own for own, *_ in found), *((gap**2 / 2, gap) for gap in gaps)]
        return terms, -readings.loglik_of(terms[len(found) :])

    def loss(self, widths: Array, point: Vector) -> Float[Array, ""]:
        return -readings.loglik_of(self.terms(widths, point)[0])

    def sensitivity(self, widths: Array, point: Vector) -> Sensitivity:
        return readings.sensitivity_at(lambda z: self.terms(widths, z)[0], point)


def _marginal(local: Sensitivity, k: int) -> Sensitivity:
    """Of the first `k` entries, when the others follow them: the Schur complement."""
    cross, rest = local.information[:k, k:], local.information[k:, k:]
    follow = jax.vmap(partial(small.solve, rest))(cross)
    information = small.symmetric(local.information[:k, :k] - follow @ cross.T)
    return Sensitivity(local.gradient[:k] - follow @ local.gradient[k:], information, information)
