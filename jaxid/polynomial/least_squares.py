"""ARX and VARX models in closed form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import unwrapped
from jaxid.model.interface import Model
from jaxid.numerics.information import Sensitivity
from jaxid.numerics.small import outer
from jaxid.numerics.tolerances import COLLINEAR
from jaxid.optimise.objective import Minimum, Progress
from jaxid.polynomial import multivariate
from jaxid.polynomial.base import PolynomialBase
from jaxid.polynomial.lagged_model import LaggedModel
from jaxid.polynomial.regression import Triangle, least_variance, triangle


def closed_form(
    found: Triangle, columns: np.ndarray, scaled: Float[Array, " k"], squares: Array
) -> Minimum:
    """The maximum of the likelihood, from the scaled coefficients of some columns."""
    R, size, variance = found.R[:, columns], found.size[columns], least_variance(found, squares)
    information = block_diag(R.T @ R * outer(size, size) / variance, found.rows / (2 * variance**2))
    x = jnp.append(scaled * found.size[-1] / size, variance)
    value = found.rows / 2 * (jnp.log(2 * jnp.pi * variance) + 1)
    finite = jnp.isfinite(value)
    value = jnp.where(finite, value, jnp.inf)
    status = jnp.where(finite, Status.CONVERGED, Status.NON_FINITE_START)
    local = Sensitivity(jnp.zeros(len(x)), information, information)
    return Minimum(x, value, local, jnp.zeros(()), status, Progress(jnp.array(0), value[None]))


@storable
@dataclass(frozen=True, init=False)
class LeastSquares(MaximumLikelihood):
    """Maximum likelihood for an ARX or VARX model, in closed form. It is their default."""

    _remedies: ClassVar[Mapping[Status, str]] = {
        Status.INVALID_ESTIMATE: "The errors of one output follow exactly from those of the "
        "others, as a total's do from its parts'. Leave that output out."
    }

    def __init__(self) -> None:
        MaximumLikelihood.__init__(self)

    @property
    def _is_reversible(self) -> bool:
        return True

    def fitted(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        return self.estimate(model, records, key)  # it needs no start

    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> Fit:
        model = unwrapped(model)
        if isinstance(model, LaggedModel) and model._correlated:
            minimum, history = multivariate.maximum(model, records)
            fit = replaced(self.assessed(model, records, minimum), history=history)
            return multivariate.about_the_means(fit, minimum) if model.structure.offset else fit
        if not (isinstance(model, PolynomialBase) and model.structure.is_arx):
            raise InputError("LeastSquares fits only ARX models and VARX.")
        found = triangle(model.structure, records)
        columns = np.array(model.space.layout.free[:-1], int)
        R, y = found.R[:, columns], found.R[:, -1]
        scaled = jnp.linalg.lstsq(R, y, rcond=COLLINEAR.share)[0] if len(columns) else jnp.zeros(0)
        minimum = closed_form(found, columns, scaled, jnp.sum((y - R @ scaled) ** 2))
        return self.assessed(model, records, minimum)
