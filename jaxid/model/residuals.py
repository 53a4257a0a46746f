"""From a prediction to the errors that a Gaussian likelihood takes."""

import jax.numpy as jnp

from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.numerics.information import Residuals
from jaxid.numerics.small import diagonal_matrix


def residuals_of(prediction: Prediction, data: Data) -> Residuals:
    """ŷ − y for one record whose outputs have independent errors. Gaps and padding are left out."""
    observed = data.observed
    error = jnp.where(observed, prediction.mean - jnp.where(observed, data.y, 0), 0)
    return Residuals(error, diagonal_matrix(jnp.where(observed, prediction.var, 1)), observed)
