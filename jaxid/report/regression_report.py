"""What the report of a regression says."""

import numpy as np
from matplotlib.figure import Figure

from jaxid.base.table import Table
from jaxid.data.measurements import Data
from jaxid.estimate.region import confidence_region, covariance_table
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import unwrapped
from jaxid.regression.base import RegressionBase
from jaxid.regression.expected import observed_and_expected
from jaxid.report import region
from jaxid.report.page import Section

# Longer or wider tables than these would bury the rest of a page.
_MOST_CONDITIONS, _MOST_COLUMNS = 60, 12


def expected(fit: Fit, records: list[Data]) -> list[Section]:
    if not isinstance(unwrapped(fit.model), RegressionBase):
        return []
    table = observed_and_expected(fit, records)
    text = "Rows with equal inputs are pooled. The last column shows where the curve misses."
    if len(table.rows) > _MOST_CONDITIONS:
        text += f" These are the {_MOST_CONDITIONS} of {len(table.rows)} where it misses most."
        worst = np.sort(np.argsort([-row[-1] for row in table.rows])[:_MOST_CONDITIONS])
        table = Table(table.columns, [table.rows[i] for i in worst], table.notes[:-1])
    return [Section("Observed and expected", text, [table])]


def covariance(fit: Fit) -> list[Section]:
    """The matrix, and the joint region of a few parameters."""
    k = len(fit.names)
    if not fit.ok or k < 2:
        return []
    if k > _MOST_COLUMNS:
        return [Section("Covariance", f"The {k} × {k} matrix is among the run's arrays.", [])]
    text = "How the errors of the estimates go together."
    items: list[Table | Figure] = [covariance_table(fit), covariance_table(fit, correlation=True)]
    if k <= region.MOST_PARAMETERS and np.all(np.asarray(fit.errors) > 0):
        text += (
            " The joint region holds all true values at once with 95% confidence, as far as the "
            "model is linear in its parameters across it."
        )
        items.append(region.region(confidence_region(fit)))
    return [Section("Covariance and joint region" if len(items) > 2 else "Covariance", text, items)]
