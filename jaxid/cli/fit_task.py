"""`task = "fit"`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax

from jaxid.base.errors import InputError
from jaxid.cli.building import (
    build_function,
    build_method,
    build_model,
    build_prepared,
    build_rival,
    within_population,
)
from jaxid.cli.fit_outcome import fit_outcome
from jaxid.cli.outcome import Outcome
from jaxid.cli.schema import Config
from jaxid.estimate.comparison import compare
from jaxid.estimate.fitting import fit
from jaxid.linear.black_box import StateSpace
from jaxid.population.model import Population
from jaxid.regression.curves import Curve
from jaxid.regression.shapes import SHAPES
from jaxid.report import fit_report, regression
from jaxid.report.page import Section


def run_fit(config: Config, announce: Callable[[str], None]) -> Outcome:
    assert config.model is not None
    announce("Reading the data and the model")
    data = build_prepared(config)
    model = within_population(build_model(config.model), config.population)
    records = data[0]
    function = build_function(config.model.derived)
    shaped = model.shaped_for(model.records(records))
    if function is not None:  # a mistake shows before the long wait
        jax.eval_shape(partial(function, shaped.params))
    elif isinstance(shaped, Curve) and shaped.function.kind in SHAPES:
        function = shaped.derived

    rivals = {
        Path(source).name: within_population(build_rival(source, config.model), config.population)
        for source in config.report.rivals
    }
    method, key = build_method(config.method, model), jax.random.key(config.seed)
    if config.report.profile and (not method.maximises_likelihood or model.redundancy):
        raise InputError("report.profile needs maximum likelihood and meaningful parameters.")

    announce("Fitting")
    fitted = fit(model, records, method, key)
    others = {
        name: fit(rival, records, build_method(config.method, rival), key)
        for name, rival in rivals.items()
    }

    announce("Drawing the report")
    outcome = fit_outcome(config, fitted, data, function)
    if others:
        fits = {config.model.kind or "this model": fitted, **others}
        table = compare(fits)
        drawn = (
            []
            if model.dynamic or isinstance(model, Population)
            else [regression.curve(fits, records)]
        )
        outcome.sections.insert(
            1, Section("Rival models", "Lower AIC and BIC are better.", [table, *drawn])
        )
        outcome.result["comparison"] = [
            dict(zip(table.columns, row, strict=True)) for row in table.rows
        ]
    if isinstance(model, StateSpace):
        outcome.sections.append(fit_report.order(model._suggestion(model.records(records))))
    return outcome
