"""What a model says of its noise and its inputs, so that a fit can judge its own errors."""

from typing import NamedTuple

from jaxtyping import Array, Int, PyTree

from jaxid.base.node import Node
from jaxid.data.records import Records


class InputTerms(NamedTuple):
    """How many numbers each input must reveal about its own path."""

    counts: tuple[int, ...]
    offset: bool  # is estimated, so that an input's mean reveals nothing


class Precision(Node):
    """None of this changes an estimate."""

    def noise_variances(self, params: PyTree, records: Records) -> PyTree:
        """Arrays that set the size of the noise. Intervals allow for any that is estimated."""
        return None

    @property
    def _is_output_error(self) -> bool:
        """Whether all its noise is white, and on the outputs."""
        return False

    def _diagnosed(
        self, params: PyTree, records: Records, status: Int[Array, ""]
    ) -> Int[Array, ""]:
        """A fit's status, or one that names what this family can tell of its cause."""
        return status

    def _input_terms(self, records: Records) -> InputTerms | None:
        """Of a black box. Structure may let a grey box do with less."""
        return None
