"""Maximum likelihood for any model that has a likelihood and an information matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.minimiser import Minimiser
from jaxid.estimate.uncertainty import InBasis
from jaxid.model.first_state import innovation_sensitivity
from jaxid.model.interface import Model
from jaxid.numerics.information import Residuals, Sensitivity
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.objective import Minimum, Objective


@storable
@dataclass(frozen=True)
class MaximumLikelihood(Minimiser):
    """Maximise the log-likelihood.

    Args:
        optimizer: None for L-BFGS, any optax optimiser, or "nelder_mead". It works in scaled
            coordinates, where the loss per observation has about unit curvature. One that has
            masks or weight decay sees the parameters as they are.
        starts: How many starting points to try, of which the first is the model's own. By
            default L-BFGS tries up to 16, and stops once they agree.
        max_iterations: The limit for each start: 1,000 for L-BFGS and 10,000 for the others.
        tolerance: Stop when the optimum is estimated to be this many standard errors away.
        covariance: Where standard errors come from: the "information" matrix, the observed
            "hessian", or the "sandwich" form, which allows for noise that is not Gaussian.
    """

    @property
    def maximises_likelihood(self) -> bool:
        return True

    def objective(self, model: Model, records: Records) -> Objective:
        return Objective(
            loss=Partial(_loss, model, records),
            sensitivity=Partial(_sensitivity, model, records),
            n_obs=model.n_obs(records),
            redundancy=model.redundancy,
        )

    @property
    def _is_plain(self) -> bool:
        """Whether the loss is the model's own likelihood, which a subclass may have changed."""
        return type(self).objective is MaximumLikelihood.objective

    def _rough_sensitivity(self, model: Model, records: Records) -> Callable[..., Any] | None:
        return model._rough_sensitivity(records) if self._is_plain else None

    def _in_basis(self, model: Model, records: Records, found: Minimum) -> InBasis | None:
        if not (self._is_plain and model._may_be_ill_conditioned):
            return None
        return partial(innovation_sensitivity, model, found.x, records)

    def _output_errors(
        self, model: Model, free: Vector, records: Records
    ) -> list[Residuals] | None:
        if not (self._is_plain and model._is_output_error):
            return None
        return self._residuals_at(model, free, records)


def _loss(model: Model, records: Records, free: Vector) -> Float[Array, ""]:
    return -model.loglik(model.space.tree(free), records)


def _sensitivity(model: Model, records: Records, free: Vector) -> Sensitivity:
    return model.sensitivity(free, records)
