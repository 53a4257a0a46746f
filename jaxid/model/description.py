"""What a model adds to summaries, validations, comparisons and plots."""

from typing import Any, NamedTuple, TypeAlias

from jaxid.base.node import Node, replaced
from jaxid.data.measurements import Data
from jaxid.data.records import Records

# A `jaxid.Fit`. It holds a model, so this folder cannot import it.
AnyFit: TypeAlias = Any


class Check(NamedTuple):
    """One line of a validation. `passed` is None for a plain figure, or if nothing was tested."""

    name: str
    value: float | None
    passed: bool | None
    verdict: str
    dof: float | None = None
    p: float | None = None


class Description(Node):
    """None of this changes a fit."""

    def equation(self, fit: AnyFit) -> list[str]:
        """The fitted model as lines of text, for its summary."""
        return []

    def _summary_rows(self, fit: AnyFit) -> list[list[Any]] | None:
        """What a summary shows in place of parameters that mean nothing singly."""
        return None

    def checks(self, fit: AnyFit, records: list[Data]) -> list[Check]:
        """The family's own part of `jid.validate`."""
        return []

    @property
    def _has_residual_tests(self) -> bool:
        """Whether the tests of one-step errors suit it, if it is dynamic."""
        return True

    def tested_parameters(self, input: int | None) -> int | None:
        """The parameters of this input's path, or for None of the noise; None if they mingle."""
        return None

    @property
    def _period(self) -> int:
        """The rows in a season, which the tests of residuals should reach; 0 if there is none."""
        return 0

    @property
    def diffuse_states(self) -> int:
        """How many states have a flat prior. Likelihoods compare only if this is the same."""
        return 0

    def needs_key(self, records: Records) -> bool:
        """Whether only random numbers can simulate this model."""
        return False

    def drawing_grid(self, data: Data) -> Data:
        """The rows at which to draw a simulation of `data`, without its known noise."""
        return replaced(data, deviation=None, censored=None)

    def _is_log_normal(self, records: Records) -> bool:
        """Whether its measurements are, so that a band is not symmetric."""
        return False
