"""What a new model family or estimator needs. docs/architecture.md shows one of each."""

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.evenness import require_even
from jaxid.data.prediction import Prediction
from jaxid.data.records import Record, Records, with_samples
from jaxid.estimate.assessment import assess_minimum, fit_at, fit_at_minimum
from jaxid.estimate.fitting import require_key
from jaxid.estimate.minimiser import Minimiser
from jaxid.estimate.wrapper import Wrapper
from jaxid.linear.realisation import Realisation
from jaxid.model.description import Check
from jaxid.model.interface import Method, Model
from jaxid.model.params import ParameterSpace
from jaxid.model.residuals import residuals_of
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics.information import (
    Residuals,
    Sensitivity,
    gaussian_loglik,
    gaussian_sensitivity,
    or_impossible,
    score_sensitivity,
)
from jaxid.optimise.coordinates import Bounds
from jaxid.optimise.driver import Solver, python_loop
from jaxid.optimise.objective import Minimum, Objective, minimum_at
from jaxid.optimise.search import Search

__all__ = [
    "Bounds",
    "Check",
    "InputError",
    "Method",
    "Minimiser",
    "Minimum",
    "Model",
    "Objective",
    "ParameterSpace",
    "Prediction",
    "Realisation",
    "Record",
    "Records",
    "Residuals",
    "Search",
    "Sensitivity",
    "Solver",
    "Status",
    "Wrapper",
    "assess_minimum",
    "fit_at",
    "fit_at_minimum",
    "gaussian_loglik",
    "gaussian_sensitivity",
    "is_traced",
    "minimum_at",
    "or_impossible",
    "python_loop",
    "replaced",
    "require_choice",
    "require_count",
    "require_even",
    "require_key",
    "residuals_of",
    "score_sensitivity",
    "start_and_bounds",
    "storable",
    "with_samples",
]
