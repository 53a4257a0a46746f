"""The objects that a config's tables describe."""

from collections.abc import Callable
from typing import Any

import jax

from jaxid.cli.schema import DataSection, ModelSection, dotted
from jaxid.cli.source import load_source
from jaxid.core.data import Data
from jaxid.core.errors import InputError, suggest
from jaxid.core.model import Model
from jaxid.core.params import leaf_name
from jaxid.core.records import as_list
from jaxid.io.reading import read


def build_data(section: DataSection) -> list[Data]:
    return as_list(read(**section.model_dump()))


def build_model(section: ModelSection) -> Model:
    model = load_model(section.source)
    return model.starting_at(with_values(model, section.start, "model.start"))


def load_model(source: str) -> Model:
    model = load_source(source)
    if not isinstance(model, Model):
        raise InputError(
            f"{source} is a {type(model).__name__}, not a model. Name an object such as "
            "jid.LinearModel(function, params)."
        )
    return model


def with_values(model: Model, values: dict[str, Any], key: str) -> Any:
    """The model's parameters, with those named in a config's table replaced."""
    named, known = dotted(values), [name for name, _ in model.space.layout.leaves]
    for name in named:
        if name not in known:
            raise InputError(f"{key}: the model has no parameter {name!r}. {suggest(name, known)}")
    return jax.tree.map_with_path(lambda path, old: named.get(leaf_name(path), old), model.params)


def build_function(source: str | None) -> Callable[..., Any] | None:
    function = None if source is None else load_source(source)
    if source is not None and not callable(function):
        raise InputError(f"{source} is a {type(function).__name__}, not a function.")
    return function
