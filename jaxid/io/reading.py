"""From a table to `Data`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, overload

import numpy as np

from jaxid.base.arrays import first_of
from jaxid.base.errors import FitWarning, InputError, plural, require_choice, suggest
from jaxid.data.measurements import Data, dated
from jaxid.io import cells, labview, nonmem
from jaxid.io.censoring import censored_numbers
from jaxid.io.channels import shared_times
from jaxid.io.covariates import covariate, described
from jaxid.io.deviations import deviations_of, refuse_whole_sigma, sigmas_of
from jaxid.io.formats import open_sheet
from jaxid.io.options import Options, listed
from jaxid.io.renaming import by_old_name, renamed, require_names
from jaxid.io.sheet import Sheet, Times, matches

Column = str | int
Columns = Column | Sequence[Column] | None
OPTIONS = tuple(field.name for field in fields(Options) if field.name != "wanted")


@overload
def read(
    path: Any,
    outputs: Columns = None,
    inputs: Columns = None,
    time: Columns = None,
    *,
    record: Column,
    **options: Any,
) -> list[Data]: ...
@overload
def read(
    path: Any,
    outputs: Columns = None,
    inputs: Columns = None,
    time: Columns = None,
    dt: float | str | None = None,
    sigma: str | float | Sequence[str | float] | None = None,
    record: Column | None = None,
    **options: Any,
) -> Data | Any: ...  # a file may hold several experiments
def read(
    path: Any,
    outputs: Columns = None,
    inputs: Columns = None,
    time: Columns = None,
    dt: float | str | None = None,
    sigma: str | float | Sequence[str | float] | None = None,
    record: Column | None = None,
    *,
    groups: Columns = None,
    where: Mapping[Column, Any] | None = None,
    units: Mapping[str, str] | None = None,
    input_before: float | Sequence[float] | str | None = None,
    layout: str | None = None,
    limit: float | None = None,
    covariates: Columns = None,
    rename: Mapping[str, str] | None = None,
    **options: Any,
) -> Data | list[Data]:
    """Read a file of text, arrays or signals, or a DataFrame, as `Data` or a list of it.

    Each record has `y` of `(rows, ny)`, `u` of `(rows, nu)` and `t` of `(rows,)`. A column is given
    by its name, or by its number from 0. The layout is detected; where a file is ambiguous, the
    error names the option that settles it.

    Args:
        path: A file's path, an open file, or a pandas or polars DataFrame.
        outputs: The output columns. Only an iddata object can do without.
        inputs: The input columns.
        time: The column of times, or a pair with the date and the clock time. Dates and clock
            times count from each record's first row.
        dt: The spacing of the rows, or the column or variable that holds it.
        sigma: For each output, the column of its known standard deviations, or one number.
        record: A column that tells records apart. The result is then a list, in the order in
            which the records first appear.
        groups: Text columns to keep, for a regression's separate parameters.
        where: Keep only the rows that have these values: `{"line": "cal33"}`. A list means any.
        units: For the plots, by a channel's name or "time". They replace any in the file.
        input_before: What the inputs held before each record: numbers, or "first" for its first
            row's. A list of lists has an entry for each record.
        layout: "nonmem" for an event table, which gives a list with a record for each subject.
            `time`, `record` and one of `outputs` then stand for TIME, ID and DV, where those have
            other names. Otherwise `outputs` choose among the labels in DVID.
        limit: For outputs written BQL, the limit that they are below. <0.5 names its own.
        covariates: Columns that describe a subject. Each record takes its first value of them.
        rename: New names for outputs and inputs, which tables and plots then show:
            `{"y": "level"}`. `units` may go by either name.
        **options:
            names: Names for all the columns, in place of any header.
            header: The number of the header's line, from 1, or False if there is none.
            first_line, last_line: The numbers of the lines of the first and the last row.
            comments: Whether a row that starts with # or % is a comment.
            sheet: The name or number of a workbook's sheet; or a MATLAB variable, an HDF5 or
                TDMS group, or a file in a zip archive.
            separator, decimal, encoding: Such as ";", "," and "cp1252".
            missing: Further words or numbers that mark a missing value.
            blank: Whether a blank row is "missing", or is to "skip".
            dayfirst: Whether 01/02/2024 is in February.
            time_format: A `strptime` pattern for other dates and times, or "number".
            time_unit: Of the times from dates and clocks: "s", "min", "h" or "d".
    """
    for name in options:
        require_choice("An option of read", name, OPTIONS)
    if time is not None and dt is not None:
        raise InputError("Both time and dt were given. Name the time column or give the spacing.")
    if not isinstance(where, Mapping | None):
        raise InputError(f'where maps columns to values, as in {{"line": "cal33"}}, not {where!r}.')
    if not isinstance(units, Mapping | None):
        raise InputError(f'units maps names to units, as in {{"time": "s"}}, not {units!r}.')
    rename = {} if rename is None else rename
    require_names(rename)
    units = by_old_name(units or {}, rename)
    labels = [*listed(record), *listed(groups), *(where or {})]
    named = [x for x in [*listed(sigma), dt] if isinstance(x, str)]
    wanted = *listed(outputs), *listed(inputs), *listed(time), *named, *labels, *listed(covariates)
    if not (limit is None or (isinstance(limit, int | float) and np.isfinite(limit))):
        raise InputError(f"limit must be a number, not {limit!r}.")
    if layout is not None:
        require_choice("layout", layout, ("nonmem",))
        others = {
            "dt": dt,
            "sigma": sigma,
            "groups": listed(groups) or None,
            "input_before": input_before,
        }
        if name := next((name for name, given in others.items() if given is not None), ""):
            raise InputError(f'{name} does not apply to layout="nonmem".')
        wanted = *listed(inputs), *listed(time), *labels
        sheet = open_sheet(path, Options(**options, wanted=wanted or ("TIME",)), labels)
        given = inputs, time, record, where, limit, units, covariates
        return [renamed(one, rename) for one in _subjects(sheet, listed(outputs), *given)]
    sheet = open_sheet(path, Options(**options, wanted=wanted), labels)
    hint = nonmem.hint(sheet)
    try:
        found = to_data(
            sheet,
            outputs,
            inputs,
            time,
            dt,
            sigma,
            record,
            groups,
            where,
            units,
            input_before,
            limit,
            covariates,
        )
    except InputError as error:
        raise InputError(f"{error} {hint}") if hint else error from None
    for caution in filter(None, [hint, sheet.facts.get("caution")]):
        warnings.warn(caution, FitWarning, stacklevel=2)
    if isinstance(found, Data):
        return renamed(found, rename)
    return [renamed(one, rename) for one in found]


def _subjects(
    sheet: Sheet,
    outputs: list[Any],
    inputs: Any,
    time: Any,
    record: Any,
    where: Any,
    limit: Any,
    units: Any,
    covariates: Any,
) -> list[Data]:
    filters = {sheet.one(name): values for name, values in (where or {}).items()}
    rows = chosen_rows(sheet, range(len(sheet.names)), filters)
    # A label in DVID is no column.
    is_column = (
        len(outputs) == 1 and isinstance(outputs[0], str) and bool(matches(outputs[0], sheet.names))
    )
    named = {"TIME": time, "ID": record, "DV": outputs[0] if is_column else None}
    chosen = [] if is_column else outputs
    applied, asked = _channels(sheet, inputs), _channels(sheet, covariates)
    return nonmem.subjects(sheet, rows, named, chosen, applied, limit, units, asked)


def to_data(
    sheet: Sheet,
    outputs: Any,
    inputs: Any,
    time: Any,
    dt: Any,
    sigma: Any,
    record: Any,
    groups: Any,
    where: Any,
    units: Any,
    input_before: Any = None,
    limit: float | None = None,
    covariates: Any = None,
) -> Any:
    if not listed(outputs) and not listed(inputs):
        outputs, inputs = sheet.defaults.get("outputs"), sheet.defaults.get("inputs")
    named_time = time is not None
    time = sheet.defaults.get("time") if time is None and dt is None else time
    record = sheet.defaults.get("record") if record is None else record
    ys, us, gs, cs = (_channels(sheet, names) for names in (outputs, inputs, groups, covariates))
    if not ys:
        raise InputError(
            f"outputs is empty. Name at least one column of {sheet.source}. "
            f"{suggest('', sheet.names[:50])}"
        )
    ts = [sheet.one(name) for name in listed(time)]
    if any(isinstance(x, int) for x in listed(outputs)) and "outputs" not in sheet.defaults:
        refuse_whole_sigma(sheet, sigma)
    sds = sigmas_of(sheet, sigma, len(ys))
    rs = [sheet.one(name) for name in listed(record)]
    filters = {sheet.one(name): values for name, values in (where or {}).items()}
    used = [*ys.values(), *us.values(), *gs.values(), *cs.values(), *ts, *rs, *filters]
    used += [entry for entry in sds if isinstance(entry, int)]
    own_times = shared_times(sheet, used)
    ts = ts or (own_times if dt is None else [])
    rows = chosen_rows(sheet, [*used, *ts], filters)
    gaps = _gaps(sheet, set(ys.values()), used)

    if sheet.timed_by:
        ts, rows = labview.own_times(sheet, [*ys.values(), *us.values()], ts, rows, named_time)
    least = np.nan if limit is None else limit
    measured, sides = zip(
        *(censored_numbers(sheet, x, rows, least) for x in ys.values()), strict=True
    )
    y = _side_by_side(list(measured), len(rows))
    censored = np.column_stack(sides) if any(map(np.any, sides)) else None
    u = _side_by_side([sheet.numbers(x, rows, complete=True) for x in us.values()], len(rows))
    deviations = deviations_of(sheet, sds, rows, y)
    spacing = _spacing(sheet, dt)
    texts = {name: sheet.labels(column, rows) for name, column in gs.items()}
    traits = {name: covariate(sheet, column, rows) for name, column in cs.items()}
    stated = {name: sheet.unit(column) for name, column in (ys | us).items()}

    stamped = sheet.is_stamped(ts)

    def part(own: Any, before: Any, name: str | None = None) -> Data:
        t, unit, stamps, seconds = _times(sheet, ts, rows[own]) if ts else (None, "", None, 0)
        if stamped and (units or {}).get("time", unit) != unit:
            raise InputError(
                f"units has time in {units['time']!r}, but dates and clock times are counted in "
                f"{unit!r}. Drop that unit, or set time_unit."
            )
        known = deviations if deviations is None or deviations.ndim == 1 else deviations[own]
        measured, applied = (np.insert(y, gaps, np.nan, axis=0), None) if gaps else (y[own], u[own])
        coded = {name: labels[own] for name, labels in texts.items()}
        shown = {**stated, "time": unit, **(units or {})}
        named: dict[str, Any] = {"groups": coded, "units": shown, "input_before": before}
        if censored is not None:
            named["censored"] = np.insert(censored, gaps, 0, axis=0) if gaps else censored[own]
        data = Data(measured, applied, t, spacing, known, list(ys), list(us), **named, name=name)
        data = described(data, traits, own, asked=cs)
        return data if stamps is None else dated(data, stamps, seconds)

    if not rs:
        return part(slice(None), *_for_each_record(input_before, 1))
    members: dict[tuple[str, ...], list[int]] = {}
    for place, label in enumerate(zip(*(sheet.labels(column, rows) for column in rs), strict=True)):
        members.setdefault(label, []).append(place)
    befores = _for_each_record(input_before, len(members))
    return list(map(part, map(np.array, members.values()), befores, map(" ".join, members)))


def _for_each_record(before: Any, count: int) -> list[Any]:
    before = before.tolist() if isinstance(before, np.ndarray) else before
    if not isinstance(before, list | tuple) or all(np.ndim(entry) == 0 for entry in before):
        return [before] * count
    if len(before) != count:
        raise InputError(
            f"input_before has {plural(len(before), 'list')}, for {plural(count, 'record')}. Give "
            'one for each record, one number for each input, or "first".'
        )
    return list(before)


def _side_by_side(columns: list[np.ndarray], rows: int) -> np.ndarray:
    if len(columns) == 1:
        return columns[0][:, None]
    return np.column_stack([np.zeros((rows, 0)), *columns])


def _channels(sheet: Sheet, names: Columns) -> dict[str, int]:
    """Each channel's column. It keeps the name that it was asked for by."""
    channels: dict[str, int] = {}
    for name in listed(names):
        columns = sheet.find(name)
        asked = name.strip() if isinstance(name, str) and len(columns) == 1 else None
        for column in columns:
            own = sheet.names[column] if asked is None else asked
            if column in channels.values():
                raise InputError(f"Column {own!r} is named twice.")
            channels[own if own not in channels else f"{own} ({column})"] = column
    return channels


def chosen_rows(sheet: Sheet, used: Sequence[int], filters: Mapping[int, Any]) -> np.ndarray:
    lengths = {sheet.names[column]: len(sheet.columns[column]) for column in used}
    if len(set(lengths.values())) > 1:
        raise InputError(f"In {sheet.source} these differ in length: {lengths}.")
    rows = np.arange(len(sheet.columns[used[0]]))
    for column, values in filters.items():
        texts = sheet.texts(column, rows)
        known, kept = dict.fromkeys(texts), np.zeros(len(rows), bool)
        for value in listed(values):
            same = [x for x in known if value in (x, cells.number(x, "." if "." in x else ","))]
            if not same:
                raise InputError(
                    f"No row has {value!r} in {sheet.names[column]!r}. "
                    f"{suggest(str(value), list(known)[:50])}"
                )
            kept |= np.isin(texts, same)
        rows = rows[kept]
    if not len(rows):
        raise InputError("where leaves no row.")
    return rows


def _gaps(sheet: Sheet, outputs: set[int], used: Sequence[int]) -> list[int]:
    """The blank rows that are missing measurements. Only a table of outputs alone can have any."""
    if not sheet.blanks or sheet.options.blank == "skip":
        return []
    if sheet.options.blank == "missing":
        if set(used) != outputs:
            raise InputError(
                f"{sheet.source}, {sheet.place} {sheet.blanks[0][1]}, is blank, but only outputs "
                "may be missing."
            )
        return [row for row, _ in sheet.blanks]
    inner = [line for row, line in sheet.blanks if 0 < row < len(sheet.columns[0])]
    if inner and len(outputs) == len(sheet.names):
        raise InputError(
            f"{sheet.source}, {sheet.place} {inner[0]}, is blank. That may be a missing "
            'measurement, or just space. Give blank="missing" or blank="skip".'
        )
    return []


def _spacing(sheet: Sheet, dt: Any) -> Any:
    if not isinstance(dt, str):
        return dt
    column = sheet.one(dt)
    values = sheet.numbers(column, np.arange(len(sheet.columns[column])))
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) != 1:
        raise InputError(
            f"dt names {dt!r}, which holds {len(distinct)} different values. Use time for times."
        )
    return distinct[0]


def _times(sheet: Sheet, columns: Sequence[int], rows: np.ndarray) -> Times:
    found = sheet.times(columns, rows)
    # A stamp that repeats is a clock that is too coarse, and no second measurement at one time.
    wrong = np.diff(found.t) <= 0 if sheet.is_stamped(columns) else np.diff(found.t) < 0
    if (i := first_of(np.flatnonzero(wrong))) is not None:
        before, here = sheet.texts(columns[-1], rows[i : i + 2])
        raise InputError(
            f"{sheet.where(rows[i + 1], columns[-1])}: times must increase, but {here} follows "
            f"{before}. Sort the rows, or name the column that tells records apart with record."
        )
    return found
