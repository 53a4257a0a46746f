"""What a model expects of the outputs."""

import equinox as eqx
from jaxtyping import Array, Float

from jaxid.core.stored import storable


@storable
class Prediction(eqx.Module):
    """The outputs' `mean` and `var`, each `(rows, ny)`. The variance includes the noise."""

    mean: Float[Array, "rows ny"]
    var: Float[Array, "rows ny"]
