"""Methods that minimise a loss, and assess the minimum."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxid.base.errors import require_choice
from jaxid.base.node import replaced
from jaxid.data.records import Records
from jaxid.estimate.as_written import AsWritten, habits
from jaxid.estimate.assessment import Covariance, assess_minimum, fit_at_minimum
from jaxid.estimate.openings import ObjectiveOf, best_opening
from jaxid.estimate.result import Fit
from jaxid.estimate.uncertainty import InBasis
from jaxid.model.first_state import Openings
from jaxid.model.interface import Method, Model, Optimality
from jaxid.model.shaping import start_and_bounds
from jaxid.model.transient import Errors, is_none, without_transients
from jaxid.numerics.information import Residuals
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.incumbent import Incumbent
from jaxid.optimise.multistart import Proposals, Tally
from jaxid.optimise.objective import Minimum, Objective, Progress
from jaxid.optimise.scattering import scattered
from jaxid.optimise.search import Search

# A search can drift back to a form that the model does not prefer, so restarts need a limit.
_MOST_SEARCHES = 3


@dataclass(frozen=True)
class Minimiser(Search, Method):
    """A method that is defined by its objective."""

    covariance: Covariance = field(default="information", kw_only=True)

    ignores_padding = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("covariance", self.covariance, ("information", "hessian", "sandwich"))

    @abc.abstractmethod
    def objective(self, model: Model, records: Records) -> Objective:
        """The loss, as a function of the free parameters."""

    def likelihood(
        self, model: Model, records: Records, found: Minimum
    ) -> tuple[Float[Array, ""], int]:
        """The log-likelihood to report, and how many parameters it has besides the model's.

        By default it is minus the loss, so a loss with a penalty must replace this.
        """
        return -found.value, 0

    def constrained(self, model: Model, records: Records) -> Objective:
        """The objective, which is infinite where the model does not admit the parameters."""
        objective = self.objective(model, records)
        return objective._replace(loss=Partial(_admitted_loss, model, objective))

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        if frozen := habits(self.optimizer, model.space).frozen:
            model = model._with_space(model.space._fixing(frozen))
        objective = partial(self._searched, records=records)
        openings = model._openings(records, self._simulates)
        proposals = model._further_starts(records)
        model, tally = self._best(model, records, objective, openings, proposals, key)
        best = tally.best
        if self._rough_sensitivity(model, records) is not None:
            best = best._replace(local=self.objective(model, records).sensitivity(best.x))
        return replaced(self.assessed(model, records, best), starts=tally.starts)

    def _searched(self, model: Model, records: Records) -> Objective:
        objective, rough = self.constrained(model, records), self._rough_sensitivity(model, records)
        return objective if rough is None else objective._replace(sensitivity=rough)

    def _rough_sensitivity(self, model: Model, records: Records) -> Callable[..., Any] | None:
        """The model's, if the loss is its likelihood."""
        return None

    def _best(
        self,
        model: Model,
        records: Records,
        objective: ObjectiveOf,
        openings: Openings | None,
        proposals: Proposals | None,
        key: PRNGKeyArray | None,
    ) -> tuple[Model, Tally]:
        """The lowest minimum from any start, with the model that says how the records begin."""
        own, bounds = start_and_bounds(model)
        plan = self._plan(proposals or scattered(own, bounds), objective(model), bounds, key)
        expects = habits(self.optimizer, model.space)

        def search(objective: Objective, model: Model, start: Vector, known: Incumbent) -> Minimum:
            minimise = partial(self._minimise_from, objective, bounds, incumbent=known)
            if not expects.any_coordinates:
                solver = AsWritten(self.optimizer, self._limit, expects.decays)  # type: ignore[arg-type]
                minimise = partial(solver.minimise, objective, model.space, bounds)
            return _preferred_minimum(minimise, model, start)

        if openings is None:
            return model, plan.run(partial(search, objective(model), model), own)
        errors = partial(self._residuals_at, records=records)
        return best_opening(openings, objective, search, errors, plan)

    @property
    def _simulates(self) -> bool:
        """Whether the loss is of a simulation's errors."""
        return False

    def _residuals_at(self, model: Model, free: Vector, records: Records) -> list[Residuals]:
        """The errors behind the loss, from each record's best first state."""
        errors = partial(model._innovations, model.space.tree(free))
        return self._without_transients(errors, model, records)

    def _without_transients(
        self, errors: Errors, model: Model, records: Records
    ) -> list[Residuals]:
        count = model._estimated_states(records, self._simulates)
        size = 0 if is_none(count) else model._state_size(records, self._simulates) or 0
        return without_transients(errors, records, size, count)

    @property
    def _is_reversible(self) -> bool:
        return False

    def _optimality(self, model: Model, records: Records) -> Optimality | None:
        if habits(self.optimizer, model.space).decays:
            return None

        def loss(free: Vector) -> Float[Array, ""]:
            return self.objective(model, records).loss(free)

        def loglik(free: Vector) -> Float[Array, ""]:
            objective, zero = self.objective(model, records), jnp.zeros(())
            value, progress = objective.loss(free), Progress(jnp.array(0), zero[None])
            found = Minimum(free, value, None, zero, jnp.array(0), progress)  # type: ignore[arg-type]
            return self.likelihood(model, records, found)[0]

        is_likelihood = type(self).likelihood is Minimiser.likelihood
        return Optimality(loss, loglik, is_likelihood, may_have_corners=True)

    def _in_basis(self, model: Model, records: Records, found: Minimum) -> InBasis | None:
        return None

    def assessed(self, model: Model, records: Records, found: Minimum) -> Fit:
        """The fit at this minimum, with its uncertainty and status."""
        loss, in_basis = self.objective(model, records).loss, self._in_basis(model, records, found)
        assessment = assess_minimum(model, found, self.covariance, loss, in_basis)
        likelihood = self.likelihood(model, records, found)
        return fit_at_minimum(self, model, records, found, assessment, likelihood)


def _admitted_loss(model: Model, objective: Objective, free: Vector) -> Float[Array, ""]:
    return jnp.where(model.admissible(model.space.tree(free)), objective.loss(free), jnp.inf)


class _Restart(NamedTuple):
    searches: Int[Array, ""]
    start: Vector  # of the next
    minimum: Minimum


def _preferred_minimum(search: Callable[[Vector], Minimum], model: Model, start: Vector) -> Minimum:
    """Search again while the minimum has an equivalent that the model prefers."""
    if not model._has_equivalents:
        return search(start)
    search = jax.jit(search)

    def again(state: _Restart) -> _Restart:
        minimum = search(state.start)
        return _Restart(state.searches + 1, model.preferred(minimum.x), minimum)

    def going(state: _Restart) -> Bool[Array, ""]:
        moved = jnp.any(state.start != state.minimum.x)
        return (state.searches == 0) | ((state.searches < _MOST_SEARCHES) & moved)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, start))
    return lax.while_loop(going, again, _Restart(jnp.array(0), start, blank)).minimum
