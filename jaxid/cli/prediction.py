"""`jaxid predict`: a stored fit applied to new data."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.cli.building import load_model, require_same_origin, within_population
from jaxid.cli.config import data_settings, parse_config, validate_data
from jaxid.cli.outcome import RESOLVED
from jaxid.cli.schema import PopulationSection
from jaxid.data.dates import written
from jaxid.data.measurements import Data
from jaxid.data.records import as_list, picked
from jaxid.estimate.judging import judged
from jaxid.estimate.result import Fit
from jaxid.io.archive import load, load_preparation
from jaxid.io.formats import open_sheet
from jaxid.io.options import Options, listed
from jaxid.io.reading import OPTIONS, chosen_rows, read, to_data
from jaxid.io.renaming import renamed
from jaxid.io.sheet import matches
from jaxid.io.writing import csv_bytes
from jaxid.signals.recipe import Preparation

# How the first file was laid out says nothing about the next.
_CARRIED = (
    "outputs",
    "inputs",
    "time",
    "dt",
    "record",
    "groups",
    "names",
    "rename",
    "time_unit",
    "missing",
    "layout",
    "limit",
    "covariates",
)


def predict_file(
    result: Path,
    path: Path,
    source: str | None,
    horizon: int | None,
    settings: Sequence[str],
    initial: str = "auto",
) -> tuple[bytes, bool]:
    """CSV with each row's prediction, and whether that is from an estimated initial state.

    A `horizon` of None gives the simulation.
    """
    beside = result.name == "result.jaxid" and (result.parent / RESOLVED).exists()
    result = result.parent if beside else result
    config = parse_config(result / RESOLVED) if result.is_dir() else {}
    source = source or config.get("model", {}).get("source")
    model = None if source is None else load_model(source)
    if model is not None and "population" in config:
        model = within_population(model, PopulationSection(**config["population"]))
    stored = load(result, model)
    fit = getattr(stored, "fit", stored)
    if not isinstance(fit, Fit):
        raise InputError(f"{result} holds no single fit to predict with.")
    done = load_preparation(result)
    if done is not None and done.origin is not None and not config:
        raise InputError(f"{result} has a trend in timestamps. Predict from its run's folder.")

    groups = [name for name, _ in getattr(fit.model, "levels", ())]
    table: dict[str, Any] = {
        "outputs": list(fit.outputs),
        "inputs": [x for x in fit.inputs if x not in groups],
        "groups": groups,
    }
    if config:
        table = {key: value for key, value in config.get("data", {}).items() if key in _CARRIED}
        if config.get("data", {}).get("input_before") == "first":  # numbers were that file's own
            table["input_before"] = "first"
    given = data_settings(settings)
    if "names" in table and _has_names(path, table, given):
        del table["names"]
    if "time" in given or "dt" in given:
        table = {key: value for key, value in table.items() if key not in ("time", "dt")}
    elif not config and fit.model.dynamic:
        if not fit.model.discrete or (done is not None and done.slope.any()):
            raise InputError("The rows need times. Add --set time=COLUMN or --set dt=SPACING.")
        table["dt"] = float(fit.dt) / (1 if done is None else done.decimate)
    section = validate_data(table | given | {"path": str(path)})
    records, labels, where = _read(
        section.model_dump(exclude={"rename"}),
        config.get("data", {}).get("sigma"),
        {} if "where" in given else config.get("data", {}).get("where", {}),
        fit.outputs if horizon is None or not fit.model.dynamic else (),
    )
    # The run's new names are for its own columns, which --set may have replaced.
    channels = records[0].outputs + records[0].inputs
    rename = {old: new for old, new in section.rename.items() if matches(old, channels)}
    records = [renamed(record, given.get("rename", rename)) for record in records]
    for role in {"outputs", "inputs"} & given.keys():
        records = [_renamed(record, role, getattr(fit, role)) for record in records]
    if done is not None:
        require_same_origin(done, section.model_copy(update={"where": where}))
        # Absent outputs cannot be resampled, so zeros stand in meanwhile.
        absent = np.all(np.isnan(np.vstack([record.y for record in records])), axis=0)[None]
        records = done.apply([replaced(r, y=np.where(absent, 0, r.y)) for r in records])
        records = [replaced(r, y=np.where(absent, np.nan, r.y)) for r in records]
    records, estimated = judged(fit, records, horizon is None, initial)
    found = fit.simulate(records) if horizon is None else fit.predict(records, horizon)
    return csv_bytes(_columns(records, found, done, fit.model.dynamic, labels)), estimated


def _renamed(record: Data, role: str, names: tuple[str, ...]) -> Data:
    """Columns of other names stand for the fit's channels in order."""
    own = getattr(record, role)
    order = [place for name in names for place in matches(name, own)]
    if len(names) == len(own) and sorted(order) == list(range(len(own))):
        record = picked(record, *((order, None) if role == "outputs" else (None, order)))
        own = getattr(record, role)
    if any(found and found != [i] for i, found in enumerate(matches(x, names) for x in own)):
        raise InputError(f"{role} must follow the order of the fit's, which is {list(names)}.")
    if len(own) != len(names):
        return record
    return replaced(record, **{role: names}, units=())


def _has_names(path: Path, table: dict[str, Any], given: dict[str, Any]) -> bool:
    """Whether the new file's own header has the names that the first file had to be given."""
    options = {name: value for name, value in given.items() if name in OPTIONS and name != "names"}
    wanted = [
        x for x in [*table.get("inputs", ()), *table.get("outputs", ())][:1] if isinstance(x, str)
    ]
    return all(
        matches(name, open_sheet(path, Options(**options, wanted=tuple(wanted))).names)
        for name in wanted
    )


def _read(
    arguments: dict[str, Any], sigma: Any, where: dict[str, Any], optional: Sequence[str]
) -> tuple[list[Data], dict[str, list[str]], dict[str, Any]]:
    """The new records, their labels, and the filter that chose their rows.

    The columns of the run's `sigma` and `where` may be absent, as may the `optional` outputs.
    """
    if arguments["layout"] is not None:
        subjects = as_list(read(**arguments))
        return subjects, {"ID": [str(subject.name) for subject in subjects]}, arguments["where"]
    del arguments["layout"]
    options = {name: arguments.pop(name) for name in OPTIONS}
    labels = [*listed(arguments["record"]), *arguments["groups"], *arguments["where"]]
    wanted = *arguments["inputs"], *listed(arguments["time"]), *labels, *arguments["covariates"]
    wanted += () if optional else tuple(arguments["outputs"])
    sheet = open_sheet(arguments.pop("path"), Options(**options, wanted=wanted), [*labels, *where])
    if not sheet.is_stamped([sheet.one(name) for name in listed(arguments["time"])]):
        sheet.options = replace(sheet.options, time_unit="s")  # numbers are in the fit's unit
    known = [*sheet.names, *sheet.matrices]
    arguments["where"] |= {name: values for name, values in where.items() if matches(name, known)}
    if len(optional) == len(arguments["outputs"]):
        pairs = zip(arguments["outputs"], optional, strict=True)
        arguments["outputs"] = [
            name if isinstance(x, int) and x >= len(sheet.names) else x for x, name in pairs
        ]
    absent = [x for x in arguments["outputs"] if isinstance(x, str) and not matches(x, known)]
    if optional and sheet.columns:
        rows = len(sheet.columns[sheet.find(wanted[0])[0] if wanted else 0])
        sheet.names += absent
        sheet.columns += [np.full(rows, np.nan) for _ in absent]
    if arguments["sigma"] is None and all(
        matches(x, known) for x in listed(sigma) if isinstance(x, str)
    ):
        arguments["sigma"] = sigma
    records = as_list(to_data(sheet, **arguments))
    if arguments["record"] is None:
        numbers = {"record": [str(i + 1) for i in range(len(records))]} if records[1:] else {}
        return records, numbers, arguments["where"]
    kept = {sheet.one(name): value for name, value in arguments["where"].items()}
    column = sheet.one(arguments["record"])
    found = sheet.labels(column, chosen_rows(sheet, [column], kept))
    return records, {sheet.names[column]: list(dict.fromkeys(found))}, arguments["where"]


def _columns(
    records: list[Data],
    found: list[Any],
    done: Preparation | None,
    timed: bool,
    labels: dict[str, list[str]],
) -> list[tuple[str, Any]]:
    first, ny = records[0], len(records[0].outputs)
    t, y, u = (np.concatenate([getattr(record, name) for record in records]) for name in "tyu")
    mean, var = (
        np.concatenate([getattr(part, name) for part in found]) for name in ("mean", "var")
    )
    prefixes = ["", ""]
    if done is not None:  # back to the file's own levels, unless a step took them away
        line = done.intercept[None] + np.outer(t, done.slope)
        if done.highpass is not None:
            line = np.zeros_like(line)
        y, mean = (x + line[:, :ny] * (done.difference[0] == 0) for x in (y, mean))
        u = u + line[:, ny:] * (done.difference[1] == 0)
        filtered = "filtered " if done._prefilters else ""
        prefixes = ["change of " * order + filtered for order in done.difference]
    columns: list[tuple[str, Any]] = [("time", t)] * timed
    dates = [own for record in records if (own := record.dates) is not None]
    if len(dates) == len(records):
        columns.append(("date", written(np.concatenate(dates))))
    columns[:0] = [(name, np.repeat(own, list(map(len, records)))) for name, own in labels.items()]
    for i, name in enumerate(first.inputs):
        values = (
            [dict(r.levels)[name][int(code)] for r in records for code in np.asarray(r.u)[:, i]]
            if name in dict(first.levels)
            else u[:, i]
        )
        columns.append((prefixes[1] + name, values))
    for i, name in enumerate(prefixes[0] + name for name in first.outputs):
        known = np.isfinite(var[:, i])
        parts = {
            "": y[:, i],
            " predicted": np.where(known, mean[:, i], np.nan),
            " sd": np.where(known, var[:, i], np.nan) ** 0.5,
        }
        columns += [(name + suffix, values) for suffix, values in parts.items()]
    return columns
