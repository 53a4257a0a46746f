"""Thresholds that follow the working precision, and those that several folders share."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


def epsilon() -> float:
    """The relative spacing of JAX's default floats."""
    return float(np.finfo(jnp.result_type(float)).eps)


class Rounding(NamedTuple):
    """A share of a value that rounding error can explain, as chosen for double precision."""

    in_double: float

    @property
    def share(self) -> float:
        """In the working precision, where it spares the same fraction of the digits."""
        return self.in_double ** (math.log(epsilon()) / math.log(np.finfo(np.float64).eps))


# What elimination leaves of a variance that the other entries explain in full.
NO_VARIANCE = Rounding(1e-13)

# A covariance that a user computes, as L @ L.T, may be this far from symmetric or definite.
COVARIANCE_SLACK = Rounding(1e-10)

# A double root comes out only to the square root of the precision, so this near to the limit of
# stability a root is on it.
ON_THE_LIMIT = Rounding(1e-7)

# A delay over the spacing is a whole number of steps if it is this near to one.
WHOLE_STEP = Rounding(1e-9)

# Regressors of unit size are collinear if some combination of them is this small.
COLLINEAR = Rounding(1e-12)

# Spacings are equal if they agree this well, as they still do after single precision.
SAME_SPACING = 1e-6


def checksum_slack() -> float:
    """How far sums of the same measurements may differ when they are taken in another order."""
    return max(1e-11, 100 * epsilon())
