"""The keys of a config file."""

from typing import Annotated, Any, Literal

import optax
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from jaxid.core.maximum_likelihood import MaximumLikelihood
from jaxid.core.model import Method


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
Names = Annotated[list[str], BeforeValidator(_listed)]


class Section(BaseModel):
    """A table of a config. Unknown keys and values of the wrong type are errors."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class DataSection(Section):
    """The arguments of `jid.read`."""

    path: str
    outputs: Names
    inputs: Names = []
    time: str | None = None
    dt: Positive | None = None
    sigma: str | float | list[str | float] | None = None
    record: str | None = None


class ModelSection(Section):
    source: str
    derived: str | None = None
    start: dict[str, Any] = {}


class MethodSection(Section):
    kind: Literal["maximum_likelihood"] = "maximum_likelihood"
    optimizer: Literal["lbfgs", "nelder_mead", "adam"] = "lbfgs"
    learning_rate: Positive | None = None
    starts: Count = 1
    max_iterations: Count | None = None
    tolerance: Positive = 1e-6
    covariance: Literal["information", "hessian", "sandwich"] = "information"

    @model_validator(mode="after")
    def _rate_needs_adam(self) -> "MethodSection":
        if self.learning_rate is not None and self.optimizer != "adam":
            raise ValueError('learning_rate applies only to optimizer = "adam"')
        return self

    def build(self) -> Method:
        adam = self.optimizer == "adam"
        optimizer = optax.adam(self.learning_rate or 0.05) if adam else self.optimizer
        return MaximumLikelihood(
            optimizer, self.starts, self.max_iterations, self.tolerance, covariance=self.covariance
        )


class Config(Section):
    task: Literal["fit"] = "fit"
    title: str | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    data: DataSection
    model: ModelSection
    method: MethodSection = MethodSection()
