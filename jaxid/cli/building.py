"""The objects that a config's tables describe."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import optax

from jaxid.base.errors import InputError, suggest
from jaxid.cli.estimators import METHODS, MODELS, MethodSection, ModelSection
from jaxid.cli.keys import dotted
from jaxid.cli.schema import Config, DataSection, Marked, PopulationSection
from jaxid.cli.source import load_source
from jaxid.data.measurements import Data
from jaxid.data.records import as_list
from jaxid.io.formats import open_sheet
from jaxid.io.options import Options, listed
from jaxid.io.reading import OPTIONS, chosen_rows, read
from jaxid.io.times import elapsed
from jaxid.model.interface import Method, Model
from jaxid.model.params import Param, leaf_name
from jaxid.population.model import Population
from jaxid.regression.curves import KINDS, Curve
from jaxid.signals.recipe import Preparation, prepare

_adam = cache(optax.adam)  # the same object, so that a sweep does not compile it again


def build_data(section: DataSection) -> list[Data]:
    return as_list(read(**section.model_dump()))


def build_prepared(config: Config) -> tuple[list[Data], list[Data] | None, Preparation]:
    """The prepared records, any others to validate on, and what was done to both."""
    assert config.data is not None
    raw, held_out = build_data(config.data), config.validation
    records, done = prepare(raw, **config.prepare.model_dump())
    if done.slope.any():
        done = replace(done, origin=_first_stamp(config.data))
    if held_out.path is not None:
        other = config.data.model_copy(update={"path": held_out.path})
        raw = build_data(other)
        require_same_origin(done, other)
    elif held_out.rows is None:
        return records, None, done
    else:
        first, end = config.prepare.rows or (0, max(map(len, raw)))
        if max(first, held_out.rows[0]) < min(end, held_out.rows[1]):
            raise InputError(
                "validation.rows overlap the rows that are fitted. Set prepare.rows apart."
            )
    return records, done.apply(raw, held_out.rows), done


def _first_stamp(section: DataSection) -> str | None:
    """The date or clock time from which a file of one record counts its times."""
    if section.time is None or section.record is not None:
        return None
    time, options = listed(section.time), section.model_dump(include=set(OPTIONS))
    sheet = open_sheet(section.path, Options(**options, wanted=(*time, *section.where)))
    columns = list(map(sheet.one, time))
    if not sheet.is_stamped(columns):
        return None
    kept = {sheet.one(name): values for name, values in section.where.items()}
    first = chosen_rows(sheet, columns, kept)[:1]
    return " ".join(sheet.texts(column, first)[0] for column in columns)


def require_same_origin(done: Preparation, section: DataSection) -> None:
    """Timestamps count from each file's first row, so a trend in them suits no later file."""
    first = None if done.origin is None else _first_stamp(section)
    if done.origin is None or first in (None, done.origin):
        return
    options = Options(dayfirst=section.dayfirst, time_format=section.time_format)
    try:
        moved = bool(elapsed([done.origin, str(first)], options, str).any())
    except InputError:  # they are written in ways that do not compare
        moved = True
    if moved:
        raise InputError(
            f"The removed trend counts time from {done.origin}, but {section.path} starts at "
            f"{first}. Keep the earlier rows in that file, give the times as numbers, or remove "
            "only the mean."
        )


def build_model(section: ModelSection) -> Model:
    if section.is_curve:
        return Curve(**section.arguments())
    if section.source is None:
        return MODELS[section.kind or ""](**section.arguments())
    model = load_model(section.source)
    if not section.start:
        return model
    return model.starting_at(with_values(model, section.start, "model.start"))


def within_population(model: Model, section: PopulationSection | None) -> Model:
    """The model as that of one subject, if the config has a [population]."""
    if section is None:
        return model
    if isinstance(model, Population):
        raise InputError("The model is a Population already. Drop the [population] table.")

    def marked(values: dict[str, float | Marked]) -> dict[str, Any]:
        return {k: Param(**vars(x)) if isinstance(x, Marked) else x for k, x in values.items()}

    effects = {name: marked(terms) for name, terms in section.effects.items()}
    return Population(model, marked(section.spread), section.correlated, effects=effects or None)


def build_rival(rival: str, section: ModelSection) -> Model:
    """A model from a source, or another kind of curve with the same columns."""
    if rival not in KINDS:
        return load_model(rival)
    if not section.is_curve:
        raise InputError(f"The rival {rival!r} needs a [model] that is a kind of curve too.")
    dropped = {"degree": None} | ({} if rival in ("linear", "polynomial") else {"intercept": True})
    # Likelihoods compare only within a family, whatever the rival's own default is.
    own = {"kind": rival, "family": Curve(**section.arguments()).family, "fixed": None}
    arguments: dict[str, Any] = section.arguments() | own | dropped
    names = Curve(**arguments).space.layout.names
    arguments["fixed"] = {name: x for name, x in section.fixed.items() if name in names}
    return Curve(**arguments)


def build_method(section: MethodSection, model: Model) -> Method:
    """Without a kind, the model's default; or maximum likelihood, if that takes no settings."""
    default = model.default_method()
    own = next((name for name, kind in METHODS.items() if kind is type(default)), None)
    if not (given := section.arguments(own)):
        return default
    kind, rate = given.pop("kind", own or "maximum_likelihood"), given.pop("learning_rate", 0.05)
    try:
        section.require_keys_of(kind)
    except ValueError as error:
        raise InputError(f"In method, {error}. Name another kind.") from None
    if section.optimizer == "adam":
        given["optimizer"] = _adam(rate)
    if section.loss is not None:
        given["criterion"] = build_function(given.pop("loss"))
    if section.m_step is not None:
        given["m_step"] = build_function(section.m_step)
    if section.proposal is not None:
        given["proposal"] = build_function(section.proposal)
    if kind == "maximum_likelihood":
        given.setdefault("covariance", getattr(default, "covariance", "information"))
        if type(default) is METHODS[kind]:
            given.setdefault("tolerance", default.tolerance)  # type: ignore[attr-defined]
    return METHODS[kind](**given)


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
    for name in [name for name in named if f"{name}[0]" in known and isinstance(named[name], list)]:
        named |= {f"{name}[{i}]": entry for i, entry in enumerate(named.pop(name))}
    for name in named:
        if name not in known:
            raise InputError(f"{key}: the model has no parameter {name!r}. {suggest(name, known)}")
    return jax.tree.map_with_path(lambda path, old: named.get(leaf_name(path), old), model.params)


def build_function(source: str | None) -> Callable[..., Any] | None:
    function = None if source is None else load_source(source)
    if source is not None and not callable(function):
        raise InputError(f"{source} is a {type(function).__name__}, not a function.")
    return function
