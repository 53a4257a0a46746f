"""Maximum likelihood for any model that has a likelihood and an information matrix."""

from dataclasses import dataclass, field
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxid.core.coordinates import Bounds, blocked, unit_scale
from jaxid.core.errors import require_choice
from jaxid.core.minimise import Objective, Search
from jaxid.core.model import Method, Model
from jaxid.core.records import Records
from jaxid.core.result import Fit, History
from jaxid.core.status import Status
from jaxid.core.uncertainty import assess, with_curvature, with_variability

Covariance = Literal["information", "hessian", "sandwich"]


@dataclass(frozen=True)
class MaximumLikelihood(Search, Method):
    """Maximise the log-likelihood.

    Args:
        optimizer: None for L-BFGS, any optax optimiser, or "nelder_mead". It works in scaled
            coordinates, where the loss per observation has about unit curvature.
        starts: How many starting points to try. The first is the model's own.
        max_iterations: The limit for each start: 1,000 for L-BFGS and 10,000 for the others.
        tolerance: Stop when the optimum is estimated to be this many standard errors away.
        covariance: Where standard errors come from: the "information" matrix, the observed
            "hessian", or the "sandwich" form, which allows for noise that is not Gaussian.
    """

    covariance: Covariance = field(default="information", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("covariance", self.covariance, ("information", "hessian", "sandwich"))

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        objective = Objective(
            loss=lambda free: -model.loglik(model.space.tree(free), records),
            sensitivity=lambda free: model.sensitivity(free, records),
            n_obs=records.n_obs,
        )
        return fit_objective(objective, model, self, self, self.covariance, key)


def fit_objective(
    objective: Objective,
    model: Model,
    method: Method,
    search: Search,
    covariance: Covariance,
    key: PRNGKeyArray | None,
) -> Fit:
    """Minimise an objective over the model's free parameters, and assess the minimum."""
    space = model.space
    start = space.free(space.start)
    bounds = Bounds(space.free(space.lower), space.free(space.upper))
    found = search.minimise(objective, start, bounds, key)

    converged = found.status == Status.CONVERGED
    nearer = jnp.where(bounds.nearest(found.x)[1] > 0, *bounds)
    # A standard deviation that has run to 0 has no slope left to hold it against its bound.
    arrived = jnp.abs(found.x - nearer) < 1e-8 * jnp.abs(start - nearer)
    flat = unit_scale(found.local.information)
    arrived &= (flat == 0) | (flat > jnp.abs(start - nearer))
    on_bound = converged & (arrived | blocked(found.x, bounds, found.local))
    size = jnp.where(start == 0, 0, jnp.maximum(jnp.abs(start), jnp.abs(found.x)))
    uncertainty = assess(found.local.information, size, on_bound)
    status = jnp.where(converged & uncertainty.undetermined.any(), Status.INSEPARABLE, found.status)
    usable = jnp.isfinite(found.value) & jnp.isfinite(found.distance)
    if covariance == "sandwich":
        uncertainty = with_variability(uncertainty, found.local.variability)
    elif covariance == "hessian":
        hessian = jax.hessian(objective.loss)(found.x)
        uncertainty, positive = with_curvature(uncertainty, hessian, on_bound)
        status = jnp.where((status == Status.CONVERGED) & ~positive, Status.NOT_A_MINIMUM, status)
        usable &= positive

    return Fit(
        model=model,
        method=method,
        estimates=jnp.where(on_bound, nearer, found.x),
        uncertainty=uncertainty._replace(
            covariance=jnp.where(usable, uncertainty.covariance, jnp.nan)
        ),
        loglik=-found.value,
        n_obs=objective.n_obs,
        history=History(*found.progress),
        status_code=status,
        on_bound=on_bound,
        distance=found.distance,
    )
