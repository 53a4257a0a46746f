"""Maximum likelihood for any model that has a likelihood and an information matrix."""

from dataclasses import dataclass

from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.minimiser import Minimiser
from jaxid.model.interface import Model
from jaxid.numerics.information import Sensitivity
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.objective import Objective


@storable
@dataclass(frozen=True)
class MaximumLikelihood(Minimiser):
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


def _loss(model: Model, records: Records, free: Vector) -> Float[Array, ""]:
    return -model.loglik(model.space.tree(free), records)


def _sensitivity(model: Model, records: Records, free: Vector) -> Sensitivity:
    return model.sensitivity(free, records)
