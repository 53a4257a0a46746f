"""What a fit keeps of its search."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxid.base.arrays import is_traced, on_device
from jaxid.base.node import Node
from jaxid.base.stored import storable
from jaxid.estimate.derived import normal_quantile


@storable
class History(Node):
    """The course of the search."""

    iterations: Int[Array, ""]
    padded: Float[Array, " limit"]  # the last loss repeats up to the iteration limit

    @property
    def loss(self) -> Float[Array, " steps"]:
        """The loss at the start and after each iteration. Padded in a batch or under `jit`."""
        if is_traced(self) or np.ndim(self.iterations):
            return self.padded
        return on_device(np.asarray(self.padded)[: int(self.iterations) + 1])

    def remark(self) -> str:
        """Anything in the history that the fit's message should say."""
        return ""

    def _warning(self) -> str:
        """Anything that calls for a `FitWarning`, though the fit may be `ok`."""
        return ""

    def _culprits(self) -> str:
        """The records that are to blame for a failure, in a sentence."""
        return ""

    def _test_note(self, name: str, extra: int) -> str:
        """What a comparison should say of the `p_value` of the fit of this name."""
        if (left := self.error_dof) is None or not np.isfinite(left):
            return ""
        return f"The p of {name} is an F test's, on {extra} and {int(left)} df."

    @property
    def loglik_error(self) -> Float[Array, ""]:
        return on_device(np.zeros(np.shape(self.iterations)))

    @property
    def error_dof(self) -> Float[Array, ""] | None:
        """The degrees of freedom of an estimated factor in the covariance, if there can be one."""
        return None

    @property
    def dispersion(self) -> float:
        """What differences of the log-likelihood must be divided by, for overdispersion."""
        return 1.0

    @property
    def scale(self) -> float:
        """The root of the estimated factor in the covariance."""
        return 1.0

    def profile_limit(self, level: float) -> float:
        """The value of √(2 × the fall of the log-likelihood) at the ends of an interval."""
        return normal_quantile(level)

    def p_value(self, ratio: float, extra: int) -> float:
        """Of the likelihood ratio over `dispersion`, for `extra` more parameters."""
        from scipy.special import chdtrc

        return float(chdtrc(extra, ratio))

    def prediction_options(self) -> dict[str, Any]:
        """Arguments that the fit passes to its model's predictions, unless it is given others."""
        return {}


@storable
class PathHistory(History):
    """The course of a search, with the parameters along it."""

    padded_path: Float[Array, "limit k"]

    @property
    def path(self) -> Float[Array, "steps k"]:
        """The free parameters at the start and after each iteration, padded as `loss` is."""
        if is_traced(self) or np.ndim(self.iterations):
            return self.padded_path
        return on_device(np.asarray(self.padded_path)[: int(self.iterations) + 1])
