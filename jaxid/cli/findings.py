"""What the parts of an analysis gather."""

from dataclasses import dataclass, field
from typing import Any

from jaxid.base.table import Table
from jaxid.cli.schema import AnalyseSection
from jaxid.estimate.derived import Derived
from jaxid.report.page import Section


@dataclass
class Findings:
    """For the report, result.json and arrays.npz."""

    settings: AnalyseSection
    dt: float
    unit: str  # of time
    sentences: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # sentences that open the verdict
    sections: list[Section] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)  # for the terminal too
    figures: dict[str, Any] = field(default_factory=lambda: {"channels": {}, "pairs": []})
    arrays: dict[str, Any] = field(default_factory=dict)

    def keep(self, suffix: str, result: Any, *names: str) -> None:
        self.arrays |= {f"{name}_{suffix}": getattr(result, name) for name in names}


def with_errors(estimate: Derived) -> dict[str, float]:
    """One number with its standard error and its 95% interval."""
    numbers = estimate.value, estimate.stderr, *estimate.confint()
    return dict(zip(("value", "stderr", "lower", "upper"), map(float, numbers), strict=True))
