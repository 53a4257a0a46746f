"""`jid.plot`: every function takes `ax=` and returns the figure."""

from jaxid.report.bode import bode
from jaxid.report.comparison import compare
from jaxid.report.dynamics import impulse, poles, singular_values, step
from jaxid.report.optimum import loss, profile
from jaxid.report.particles import iterations, particles
from jaxid.report.polynomials import model_spectra, path, selected_responses, selection
from jaxid.report.population import effects, observed, predictive_check
from jaxid.report.region import region
from jaxid.report.regression import curve
from jaxid.report.series import fit, residuals
from jaxid.report.signals import (
    correlations,
    covariances,
    cross_correlation,
    cross_spectrum,
    data,
    effort,
    mechanics,
    pulse_response,
    spectra,
    spectrum,
    transfer_function,
    validation,
    work,
)
from jaxid.report.trials import distributions, sweep

__all__ = [
    "bode",
    "compare",
    "correlations",
    "covariances",
    "cross_correlation",
    "cross_spectrum",
    "curve",
    "data",
    "distributions",
    "effects",
    "effort",
    "fit",
    "impulse",
    "iterations",
    "loss",
    "mechanics",
    "model_spectra",
    "observed",
    "particles",
    "path",
    "poles",
    "predictive_check",
    "profile",
    "pulse_response",
    "region",
    "residuals",
    "selected_responses",
    "selection",
    "singular_values",
    "spectra",
    "spectrum",
    "step",
    "sweep",
    "transfer_function",
    "validation",
    "work",
]
