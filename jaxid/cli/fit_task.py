"""`task = "fit"`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxid.cli.building import build_data, build_function, build_method, build_model, load_model
from jaxid.cli.outcome import Outcome
from jaxid.cli.schema import Config
from jaxid.core.comparison import compare
from jaxid.core.data import Data
from jaxid.core.errors import InputError
from jaxid.core.fitting import fit
from jaxid.core.maximum_likelihood import MaximumLikelihood
from jaxid.core.params import leaf_name
from jaxid.core.profile import profile
from jaxid.core.records import as_records
from jaxid.core.result import Fit
from jaxid.core.summary import summarise
from jaxid.linear.black_box import StateSpace, suggest_order
from jaxid.report import fit_report
from jaxid.report.page import Section


def run_fit(config: Config, announce: Callable[[str], None]) -> Outcome:
    assert config.data is not None and config.model is not None
    announce("Reading the data and the model")
    records, model = build_data(config.data), build_model(config.model)
    function = build_function(config.model.derived)
    if function is not None:  # a mistake shows before the long wait
        jax.eval_shape(lambda: function(model.shaped_for(as_records(records)).params))

    rivals = {Path(source).name: load_model(source) for source in config.report.rivals}
    method, key = build_method(config.method), jax.random.key(config.seed)
    if config.report.profile and (not isinstance(method, MaximumLikelihood) or model.redundancy):
        raise InputError("report.profile needs maximum likelihood and meaningful parameters.")

    announce("Compiling and fitting")
    fitted = fit(model, records, method, key)
    others = {name: fit(rival, records, method, key) for name, rival in rivals.items()}

    announce("Drawing the report")
    derived = None if function is None else fitted.derived(function)
    summary = summarise(fitted, derived)
    result = {
        "status": fitted.status,
        "message": fitted.message,
        "params": _with_errors(fitted.params, fitted.stderr),
        "derived": {} if derived is None else _with_errors(derived.value, derived.stderr),
        "loglik": fitted.loglik,
        "aic": fitted.aic,
        "bic": fitted.bic,
        "n_obs": fitted.n_obs,
    }
    sections = fit_report.sections(fitted, records, summary)
    if others:
        table = compare({"this model": fitted, **others})
        sections.insert(1, Section("Rival models", "Lower AIC and BIC are better.", [table]))
        result["comparison"] = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
    if isinstance(model, StateSpace):
        sections.append(fit_report.order(suggest_order(records, model.horizon)))
    if np.isfinite(fitted.loglik):
        if config.report.responses or isinstance(model, StateSpace):
            sections += fit_report.responses(fitted)
        if config.report.loss:
            sections.append(fit_report.loss(fitted, records))
        if config.report.profile:
            found = profile(fitted, records)
            sections.append(fit_report.profile(found))
            result["profile"] = dict(zip(fitted.names, found.ends, strict=True))
    verdict = fit_report.verdict(fitted)
    return Outcome(bool(fitted.ok), verdict, summary, result, _arrays(fitted, records), sections)


def _with_errors(values: Any, errors: Any) -> dict[str, Any]:
    pairs = zip(jax.tree.leaves_with_path(values), jax.tree.leaves(errors), strict=True)
    return {
        leaf_name(path) if path else "value": {"value": value, "stderr": error}
        for (path, value), error in pairs
        if eqx.is_array(value)
    }


def _arrays(fitted: Fit, records: list[Data]) -> dict[str, Any]:
    columns = {
        "record": [np.full(len(record), i) for i, record in enumerate(records)],
        **{name: [getattr(record, name) for record in records] for name in ("t", "y", "u")},
    }
    for name, rows in (
        ("simulated", fitted.simulate(records)),
        ("predicted", fitted.predict(records)),
    ):
        columns |= {name: [r.mean for r in rows], f"{name}_var": [r.var for r in rows]}
    return {
        "names": fitted.names,
        "estimates": fitted.estimates,
        "cov": fitted.cov,
        "loss": fitted.history.loss,
        **{name: np.concatenate(parts) for name, parts in columns.items()},
    }
