"""Methods that minimise a loss, and assess the minimum."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid.core.coordinates import Bounds, Vector, blocked, unit_scale
from jaxid.core.data import default_names
from jaxid.core.errors import require_choice
from jaxid.core.minimise import Minimum, Objective, Search
from jaxid.core.model import Method, Model
from jaxid.core.records import Records
from jaxid.core.result import Fit, History
from jaxid.core.status import Status
from jaxid.core.uncertainty import assess, with_curvature, with_variability

Covariance = Literal["information", "hessian", "sandwich"]


@dataclass(frozen=True)
class Minimiser(Search, Method):
    """A method that is defined by its objective."""

    covariance: Covariance = field(default="information", kw_only=True)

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

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        space = model.space
        start = space.free(space.start)
        bounds = Bounds(space.free(space.lower), space.free(space.upper))
        objective = self.objective(model, records)
        found = _preferred_minimum(lambda x: self.minimise(objective, x, bounds, key), model, start)

        converged = found.status == Status.CONVERGED
        nearer = jnp.where(bounds.nearest(found.x)[1] > 0, *bounds)
        # A standard deviation that has run to 0 has no slope left to hold it against its bound.
        arrived = jnp.abs(found.x - nearer) < 1e-8 * jnp.abs(start - nearer)
        flat = unit_scale(found.local.information)
        arrived &= (flat == 0) | (flat > jnp.abs(start - nearer))
        on_bound = converged & (arrived | blocked(found.x, bounds, found.local))
        size = jnp.where(start == 0, 0, jnp.maximum(jnp.abs(start), jnp.abs(found.x)))
        uncertainty = assess(found.local.information, size, on_bound)
        singular = uncertainty.undetermined.any() & (
            jnp.trace(uncertainty.null) > model.redundancy + 0.5
        )
        status = jnp.where(converged & singular, Status.INSEPARABLE, found.status)
        usable = jnp.isfinite(found.value) & jnp.isfinite(found.distance)
        if self.covariance == "sandwich":
            uncertainty = with_variability(uncertainty, found.local.variability)
        elif self.covariance == "hessian":
            hessian = jax.hessian(objective.loss)(found.x)
            uncertainty, positive = with_curvature(uncertainty, hessian, on_bound)
            status = jnp.where(
                (status == Status.CONVERGED) & ~positive, Status.NOT_A_MINIMUM, status
            )
            usable &= positive

        loglik, implied = self.likelihood(model, records, found)
        return Fit(
            model=model,
            method=self,
            estimates=jnp.where(on_bound, nearer, found.x),
            uncertainty=uncertainty._replace(
                covariance=jnp.where(usable, uncertainty.covariance, jnp.nan)
            ),
            loglik=loglik,
            n_obs=records.n_obs,
            history=History(*found.progress),
            status_code=status,
            on_bound=on_bound,
            distance=found.distance,
            dof=len(start) - model.redundancy + implied,
            dt=records.spacing,
            checksum=records.checksum,
            outputs=default_names("y", records.channels[0]),
            inputs=default_names("u", records.channels[1]),
        )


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
