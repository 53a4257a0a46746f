"""What the estimators of a nonlinear model need of it: its systems and their likelihoods."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.base import limits
from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_count
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.data.prediction import Prediction
from jaxid.data.records import Record, Records
from jaxid.estimate.wrapper import unwrapped
from jaxid.execution.program import program
from jaxid.model.distributions import LogNormal, Value, as_normal, draw, noise_size, require_support
from jaxid.model.dosing import require_row_first, require_states
from jaxid.model.interface import Model
from jaxid.model.params import ParameterSpace
from jaxid.nonlinear import draws, kalman
from jaxid.nonlinear.draws import Key
from jaxid.nonlinear.filtering import Filter
from jaxid.nonlinear.prediction import by_kalman
from jaxid.nonlinear.proposal import Proposal
from jaxid.nonlinear.system import Functions, Row, System, Traits, lead_of, rows_of, traits
from jaxid.numerics.information import (
    Residuals,
    Sensitivity,
    gaussian_loglik,
    gaussian_sensitivity,
    total,
)
from jaxid.numerics.taming import may_jump
from jaxid.optimise.coordinates import Vector

# Twice the steps of `rk4` may move the predictions by so many standard deviations in all. That is
# also the most by which they can move an estimate, in its standard errors.
_MOST_SHIFT = 1.0

# Storing so many particles in vain, in each of a fit's filters, is quicker than compiling another.
_MOST_UNUSED = 2**18


class NonlinearBase(Model):
    """The part of a `NonlinearModel` that knows no estimator."""

    functions: Functions = eqx.field(static=True)
    space: ParameterSpace

    @property
    def discrete(self) -> bool:
        return not self.functions.timed

    def sensitivity(self, free: Vector, records: Records) -> Sensitivity:
        return gaussian_sensitivity(
            lambda x: innovations(self, self.space.tree(x), records, kalman.extended), free
        )

    def noise_variances(self, params: PyTree, records: Records) -> PyTree:
        """At the first row. A count's variance is its mean, and so no parameter of its own."""

        def widths(system: System, rows: Row, key: PRNGKeyArray) -> list[Value | None]:
            row, x = jax.tree.map(lambda leaf: leaf[0], rows), draw(system.initial(), key)
            x = jax.lax.stop_gradient(x)
            return [noise_size(system.transition(x, row)), noise_size(system.observation(x, row))]

        found = self.map_systems(widths, params, records, jax.random.key(0))[0]
        return jax.tree.map(lambda stacked: stacked[0], found)

    def check_data(self, records: Records) -> None:
        super().check_data(records)
        known = self.traits(records)
        require_states(records, known.nx)
        if not known.normal_start:
            require_row_first(records, "A first state that is not Normal")
        for stack in () if is_traced(records) else records.stacks:
            y = np.asarray(stack.data.y)
            require_support(known.family, y)
            observed = ~np.isnan(y)
            if not known.omits_channels and np.any(observed.any(axis=-1) != observed.all(axis=-1)):
                raise InputError(
                    "Some rows miss only some outputs, which one joint log_prob cannot leave out. "
                    "Return a log_prob for each output, or mark the whole rows as missing."
                )

    @property
    def _takes_doses(self) -> bool:
        return True

    def _is_log_normal(self, records: Records) -> bool:
        return self.traits(records).family is LogNormal

    def _diagnosed(self, params: PyTree, records: Records, status: Array) -> Array:
        known = self.traits(records)
        if not (known.stepped and known.moments):
            return status
        stuck = (status == Status.STALLED) | (status == Status.ITERATION_LIMIT)
        finer = replaced(self, functions=self.functions._replace(refinement=2))
        coarse, fine = (
            model.map_systems(_one_step_ahead, params, records) for model in (self, finer)
        )
        shifts = [
            jnp.where(seen & (a.var > 0), (a.mean - b.mean) ** 2 / a.var, 0)
            for (a, seen), (b, _) in zip(coarse, fine, strict=True)
        ]
        status = jnp.where(total(shifts) > _MOST_SHIFT**2, Status.TOO_COARSE.value, status)
        system, (ny, nu) = System(self.functions, params), records.channels
        one, yes = jnp.ones(()), jnp.array(True)
        row = Row(jnp.ones(ny), jnp.ones(ny, bool), jnp.ones(nu), one, one, None, yes, yes)
        if may_jump(lambda x: as_normal(system.transition(x, row)).mean, jnp.zeros(known.nx)):
            status = jnp.where(stuck, Status.DRIFT_JUMPS.value, status)
        return status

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
        key: Key | None = None,
    ) -> list[PyTree]:
        """`function(system, rows, a key of the record's own)`, arranged as by `Records.map`."""

        def of_record(record: Record) -> PyTree:
            rows = rows_of(record, self.functions.hold)
            system = System(self.functions, params, record.data._state, lead_of(record, rows))
            own = None if key is None else draws.fold_in(key, record.index)
            traits(system, rows)
            return function(system, rows, own)

        return records.map(of_record)


def _one_step_ahead(system: System, rows: Row, _: None) -> tuple[Prediction, Array]:
    return by_kalman(system, rows, 1), rows.observed


@program()  # for its cache of traces
def _traits(model: NonlinearBase, records: Records) -> list[Traits]:
    return model.map_systems(lambda system, rows, _: traits(system, rows), model.params, records)


def innovations(
    model: NonlinearBase, params: PyTree, records: Records, how: kalman.Approximation
) -> list[Residuals]:
    def of_record(system: System, rows: Row, _: None) -> Residuals:
        if not traits(system, rows).gaussian:
            raise InputError(
                "A Kalman filter's likelihood needs three Normal distributions. Use particles: "
                "pass key=jax.random.key(0), and fit with jid.ParticleEM."
            )
        return kalman.filter_pass(system, rows, how)[1]

    return model.map_systems(of_record, params, records)


def kalman_loglik(
    model: NonlinearBase, params: PyTree, records: Records, how: kalman.Approximation
) -> Float[Array, ""]:
    return gaussian_loglik(innovations(model, params, records, how))


def particle_logliks(
    model: NonlinearBase,
    params: PyTree,
    records: Records,
    key: Key,
    particles: int,
    proposal: Proposal | None = None,
) -> list[Float[Array, " members"]]:
    settings = Filter(particles, proposal=proposal)
    # Particle EM's host has compiled the smoother's filter, which serves here too.
    reuse = draws.is_words(key) and particles * padded_rows(records) <= _MOST_UNUSED

    def of_record(system: System, rows: Row, key: Key) -> Array:
        if reuse:
            return jnp.sum(settings.ancestry(system, rows, key).loglik)
        return jnp.sum(settings.run(system, rows, key, lambda step: step.loglik))

    return model.map_systems(of_record, params, records, key)


def particle_loglik(
    model: NonlinearBase,
    params: PyTree,
    records: Records,
    key: Key,
    particles: int,
    proposal: Proposal | None = None,
) -> Float[Array, ""]:
    terms = particle_logliks(model, params, records, key, particles, proposal)
    return jnp.sum(jnp.concatenate(terms))


def padded_rows(records: Records) -> int:
    return sum(stack.data.t.size for stack in records.stacks)


def require_nonlinear(model: Model, user: str) -> NonlinearBase:
    model = unwrapped(model)
    if not isinstance(model, NonlinearBase):
        raise InputError(f"{user} needs a jid.NonlinearModel, not {type(model).__name__}.")
    return model


def require_particles(value: Any, records: Records, stored: int, pairs: bool = False) -> int:
    """A number of particles, of which each keeps `stored` numbers a row, and perhaps all pairs."""
    count = limits.require_at_most(
        "particles", require_count("particles", value, 2), limits.PARTICLES
    )
    rows = padded_rows(records)
    numbers = count * (stored * rows + records.count * (6 + 2 * count * pairs))
    remedy = "Use fewer particles" + (', or smoother="mcmc".' if pairs else ".")
    limits.require_memory(f"Running {count:,} particles over {rows:,} rows", 8 * numbers, remedy)
    return count
