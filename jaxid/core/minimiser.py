"""Methods that minimise a loss, and assess the minimum."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid.core.coordinates import Bounds, Vector, blocked, unit_scale
from jaxid.core.errors import require_choice
from jaxid.core.history import History
from jaxid.core.information import Residuals
from jaxid.core.minimise import Minimum, Objective, Search
from jaxid.core.model import Method, Model
from jaxid.core.openings import best_opening
from jaxid.core.records import Records
from jaxid.core.result import Fit, make_fit
from jaxid.core.small import symmetric
from jaxid.core.status import Status
from jaxid.core.transient import Errors, is_none, without_transients
from jaxid.core.uncertainty import assess, with_curvature, with_variability

Covariance = Literal["information", "hessian", "sandwich"]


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
        """The log-likelihood to report, and how many parameters it has besides the model's."""
        return -found.value, 0

    def constrained(self, model: Model, records: Records) -> Objective:
        """The objective, which is infinite where the model does not admit the parameters."""
        objective = self.objective(model, records)

        def loss(free: Vector) -> Float[Array, ""]:
            return jnp.where(
                model.admissible(model.space.tree(free)), objective.loss(free), jnp.inf
            )

        return objective._replace(loss=loss)

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        def search(objective: Objective, model: Model, start: Vector) -> Minimum:
            bounds = start_and_bounds(model)[1]
            minimise = partial(self.minimise, objective, bounds=bounds, key=key)
            return _preferred_minimum(minimise, model, start)

        openings = model._openings(records, self._simulates)
        if openings is None:
            found = search(self.constrained(model, records), model, start_and_bounds(model)[0])
        else:
            objective = partial(self.constrained, records=records)
            errors = partial(self._residuals_at, records=records)
            model, found = best_opening(openings, objective, search, errors)
        return self.assessed(model, records, found)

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

    def assessed(self, model: Model, records: Records, found: Minimum) -> Fit:
        """The fit at this minimum, with its uncertainty and status."""
        start, bounds = start_and_bounds(model)
        converged = found.status == Status.CONVERGED
        nearer = jnp.where(bounds.nearest(found.x)[1] > 0, *bounds)
        # A standard deviation that has run to 0 has no slope left to hold it against its bound.
        arrived = jnp.abs(found.x - nearer) < 1e-8 * jnp.abs(start - nearer)
        flat = unit_scale(found.local.information)
        arrived &= (flat == 0) | (flat > jnp.abs(start - nearer))
        on_bound = converged & (arrived | blocked(found.x, bounds, found.local))
        size = jnp.where(start == 0, 0, jnp.maximum(jnp.abs(start), jnp.abs(found.x)))
        uncertainty = assess(found.local.information, size, on_bound)
        usable, positive = jnp.isfinite(found.value) & jnp.isfinite(found.distance), jnp.array(True)
        if self.covariance == "sandwich":
            uncertainty = with_variability(uncertainty, found.local.variability)
        elif self.covariance == "hessian":
            steps = jnp.minimum(1e-4 * uncertainty.scale, bounds.nearest(found.x)[0] / 2)
            hessian = _observed_hessian(self.objective(model, records).loss, found.x, steps)
            uncertainty, positive = with_curvature(uncertainty, hessian, on_bound)
            usable &= positive
        singular = uncertainty.undetermined.any() & (
            jnp.trace(uncertainty.null) > model.redundancy + 0.5
        )
        status = jnp.where(converged & ~positive, Status.NOT_A_MINIMUM, found.status)
        status = jnp.where(converged & singular, Status.INSEPARABLE, status)

        loglik, implied = self.likelihood(model, records, found)
        # Each estimated state takes up one error, which the variance of the noise then lacks.
        states, n_obs = (
            records.count * model._estimated_states(records, False),
            model.n_obs(records),
        )
        covariance = uncertainty.covariance * (1 + states / jnp.maximum(n_obs - states, 1))
        return make_fit(
            model,
            self,
            records,
            estimates=jnp.where(on_bound, nearer, found.x),
            uncertainty=uncertainty._replace(covariance=jnp.where(usable, covariance, jnp.nan)),
            loglik=loglik,
            history=History(*found.progress),
            status_code=status,
            on_bound=on_bound,
            distance=found.distance,
            dof=jnp.array(len(start) - model.redundancy + implied + states),
        )


def start_and_bounds(model: Model) -> tuple[Vector, Bounds]:
    """Of the free parameters."""
    space = model.space
    return space.free(space.start), Bounds(space.free(space.lower), space.free(space.upper))


def _observed_hessian(
    loss: Callable[[Vector], Array], x: Vector, steps: Vector
) -> Float[Array, "k k"]:
    """Central differences of the exact gradient, which cost far less than differentiating it."""
    moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
    ahead, behind = jnp.split(lax.map(lambda move: jax.grad(loss)(x + move), moves), 2)
    return symmetric((ahead - behind) / jnp.where(steps > 0, 2 * steps, 1)[:, None])


def _preferred_minimum(search: Callable[[Vector], Minimum], model: Model, start: Vector) -> Minimum:
    """Search again, twice at most, if the minimum has an equivalent that the model prefers."""
    if not model.redundancy:
        return search(start)
    search = jax.jit(search)

    def again(state: tuple[Array, Vector, Minimum]) -> tuple[Array, Vector, Minimum]:
        found = search(state[1])
        return state[0] + 1, model.preferred(found.x), found

    blank = jax.tree.map(lambda x: jnp.full(x.shape, -1, x.dtype), jax.eval_shape(search, start))
    state = jnp.array(0), start, blank
    return lax.while_loop(
        lambda s: (s[0] == 0) | ((s[0] < 3) & jnp.any(s[1] != s[2].x)), again, state
    )[2]
