"""`jid.plot`: every function takes `ax=` and returns the figure."""

from jaxid.report.series import fit, residuals

__all__ = ["fit", "residuals"]
