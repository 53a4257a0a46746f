"""`Recursive`: the parameter filter as a method, in repeated passes or on live data."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxid.base.arrays import is_traced, real_array
from jaxid.base.errors import InputError, require_count
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.history import History
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.openings import favours_other
from jaxid.estimate.result import Fit, make_fit
from jaxid.estimate.uncertainty import Uncertainty
from jaxid.estimate.wrapper import unwrapped
from jaxid.model.first_state import Openings
from jaxid.model.interface import Method, Model
from jaxid.numerics.small import diagonal_matrix
from jaxid.optimise.coordinates import Vector
from jaxid.polynomial.equations import output
from jaxid.polynomial.filters import delayed
from jaxid.polynomial.model import Polynomial
from jaxid.polynomial.parameter_filter import (
    RecursiveState,
    Schedule,
    blank_memory,
    filter_pass,
    update,
)
from jaxid.polynomial.structure import Structure

# The prior's standard deviation, in units in which the output and the inputs have size 1.
_PRIOR = 10.0

# The default schedule discounts about this many of a pass's first rows.
_FORGOTTEN = 200


@storable
class Tracked(History):
    """Each pass's loss, and the last pass row by row. Padding repeats a record's last row.

    Attributes:
        t: The times, `(rows,)`.
        path: The estimates, `(rows, k + 1)`, in the order of the fit's `names`.
        errors: Their standard errors, `(rows, k + 1)`.
        excited: Whether the data said something about every parameter, `(rows,)`.
    """

    t: Float[Array, " rows"]
    path: Float[Array, "rows k+1"]
    errors: Float[Array, "rows k+1"]
    excited: Bool[Array, " rows"]

    def remark(self) -> str:
        starved = np.flatnonzero(~np.asarray(self.excited))
        if len(starved) <= 50 + 10 * self.path.shape[1]:
            return ""
        return (
            f"Poor excitation: in {len(starved)} rows, up to row {starved[-1]}, the data said too "
            "little about some parameter."
        )


class _Passes(NamedTuple):
    done: Int[Array, ""]
    state: RecursiveState
    losses: Float[Array, " limit"]
    by_row: tuple[Array, Array, Array]  # in the last pass: estimates, their errors, excitation
    moved: Float[Array, ""]  # by the last pass, in standard errors


@storable
@dataclass(frozen=True)
class Recursive(Method):
    """Estimate a polynomial model row by row.

    Args:
        forgetting: 1 for constant parameters. Below 1 they are tracked, with a memory of about
            1 / (1 − forgetting) rows, in a single pass.
        initial_forgetting: λ at the start of each pass, which lets the early, poor rows fade.
        decay: λ0 in (11): at each row, λ's distance from `forgetting` shrinks by this factor.
        passes: The most passes over the data.
        tolerance: Stop when a pass moves no parameter by this many standard deviations.
    """

    forgetting: float = 1.0
    initial_forgetting: float = 0.95
    decay: float = 0.99
    passes: int = 30
    tolerance: float = 0.05

    _remedies: ClassVar = {
        Status.ITERATION_LIMIT: "Raise passes, or use jid.MaximumLikelihood.",
        Status.NON_FINITE_START: "Use jid.MaximumLikelihood.",
    }

    def __post_init__(self) -> None:
        for name in ("forgetting", "initial_forgetting", "decay", "tolerance"):
            if not (isinstance(value := getattr(self, name), int | float) and 0 < value <= 1):
                raise InputError(f"{name} must be above 0 and at most 1, not {value!r}.")
        object.__setattr__(self, "passes", require_count("passes", self.passes))

    def init(
        self, model: Polynomial, scale: ArrayLike = 1.0, variance: ArrayLike | None = None
    ) -> RecursiveState:
        """The state before any row, for live data. It starts at the model's values, by default 0.

        `scale` is the typical size of the output and of each input, `(1 + nu,)`. With several
        inputs, give the model's orders as lists. `variance` is a first guess at the noise's; by
        default the output's squared size.
        """
        model = _require_polynomial(model)
        if model.structure.lead:
            raise InputError("A negative nk needs future inputs, so it cannot run on live data.")
        scale = real_array("scale", scale)
        channels = 1 + len(model.structure.nb)
        if scale.shape not in ((), (channels,)) or not (is_traced(scale) or (scale > 0).all()):
            raise InputError("scale must be positive: one number, or one for y and for each input.")
        sizes = jnp.broadcast_to(scale, (channels,))
        return self._start(model, sizes, sizes[0] ** 2 if variance is None else variance)

    def step(self, state: RecursiveState, y: ArrayLike, u: ArrayLike = ()) -> RecursiveState:  # type: ignore[assignment]
        """The state after one more row: a number `y` and the inputs `u`, `(nu,)`."""
        parts = [real_array(name, value).ravel() for name, value in (("y", y), ("u", u))]
        if [len(part) for part in parts] != [1, len(state.model.structure.nb)]:
            raise InputError(f"A row is one y and {len(state.model.structure.nb)} values of u.")
        if not is_traced(parts) and not all(np.isfinite(part).all() for part in parts):
            raise InputError("This row is not finite. The recursive estimator takes no gaps.")
        return update(state, self._schedule, jnp.concatenate(parts))

    @property
    def _schedule(self) -> Schedule:
        return Schedule(jnp.asarray(self.forgetting, float), jnp.asarray(self.decay, float))

    def _start(
        self, model: Polynomial, scale: Float[Array, " 1+nu"], variance: ArrayLike
    ) -> RecursiveState:
        units = jax.tree.map(jnp.ones_like, model.params)
        units["b"] = [b * scale[0] / size for b, size in zip(units["b"], scale[1:], strict=True)]
        units |= {"offset": scale[0]} if model.structure.offset else {}
        flat = jnp.concatenate([x.ravel() for x in jax.tree.leaves(units)])
        prior = _PRIOR**2 * model.space.free(flat)[:-1] ** 2
        theta, one = model.space.free(model.space.start)[:-1], jnp.ones(())
        first = one * min(self.initial_forgetting, self.forgetting)
        return RecursiveState(
            model=model,
            estimates=theta,
            P=diagonal_matrix(prior),
            prior=prior,
            variances=jnp.full(2, variance, float),
            counts=jnp.ones(2),
            forgetting=first,
            error=0 * one,
            memory=blank_memory(model),
            _squared_weights=one,
        )

    def fitted(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        return self.estimate(model, records, key)  # as in IDENT, it starts from zeros

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        model = replaced(_require_polynomial(model), _estimated=None)
        if model._estimated_states(records, False):
            raise InputError('Recursive cannot take initial="estimate". Use jid.MaximumLikelihood.')
        t, rows, real, fresh = _in_sequence(model.structure, records)
        size = jnp.sqrt(jnp.sum(real[:, None] * rows**2, axis=0) / jnp.sum(real))
        steps = jnp.where(real & ~fresh, rows[:, 0] - delayed(rows[:, 0], 1), 0)
        variance = jnp.sum(steps**2) / jnp.sum(real)  # of the naive predictor, whatever the level
        size, variance = jnp.where(size > 0, size, 1), jnp.where(variance > 0, variance, 1)
        start = self._start(model, size, variance)
        limit = self.passes if self.forgetting == 1 else 1

        def one_pass(loop: _Passes) -> _Passes:
            done, before, losses, _, _ = loop
            renewed = replace(before, forgetting=start.forgetting)
            after, by_row = filter_pass(renewed, self._schedule, rows, real, fresh)
            path, errors, excited, error = by_row
            # A further pass weighs the same rows in the same way, and so adds no information.
            repeated = before._squared_weights * (after.counts[0] / before.counts[0]) ** 2
            squares = jnp.where(done == 0, after._squared_weights, repeated)
            errors *= jnp.sqrt(squares / after._squared_weights)
            after = replace(after, _squared_weights=squares)
            change = jnp.append(
                after.estimates - before.estimates, after.variance - before.variance
            )
            moved = jnp.max(jnp.abs(change) / after.errors)
            n_obs = model.n_obs(records)
            loss = n_obs / 2 * (jnp.log(2 * jnp.pi * jnp.sum(error**2) / n_obs) + 1)
            losses = jnp.where(jnp.arange(limit + 1) > done - (done == 0), loss, losses)
            return _Passes(done + 1, after, losses, (path, errors, excited), moved)

        table = jnp.zeros((len(t), len(model.space.names)))
        far = jnp.array(jnp.inf, float)
        loop = _Passes(jnp.array(0), start, jnp.zeros(limit + 1), (table, table, real), far)
        done, state, losses, rows_seen, moved = lax.while_loop(
            lambda loop: (loop.done < limit) & (loop.moved > self.tolerance), one_pass, loop
        )
        errors, loglik = state.errors, model.loglik(state.params, records)
        unknown = jnp.append(state.unknown, False)
        settled = (limit == 1) | (moved <= self.tolerance)
        status = jnp.where(settled, Status.CONVERGED, Status.ITERATION_LIMIT)
        status = jnp.where(unknown.any(), Status.INSEPARABLE, status)
        estimates = jnp.append(state.estimates, state.variance)
        if limit > 1 and model.initial == "auto" and any(model.structure.nf):
            lasting = _has_lasting_transient(model, estimates, records)
            status = jnp.where(lasting, Status.NOT_AT_REST, status)
        covariance = block_diag(state.covariance, errors[-1] ** 2)
        return make_fit(
            model,
            self,
            records,
            estimates=estimates,
            uncertainty=Uncertainty(covariance, diagonal_matrix(1.0 * unknown), errors, unknown),
            loglik=loglik,
            history=Tracked(done, losses, t, *rows_seen),
            status_code=jnp.where(jnp.isfinite(loglik), status, Status.NON_FINITE_START),
            distance=jnp.where(limit == 1, 0, moved),
        )


def _has_lasting_transient(model: Polynomial, free: Vector, records: Records) -> Bool[Array, ""]:
    """Whether the errors hold a transient beyond the first rows, which each pass forgets."""
    s, forgotten = model.structure, min(_FORGOTTEN, records.longest // 4)
    later = replaced(model, structure=replace(s, skip=(max(s.skip[0], forgotten), s.skip[1])))
    usual, other = (replaced(later, _estimated=jnp.array(n)) for n in (0, s._predictor_states))
    params = model.space.tree(free)
    gain = other.loglik(params, records) - usual.loglik(params, records)
    openings = Openings(usual, other, s._predictor_states * records.count)
    errors = partial(MaximumLikelihood()._residuals_at, records=records)
    return favours_other(openings, free, free, gain, errors, later.n_obs(records))


def _require_polynomial(model: Model) -> Polynomial:
    model = unwrapped(model)
    if not isinstance(model, Polynomial):
        raise InputError(
            f"Recursive takes a polynomial model such as jid.ARMAX, not {type(model).__name__}."
        )
    return model


def _in_sequence(s: Structure, records: Records) -> tuple[Array, Array, Array, Array]:
    """All records in order: times, rows of y and u, which count, and which are first."""

    def of_record(record: Any) -> tuple[Array, ...]:
        index, ahead = jnp.arange(len(record.data)), [delayed(u, -s.lead) for u in record.data.u.T]
        rows = jnp.stack([output(record), *ahead], axis=1)
        return record.data.t, rows, index < record.length - s.margins[1], index == 0

    found = {
        index: [part[place] for part in parts]
        for parts, members in zip(records.map(of_record), records.members, strict=True)
        for place, index in enumerate(members)
    }
    columns = zip(*(found[i] for i in sorted(found)), strict=True)
    t, rows, real, fresh = map(jnp.concatenate, columns)
    return t, rows, real, fresh
