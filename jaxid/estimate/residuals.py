"""What a prediction leaves of the measurements."""

import numpy as np
from jaxtyping import Array, Float

from jaxid.base.arrays import array_module
from jaxid.data.events import exact_values
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction


def left_over(record: Data, prediction: Prediction, standardised: bool) -> Float[Array, "rows ny"]:
    """y − ŷ, and NaN where y is missing or censored, or ŷ has no finite variance."""
    xp = array_module((record, prediction))
    y, mean, var = map(xp.asarray, (exact_values(record), prediction.mean, prediction.var))
    known = ~xp.isnan(y) & xp.isfinite(var)
    error = xp.where(known, y - mean, 0)  # so that a gap does not spoil a derivative
    if standardised:
        error /= xp.sqrt(xp.where(known & (var > 0), var, 1))
    return xp.where(known, error, np.nan)
