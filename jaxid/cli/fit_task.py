"""`task = "fit"`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

from jaxid.base.arrays import on_device
from jaxid.base.errors import InputError
from jaxid.base.table import Table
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
from jaxid.data.measurements import Data
from jaxid.estimate.comparison import compare
from jaxid.estimate.fitting import fit
from jaxid.estimate.result import Fit
from jaxid.linear.black_box import StateSpace
from jaxid.numerics.random_numbers import threefry
from jaxid.population.model import Population
from jaxid.regression.curves import Curve
from jaxid.report import comparison, fit_report, regression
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
    elif isinstance(shaped, Curve) and not shaped._is_linear:
        function = shaped.derived

    rivals = {
        Path(source).name: within_population(build_rival(source, config.model), config.population)
        for source in config.report.rivals
    }
    method = build_method(config.method, model)
    key = threefry(on_device(np.array([0, config.seed], np.uint32)))  # jax.random.key compiles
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
        outcome.sections.insert(1, _rivals(fits, table, records, data[1], config))
        outcome.result["comparison"] = [
            dict(zip(table.columns, row, strict=True)) for row in table.rows
        ]
    if isinstance(model, StateSpace):
        outcome.sections.append(fit_report.order(model._suggestion(model.records(records))))
    return outcome


def _rivals(
    fits: dict[str, Fit],
    table: Table,
    records: list[Data],
    held_out: list[Data] | None,
    config: Config,
) -> Section:
    text, models = "Lower AIC and BIC are better.", [one.model for one in fits.values()]
    drawn = []
    if not any(isinstance(one, Population) for one in models):
        if not models[0].dynamic:
            drawn = [regression.curve(fits, records)]
        elif all(one.dynamic for one in models):
            driven = records[0].inputs or records[0].doses is not None
            horizon = None if driven else config.validation.horizon
            drawn = [
                comparison.compare(fits, part, horizon, initial=config.validation.initial)
                for part in (records, held_out)
                if part is not None
            ]
            text += " The plot is of the fitted data."
            if held_out is not None:
                text += " A second is of the new data, where more parameters are no advantage."
    return Section("Rival models", text, [table, *drawn])
