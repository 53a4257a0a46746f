"""The trial that a study's config describes."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.cli.building import (
    build_data,
    build_function,
    build_method,
    build_model,
    load_model,
    with_values,
    within_population,
)
from jaxid.cli.keys import dotted
from jaxid.cli.schema import Config, InputSection, StudySection
from jaxid.data.measurements import Data
from jaxid.execution.program import program
from jaxid.linear.black_box import StateSpace
from jaxid.model.interface import Method, Model
from jaxid.model.params import named_entries
from jaxid.trials import inputs
from jaxid.trials.studies import simulate_and_fit

Trial = Callable[[PRNGKeyArray], PyTree]
Generator = tuple[str, tuple[tuple[str, Any], ...]]  # a name in `jid.inputs`, and its arguments


def build_trial(config: Config) -> tuple[Trial, PyTree]:
    """The trial, and the true values of what it returns."""
    study = config.study
    assert study is not None
    if (own := build_function(study.trial)) is not None:
        try:
            inspect.signature(own).bind(None, **study.arguments)
        except TypeError as error:
            raise InputError(f"study.arguments do not suit {study.trial}: {error}.") from None
        return partial(own, **study.arguments), dotted(study.truth) or None

    assert config.model is not None
    model, derived = build_model(config.model), build_function(config.model.derived)
    model = within_population(model, config.population)
    system = model if study.system is None else load_model(study.system)
    if isinstance(system, StateSpace) and system.automatic:
        raise InputError(
            "This model has no values to sample from. Name one that has in study.system."
        )
    records = [_blank(study)] if config.data is None else build_data(config.data)
    model, system = (
        m.shaped_for(m.records(records)) if m.space.names else m for m in (model, system)
    )
    system = system.starting_at(with_values(system, study.truth, "study.truth"))
    truth = named_entries(system.params, "p")
    same_parameters = bool(model.space.names) and set(model.space.layout.names) <= set(truth)
    truth = {name: value for name, value in truth.items() if name in model.space.names}
    if derived is not None and same_parameters:
        truth |= named_entries(_named(derived, system.params))

    generators = tuple(_generator(section, study) for section in study.inputs)
    return partial(
        _trial, build_method(config.method, model), derived, generators, system, model, records
    ), truth


def _blank(study: StudySection) -> Data:
    assert study.rows is not None
    y, u = (np.zeros((study.rows, len(channels))) for channels in (study.outputs, study.inputs))
    return Data(y, u, dt=study.dt, sigma=study.sigma, outputs=study.outputs)


def _generator(section: InputSection, study: StudySection) -> Generator:
    arguments: dict[str, Any] = {"rows": study.rows, "amplitude": section.amplitude}
    if section.kind == "multisine":
        arguments |= {"band": tuple(section.band or (0, 0.5 / study.dt)), "dt": study.dt}
    else:
        arguments |= {"at": section.at} if section.kind == "step" else {"hold": section.hold}
    return section.kind, tuple(arguments.items())


def _named(derived: Callable[[PyTree], PyTree], params: PyTree) -> dict[str, Any]:
    value = derived(params)
    return value if isinstance(value, dict) else {"value": value}


# True and starting values are arguments, so a sweep over them compiles once.
@program(0, 1, 2)
def _trial(
    method: Method,
    derived: Callable[[PyTree], PyTree] | None,
    generators: tuple[Generator, ...],
    system: Model,
    model: Model,
    records: list[Data],
    key: PRNGKeyArray,
) -> PyTree:
    key, *keys = jax.random.split(key, 1 + len(generators))
    signals = [
        getattr(inputs, kind)(**dict(arguments), **({} if kind == "step" else {"key": own}))
        for (kind, arguments), own in zip(generators, keys, strict=True)
    ]
    if signals:
        records = [replaced(records[0], u=jnp.stack(signals, axis=1))]
    fitted = simulate_and_fit(system, model, method, records, key)
    return fitted if derived is None else (fitted, fitted.derived(partial(_named, derived)))
