"""A fit as a run stores it: its figures, arrays and report."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxid.base.table import Table
from jaxid.cli.outcome import PREPARATION, Outcome
from jaxid.cli.schema import Config
from jaxid.data.measurements import Data
from jaxid.estimate.history import PathHistory
from jaxid.estimate.judging import judged
from jaxid.estimate.profile import profile
from jaxid.estimate.result import Fit
from jaxid.estimate.summary import summarise
from jaxid.estimate.wrapper import unwrapped
from jaxid.model.params import leaf_name
from jaxid.optimise.multistart import Starts
from jaxid.population.individuals import individuals
from jaxid.population.model import Population
from jaxid.regression.scoring import Scatter
from jaxid.report import fit_report, inputs, series
from jaxid.signals.recipe import Preparation
from jaxid.signals.validation import validate

_FIGURES = "loglik", "loglik_error", "aic", "bic", "n_obs"


def fit_outcome(
    config: Config,
    fitted: Fit,
    data: tuple[list[Data], list[Data] | None, Preparation],
    function: Callable[..., Any] | None,
) -> Outcome:
    """`data` is what `build_prepared` gives, and `function` gives the derived quantities."""
    records, held_out, done = data
    initial = config.validation.initial
    derived = None if function is None else fitted.derived(function)
    summary = summarise(fitted, derived)
    result = {
        "status": fitted.status,
        "message": fitted.message,
        "params": _with_errors(fitted.params, fitted.stderr),
        "derived": {} if derived is None else _with_errors(derived.value, derived.stderr),
        **{name: getattr(fitted, name) for name in _FIGURES},
        "starts": None if fitted.starts is None else _starts(fitted.starts, fitted.names),
        "preparation": fit_report.removed(done),
        "validation": {},
        "residual_statistics": {},
        "initial": {},
    }
    sections, validations, tables = (
        fit_report.sections(fitted, records, summary, initial, config.report.log),
        [],
        [],
    )
    if np.isfinite(fitted.loglik):
        for name, part in {"fitted": records, "new": held_out}.items():
            if part is None:
                continue
            asked = config.validation
            found = validate(fitted, part, asked.horizon, asked.lags, initial=initial)
            horizon = None if fitted.inputs else 1
            drawn = [] if part is records else [series.fit(fitted, part, horizon, initial=initial)]
            if drawn and fitted.inputs and fitted.model.dynamic:
                drawn.append(inputs.inputs(fitted, part))
            sections.append(fit_report.validation(found, f"Checks on the {name} data", *drawn))
            result["validation"][name] = [check._asdict() for check in found.checks]
            result["residual_statistics"][name] = [row._asdict() for row in found.statistics]
            result["initial"][name] = found.initial
            validations.append(found)
            table = found.summary()
            tables.append(
                Table([f"on the {name} data", *table.columns[1:]], table.rows, table.notes)
            )
        built_in = config.model is None or config.model.kind is not None
        if config.report.responses or (built_in and fitted.model.dynamic):
            sections += fit_report.responses(fitted, records)
        if isinstance(fitted.model, Population):
            result |= _of_population(fitted, records)
        if isinstance(fitted.history, Scatter):
            result["chi_square"] = {
                **fitted.history.partition._asdict(),
                "factor": fitted.history.factor,
            }
            if fitted.history.size_error is not None:
                size = getattr(unwrapped(fitted.model), "size", None)
                result["size"] = {"value": size, "stderr": fitted.history.size_error}
        if config.report.loss:
            sections.append(fit_report.loss(fitted, records))
        if config.report.profile:
            profiled = profile(fitted, records)
            sections.append(fit_report.profile(profiled))
            result["profile"] = dict(zip(fitted.names, profiled.ends, strict=True))
    sections += fit_report.preparation(done)
    verdict, arrays = fit_report.verdict(fitted, validations), _arrays(fitted, records, initial)
    saved = {"result.jaxid": fitted, PREPARATION: done}
    doubts = not all(found.ok for found in validations)
    ok = bool(fitted.ok)
    return Outcome(ok, verdict, summary, result, arrays, sections, tables, saved, doubts)


def _of_population(fitted: Fit, records: list[Data]) -> dict[str, Any]:
    own = individuals(fitted, records)
    each = {name: _with_errors(found.value, found.stderr) for name, found in own.items()}
    sampled = {k: getattr(fitted.history, k, None) for k in ("sampled_loglik", "sampled_error")}
    return {"individuals": each, "shrinkage": own.shrinkage, **sampled}


def _starts(starts: Starts, names: tuple[str, ...]) -> dict[str, Any]:
    counts = {"tried": starts.tried, "reached": starts.reached}
    if np.isinf(starts.rival_gap):
        return counts
    rival = dict(zip(names, np.asarray(starts.rival), strict=True))
    return counts | {"rival": rival, "rival_gap": starts.rival_gap}


def _with_errors(values: Any, errors: Any) -> dict[str, Any]:
    pairs = zip(jax.tree.leaves_with_path(values), jax.tree.leaves(errors), strict=True)
    return {
        leaf_name(path) if path else "value": {"value": value, "stderr": error}
        for (path, value), error in pairs
        if eqx.is_array(value)
    }


def _arrays(fitted: Fit, records: list[Data], initial: str) -> dict[str, Any]:
    columns = {
        "record": [np.full(len(record), i) for i, record in enumerate(records)],
        **{name: [getattr(record, name) for record in records] for name in ("t", "y", "u")},
    }
    for name, rows in (
        ("simulated", fitted.simulate(judged(fitted, records, True, initial).records)),
        ("predicted", fitted.predict(judged(fitted, records, False, initial).records)),
    ):
        columns |= {name: [r.mean for r in rows], f"{name}_var": [r.var for r in rows]}
    return {
        "names": fitted.names,
        "estimates": fitted.estimates,
        "cov": fitted.cov,
        "loss": fitted.history.loss,
        **({"path": fitted.history.path} if isinstance(fitted.history, PathHistory) else {}),
        **{name: np.concatenate(parts) for name, parts in columns.items()},
    }
