"""The results of many trials, and what they say about an estimator."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxid.base.errors import plural
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.estimate.derived import normal_quantile
from jaxid.trials.quantities import Quantity, causes, quantities, true_values

if TYPE_CHECKING:
    import pandas as pd

STATISTICS = ("mean", "bias", "spread", "rmse", "coverage")


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Study(Summarised):
    """Many trials.

    Attributes:
        results: What one trial returns, with a leading axis of trials on every array: `(n, ...)`.
        truth: The true values, if they were given.
    """

    results: PyTree
    truth: PyTree = None
    # Of trials from a checkpoint, which may have gaps.
    _numbers: np.ndarray | None = field(default=None, kw_only=True)
    _names: tuple[str, ...] | None = field(default=None, kw_only=True)  # of `fit_each`'s records

    @property
    def n(self) -> int:
        """The number of trials, failed ones included."""
        return len(jax.tree.leaves(self.results)[0])

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Each number in the results by name, with its `values`, `(n,)`, and which are `usable`."""
        return quantities(self.results)

    @cached_property
    def status(self) -> np.ndarray:
        """For each trial, "ok" or the cause of its failure, `(n,)`."""
        found = causes(self.results)
        return np.where(found == "", "ok", found)

    @property
    def failures(self) -> dict[str, int]:
        """The number of failed trials by cause."""
        return dict(Counter(self.status[self.status != "ok"].tolist()).most_common())

    def summary(self, truth: PyTree = None) -> Table:
        """The mean and spread of each quantity, and its bias, RMSE and coverage given the truth.

        Each statistic is followed by its Monte Carlo standard error. `used` counts the trials
        behind a row; the notes count the failed ones by cause.
        """
        true = true_values(self.truth if truth is None else truth, self.results)
        shown = STATISTICS if true else ("mean", "spread")
        columns = ["truth"] * bool(true) + [c for s in shown for c in (s, f"{s} ±")] + ["used"]
        rows = []
        for name, quantity in self.quantities.items():
            cells = _statistics(quantity, true.get(name))
            rows.append([name, *map(cells.get, columns)])
        failed = ", ".join(f"{count} {cause}" for cause, count in self.failures.items())
        notes = [f"{plural(self.n, 'trial')}; failed: {failed or 'none'}."]
        if self._numbers is not None and (gaps := int(self._numbers[-1]) + 1 - self.n):
            notes.append(f"The checkpoint lacks {plural(gaps, 'trial')} before its last.")
        return Table(["quantity", *columns], rows, [*notes, "± is the Monte Carlo standard error."])

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The central range of each quantity: for a bootstrap, its percentile interval."""
        normal_quantile(level)
        ends = (1 - level) / 2, (1 + level) / 2
        found = {}
        for name, quantity in self.quantities.items():
            values = quantity.values[quantity.usable] if quantity.usable.any() else np.nan
            lower, upper = np.quantile(values, ends).tolist()
            found[name] = lower, upper
        return found

    def to_frame(self) -> "pd.DataFrame":
        """A row for each trial, failed ones included: values, standard errors and `status`.

        Fits of named records go by those names.
        """
        import pandas as pd

        columns = {}
        for name, quantity in self.quantities.items():
            columns[name] = quantity.values
            if quantity.stderr is not None:
                columns[f"{name} stderr"] = quantity.stderr
        frame = pd.DataFrame(columns, self._numbers).rename_axis("trial")
        if self._names is not None:
            frame.index = pd.Index(self._names, name="record")
        frame.insert(len(columns), "status", self.status, allow_duplicates=True)
        return frame


def _statistics(quantity: Quantity, truth: float | None) -> dict[str, Any]:
    x, found = quantity.values[quantity.usable], {}

    def average(terms: np.ndarray) -> tuple[float, float]:
        error = np.std(terms, ddof=1) / np.sqrt(len(x)) if len(x) > 1 else np.nan
        return float(np.mean(terms)), float(error)

    def root_of_average(terms: np.ndarray) -> tuple[float, float]:
        mean, error = average(terms)
        return mean**0.5, error / (2 * mean**0.5) if mean else error

    if len(x):
        found["mean"] = average(x)
    if len(x) > 1:
        found["spread"] = root_of_average((x - x.mean()) ** 2 * len(x) / (len(x) - 1))
    if len(x) and truth is not None:
        found |= {"bias": average(x - truth), "rmse": root_of_average((x - truth) ** 2)}
        if quantity.interval is not None:
            lower, upper = (end[quantity.usable] for end in quantity.interval)
            found["coverage"] = average((lower <= truth) & (truth <= upper))
    cells = {name: value for name, (value, _) in found.items()}
    errors = {f"{name} ±": error for name, (_, error) in found.items()}
    return {"truth": truth, "used": len(x), **cells, **errors}
