"""The keys of a config's [model] and [method], and the classes that they name."""

import inspect
from typing import Any, Literal

from pydantic import (
    model_validator,
)

from jaxid.cli.keys import (
    Count,
    Index,
    Located,
    Names,
    Pair,
    Positive,
    Section,
    Whole,
)
from jaxid.estimate.maximum_likelihood import MaximumLikelihood
from jaxid.estimate.prediction_error import PredictionError
from jaxid.linear.black_box import StateSpace
from jaxid.linear.em import ExactEM
from jaxid.linear.process import Process
from jaxid.linear.subspace_method import Subspace
from jaxid.linear.transfer_function import TransferFunction
from jaxid.model.interface import Method, Model
from jaxid.nonlinear.em import ParticleEM
from jaxid.nonlinear.methods import ExtendedKalman, OutputError, UnscentedKalman
from jaxid.ode.shooting import MultipleShooting
from jaxid.polynomial.arima import ARIMA
from jaxid.polynomial.fir import FIR
from jaxid.polynomial.marginal_likelihood import MarginalLikelihood
from jaxid.polynomial.model import Polynomial
from jaxid.polynomial.named import ARMAX, ARX, BJ, OE
from jaxid.polynomial.recursive import Recursive
from jaxid.polynomial.varx import VARX
from jaxid.population.laplace import Laplace
from jaxid.regression.base import FAMILIES
from jaxid.regression.curves import KINDS, Curve
from jaxid.regression.scoring import Scoring

MODELS: dict[str, type[Model]] = {
    "state_space": StateSpace,
    "process": Process,
    "transfer_function": TransferFunction,
    "arx": ARX,
    "armax": ARMAX,
    "oe": OE,
    "bj": BJ,
    "polynomial": Polynomial,
    "arima": ARIMA,
    "varx": VARX,
    "fir": FIR,
}
METHODS: dict[str, type[Method]] = {
    "maximum_likelihood": MaximumLikelihood,
    "prediction_error": PredictionError,
    "recursive": Recursive,
    "particle_em": ParticleEM,
    "exact_em": ExactEM,
    "extended_kalman": ExtendedKalman,
    "unscented_kalman": UnscentedKalman,
    "output_error": OutputError,
    "scoring": Scoring,
    "multiple_shooting": MultipleShooting,
    "laplace": Laplace,
    "subspace": Subspace,
    "marginal_likelihood": MarginalLikelihood,
}
_SEARCH = ("optimizer", "learning_rate", "starts", "max_iterations", "tolerance")
_METHOD_KEYS = {
    "maximum_likelihood": (*_SEARCH, "covariance"),
    "prediction_error": (*_SEARCH, "horizon", "criterion", "loss"),
    "recursive": ("forgetting", "initial_forgetting", "decay", "passes", "tolerance"),
    "particle_em": (
        *("particles", "smoother", "resampling", "proposal"),
        *("iterations", "stop", "tolerance", "averaging", "m_step", "refine"),
    ),
    "scoring": ("criterion", "dispersion", "starts", "max_iterations", "tolerance"),
    "multiple_shooting": ("segments", "max_iterations", "tolerance"),
    "laplace": (*_SEARCH, "covariance", "nodes"),
    "subspace": ("focus",),
    "marginal_likelihood": ("max_iterations", "tolerance"),
    "exact_em": ("iterations", "tolerance"),
    **dict.fromkeys(
        ("extended_kalman", "unscented_kalman", "output_error"), (*_SEARCH, "covariance")
    ),
}


class ModelSection(Section):
    source: Located | None = None
    kind: Literal[*MODELS, *KINDS] | None = None  # type: ignore[valid-type]
    na: Index | None = None
    nb: Index | list[Index] | None = None
    nc: Index | None = None
    nd: Index | None = None
    nf: Index | list[Index] | None = None
    nk: Whole | list[Whole] | None = None
    lags: Count | list[Count] | None = None
    kernel: Literal["tc", "ss"] = "tc"
    integrate: bool = False
    skip: Index | Pair = 0
    initial: Literal["auto", "zero", "steady", "estimate"] = "auto"
    p: Index | None = None
    d: Index | None = None
    q: Index | None = None
    seasonal: list[Index] | None = None
    drift: bool = False
    order: Count | None = None
    horizon: Count | None = None
    continuous: bool = False
    feedthrough: bool = False
    offset: bool | None = None  # the default depends on the kind
    disturbance: bool = True
    poles: Index | None = None
    zeros: Index | None = None
    zero: bool = False
    delay: bool | None = None
    integrator: bool = False
    underdamped: bool = False
    hold: Literal["zero", "linear"] = "zero"
    dose: str | None = None
    exposure: str | None = None
    degree: Index | None = None
    intercept: bool = True
    family: Literal[*FAMILIES] | None = None  # type: ignore[valid-type]
    trials: str | None = None
    fixed: dict[str, float] = {}
    replicates: str | None = None
    separate: dict[str, Names] = {}
    derived: Located | None = None
    start: dict[str, Any] = {}

    @model_validator(mode="after")
    def _own_keys(self) -> "ModelSection":
        if (self.source is None) == (self.kind is None):
            raise ValueError("give either source or kind")
        if self.family == "poisson" and not self.is_curve:  # as earlier runs' resolved configs say
            self.family = None
        own = ["kind", "derived", *self._keys]
        others = (key for key in ModelSection.model_fields if key not in own)
        self.refuse(
            others, "to a model from a source" if self.kind is None else f"to {self.kind!r}"
        )
        return self

    @property
    def is_curve(self) -> bool:
        """A "polynomial" is a curve if it has a dose, and a dynamic model otherwise."""
        return self.kind in KINDS and (self.kind not in MODELS or self.dose is not None)

    @property
    def _keys(self) -> list[str]:
        if self.kind is None:
            return ["source", "start"]
        keys = inspect.signature(Curve if self.is_curve else MODELS[self.kind]).parameters
        for key, parameter in keys.items():
            if (
                parameter.default is parameter.empty
                and key != "options"
                and getattr(self, key) is None
            ):
                raise ValueError(f"{self.kind!r} needs {key}")
        return [*keys, *(["offset", "integrate", "skip", "initial"] if "options" in keys else [])]

    def arguments(self) -> dict[str, Any]:
        """What was given for the model of this `kind`."""
        return self.model_dump(include=set(self._keys), exclude_defaults=True)


class MethodSection(Section):
    kind: Literal[*METHODS] | None = None  # type: ignore[valid-type]
    optimizer: Literal["lbfgs", "nelder_mead", "adam"] = "lbfgs"
    learning_rate: Positive | None = None
    starts: Count | None = None
    max_iterations: Count | None = None
    tolerance: Positive | None = None
    covariance: Literal["information", "hessian", "sandwich"] | None = None
    horizon: Count | list[Count] | Literal["simulation"] = 1
    criterion: Literal["likelihood", "determinant", "empirical", "chi_square", "neyman"] = (
        "likelihood"
    )
    dispersion: Literal["auto", "pearson", "none"] = "auto"
    loss: Located | None = None
    forgetting: Positive | None = None
    initial_forgetting: Positive | None = None
    decay: Positive | None = None
    passes: Count | None = None
    particles: Count | None = None
    iterations: Count | None = None
    smoother: Literal["mcmc", "exact"] | None = None
    resampling: Literal["systematic", "stratified", "multinomial"] | None = None
    proposal: Located | None = None
    refine: bool | None = None
    stop: bool | None = None
    averaging: Index | None = None
    m_step: Located | None = None
    segments: Count | None = None
    nodes: Count | None = None
    focus: Literal["simulation", "prediction"] | None = None

    @model_validator(mode="after")
    def _own_keys(self) -> "MethodSection":
        if self.learning_rate is not None and self.optimizer != "adam":
            raise ValueError('learning_rate applies only to optimizer = "adam"')
        if self.loss is not None:
            self.refuse(["criterion"], "with a loss of one's own")
        if self.kind is not None:
            self.require_keys_of(self.kind)
        return self

    def require_keys_of(self, kind: str) -> None:
        others = (key for key in MethodSection.model_fields if key not in _METHOD_KEYS[kind])
        harmless = ("kind", "starts") if self.starts == 1 else ("kind",)  # any method has one start
        self.refuse((key for key in others if key not in harmless), f"to {kind!r}")

    def arguments(self, kind: str | None) -> dict[str, Any]:
        """What was given, for a method of this kind."""
        given = self.model_dump(exclude_defaults=True)
        if self.starts == 1 and "starts" not in _METHOD_KEYS.get(self.kind or kind or "", ()):
            del given["starts"]
        return given
