"""`jid.plot`: every function takes `ax=` and returns the figure."""

from jaxid.report.dynamics import bode, impulse, poles, singular_values, step
from jaxid.report.optimum import loss, profile
from jaxid.report.series import fit, residuals
from jaxid.report.trials import distributions, sweep

__all__ = [
    "bode",
    "distributions",
    "fit",
    "impulse",
    "loss",
    "poles",
    "profile",
    "residuals",
    "singular_values",
    "step",
    "sweep",
]
