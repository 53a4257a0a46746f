"""`jid.plot`: every function takes `ax=` and returns the figure."""

from jaxid.report.series import fit, residuals
from jaxid.report.trials import distributions, sweep

__all__ = ["distributions", "fit", "residuals", "sweep"]
