"""What a model tells a search beyond its likelihood."""

from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.node import Node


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
