"""System identification on JAX: data + model + method → fit → check."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from jaxid.base.garbage import importing as _importing

with _importing():
    import jax

    # These likelihoods go wrong in single precision.
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)

    from jaxid import datasets, extend, signals
    from jaxid.base.errors import FitWarning, InputError
    from jaxid.base.table import Table
    from jaxid.data.doses import Doses
    from jaxid.data.measurements import Data
    from jaxid.data.prediction import Prediction
    from jaxid.estimate.comparison import compare
    from jaxid.estimate.derived import Derived
    from jaxid.estimate.fitting import fit
    from jaxid.estimate.maximum_likelihood import MaximumLikelihood
    from jaxid.estimate.prediction_error import PredictionError
    from jaxid.estimate.profile import Profile, loss_slices, profile
    from jaxid.estimate.region import Region, confidence_region, covariance_table
    from jaxid.estimate.result import Fit
    from jaxid.io.archive import load, save
    from jaxid.io.reading import read
    from jaxid.linear.black_box import StateSpace
    from jaxid.linear.em import ExactEM
    from jaxid.linear.export import to_control, to_scipy
    from jaxid.linear.matrices import Matrices
    from jaxid.linear.model import LinearModel
    from jaxid.linear.order import suggest_order
    from jaxid.linear.process import Process
    from jaxid.linear.responses import frequency_response, impulse_response, step_response
    from jaxid.linear.roots import Roots, poles, zeros
    from jaxid.linear.states import States
    from jaxid.linear.subspace_method import Subspace
    from jaxid.linear.transfer_function import TransferFunction
    from jaxid.model.distributions import (
        Binomial,
        LogNormal,
        NegativeBinomial,
        Normal,
        Poisson,
        StudentT,
    )
    from jaxid.model.interface import Method, Model
    from jaxid.model.params import Param
    from jaxid.nonlinear.em import ParticleEM
    from jaxid.nonlinear.integration import rk4
    from jaxid.nonlinear.methods import ExtendedKalman, OutputError, UnscentedKalman
    from jaxid.nonlinear.model import NonlinearModel
    from jaxid.nonlinear.particles import particle_filter, particle_smoother
    from jaxid.ode.model import ODEModel
    from jaxid.ode.shooting import MultipleShooting
    from jaxid.polynomial.arima import ARIMA
    from jaxid.polynomial.checks import signal_and_noise
    from jaxid.polynomial.fir import FIR
    from jaxid.polynomial.least_squares import LeastSquares
    from jaxid.polynomial.marginal_likelihood import MarginalLikelihood
    from jaxid.polynomial.model import Polynomial
    from jaxid.polynomial.named import ARMAX, ARX, BJ, OE
    from jaxid.polynomial.order_search import OrderSearch, select_order
    from jaxid.polynomial.recursive import Recursive
    from jaxid.polynomial.selection import Selection, select_arx
    from jaxid.polynomial.varx import VARX
    from jaxid.population.individuals import Individuals, individuals
    from jaxid.population.laplace import Laplace
    from jaxid.population.model import Population
    from jaxid.regression.curves import Curve
    from jaxid.regression.expected import observed_and_expected
    from jaxid.regression.goodness import Goodness, goodness_of_fit
    from jaxid.regression.model import Regression
    from jaxid.regression.scoring import Scoring
    from jaxid.signals.exposure import exposure
    from jaxid.signals.recipe import Preparation, prepare
    from jaxid.signals.validation import Validation, validate
    from jaxid.trials import inputs
    from jaxid.trials.studies import bootstrap, fit_each, monte_carlo
    from jaxid.trials.study import Study

if TYPE_CHECKING:
    from jaxid.report import plot

__all__ = [
    "ARIMA",
    "ARMAX",
    "ARX",
    "BJ",
    "FIR",
    "OE",
    "VARX",
    "Binomial",
    "Curve",
    "Data",
    "Derived",
    "Doses",
    "ExactEM",
    "ExtendedKalman",
    "Fit",
    "FitWarning",
    "Goodness",
    "Individuals",
    "InputError",
    "Laplace",
    "LeastSquares",
    "LinearModel",
    "LogNormal",
    "MarginalLikelihood",
    "Matrices",
    "MaximumLikelihood",
    "Method",
    "Model",
    "MultipleShooting",
    "NegativeBinomial",
    "NonlinearModel",
    "Normal",
    "ODEModel",
    "OrderSearch",
    "OutputError",
    "Param",
    "ParticleEM",
    "Poisson",
    "Polynomial",
    "Population",
    "Prediction",
    "PredictionError",
    "Preparation",
    "Process",
    "Profile",
    "Recursive",
    "Region",
    "Regression",
    "Roots",
    "Scoring",
    "Selection",
    "StateSpace",
    "States",
    "StudentT",
    "Study",
    "Subspace",
    "Table",
    "TransferFunction",
    "UnscentedKalman",
    "Validation",
    "bootstrap",
    "compare",
    "confidence_region",
    "covariance_table",
    "datasets",
    "exposure",
    "extend",
    "fit",
    "fit_each",
    "frequency_response",
    "goodness_of_fit",
    "impulse_response",
    "individuals",
    "inputs",
    "load",
    "loss_slices",
    "monte_carlo",
    "observed_and_expected",
    "particle_filter",
    "particle_smoother",
    "plot",
    "poles",
    "prepare",
    "profile",
    "read",
    "rk4",
    "save",
    "select_arx",
    "select_order",
    "signal_and_noise",
    "signals",
    "step_response",
    "suggest_order",
    "to_control",
    "to_scipy",
    "validate",
    "zeros",
]


def __getattr__(name: str) -> Any:
    """Import matplotlib only for those who plot."""
    if name == "plot":
        return importlib.import_module("jaxid.report.plot")
    if name == "core":
        return importlib.import_module("jaxid.core")
    raise AttributeError(f"module 'jaxid' has no attribute {name!r}")
