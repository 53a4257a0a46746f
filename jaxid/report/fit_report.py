"""What the report of a fit says."""

import numpy as np

from jaxid.core.data import Data
from jaxid.core.result import Fit
from jaxid.core.table import Table
from jaxid.report import series
from jaxid.report.page import Section


def verdict(fit: Fit) -> str:
    """Whether the fit can be trusted, in plain words."""
    opening = "Do not rely on this fit."
    if fit.ok:
        opening = "The fit converged, and the data determine every parameter."
    return f"{opening} {fit.message}".strip()


def sections(fit: Fit, records: list[Data], summary: Table) -> list[Section]:
    """The parameter table, the model against the data, and the residuals."""
    table = Table(summary.columns, summary.rows, [n for n in summary.notes if n != fit.message])
    parts = [Section("Parameters", "Estimates with standard errors and 95% intervals.", [table])]
    if not np.isfinite(fit.loglik):
        return parts

    text = "The model's response to the inputs alone."
    if records[0].sigma is not None:
        text += " Bars show each measurement's own 95% range."
    if len(records) > series.MOST_RECORDS:
        text += f" The first {series.MOST_RECORDS} of {len(records)} records are drawn."
    parts.append(Section("Model and data", text, [series.fit(fit, records)]))

    pairs = zip(fit.simulate(records), fit.predict(records), strict=True)
    if not all(np.allclose(a.mean, b.mean, rtol=1e-9, atol=0) for a, b in pairs):
        text = "Each row predicted from the measurements before it."
        parts.append(Section("One step ahead", text, [series.fit(fit, records, horizon=1)]))
    text = (
        "One-step prediction errors over their standard deviations. A good model leaves no "
        "pattern, and about 95% of the points lie between the dashed lines."
    )
    return [*parts, Section("Residuals", text, [series.residuals(fit, records)])]
