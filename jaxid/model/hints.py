"""What a model tells a search beyond its likelihood."""

from collections.abc import Callable

from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.node import Node
from jaxid.data.records import Records
from jaxid.numerics.information import Sensitivity
from jaxid.optimise.multistart import Proposals


class SearchHints(Node):
    """By default, every point within the bounds is a model of its own."""

    def admissible(self, params: PyTree) -> Bool[Array, ""] | bool:
        """Whether a search may go here, for limits that bounds cannot express."""
        return True

    @property
    def redundancy(self) -> int:
        """In how many directions the free parameters can move by design without any effect."""
        return 0

    def preferred(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        """For a redundant model: equivalent values of a better form, or else these themselves."""
        return free

    @property
    def _has_equivalents(self) -> bool:
        """Whether `preferred` can change anything."""
        return self.redundancy > 0

    def _further_starts(self, records: Records) -> Proposals | None:
        """For this started model: the family's own starts. Without any, its start is scattered."""
        return None

    def _rough_sensitivity(self, records: Records) -> Callable[[Array], Sensitivity] | None:
        """A cheaper `sensitivity` with the same gradient, for the search but not for its errors."""
        return None

    @property
    def _takes_bounds(self) -> bool:
        """Whether a user can bound or fix its parameters."""
        return True

    @property
    def _may_be_ill_conditioned(self) -> bool:
        """Whether information that seems singular deserves a second look, which must compile."""
        return False
