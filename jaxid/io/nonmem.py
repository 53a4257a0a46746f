"""Event tables in NONMEM's layout: a row for each dose and each measurement of each subject."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxid.base import limits
from jaxid.base.arrays import first_of, on_device
from jaxid.base.errors import InputError, require_choice
from jaxid.base.node import replaced
from jaxid.data.doses import Doses
from jaxid.data.measurements import Data, dated
from jaxid.io import cells
from jaxid.io.censoring import censored_numbers
from jaxid.io.covariates import covariate, described
from jaxid.io.renaming import by_channel
from jaxid.io.sheet import Sheet, matches

ITEMS = "ID TIME DV AMT EVID MDV CMT RATE DUR ADDL II DVID CENS LLOQ".split()  # noqa: SIM905

# Items that change what a row means. A table is refused where one is in use.
_UNSUPPORTED = {
    "SS": "a steady state. Write the earlier doses out, with ADDL and II",
    "LIMIT": "a second limit of a censored value. Drop the column to leave that side open",
    **dict.fromkeys(("DATE", "DAT1", "DAT2", "DAT3"), "dates. Give TIME as elapsed time"),
    **dict.fromkeys(("PCMT", "CALL", "CONT", "L2"), "a control of NONMEM itself. Drop the column"),
}
_OBSERVATION, _DOSE, _OTHER = 0, 1, 2  # of EVID
_HINT = 'This looks like an event table, whose doses and MDV rows need layout="nonmem".'


def hint(sheet: Sheet) -> str:
    """What to tell one who reads an event table as a plain one."""
    known = {item for item in ITEMS if matches(item, sheet.names)}
    return _HINT if {"TIME", "DV"} <= known and known & {"AMT", "EVID", "MDV"} else ""


class _Table(NamedTuple):
    """Some rows of a sheet, and the column of each item that it has."""

    sheet: Sheet
    rows: np.ndarray
    columns: dict[str, int]

    def at(self, chosen: np.ndarray) -> "_Table":
        return self._replace(rows=self.rows[chosen])

    def item(self, name: str, default: float = 0) -> np.ndarray:
        """An empty cell, or a point, has the default."""
        if name not in self.columns:
            return np.full(len(self.rows), float(default))
        return np.nan_to_num(self.sheet.numbers(self.columns[name], self.rows), nan=default)

    def refuse(self, wrong: np.ndarray, name: str, problem: str) -> None:
        if (row := first_of(self.rows[wrong])) is not None:
            column = self.columns.get(name, self.columns["TIME"])
            raise InputError(f"{self.sheet.where(row, column)}: {problem}.")


def subjects(
    sheet: Sheet,
    rows: np.ndarray,
    named: Mapping[str, Any],
    outputs: list[Any],
    inputs: Mapping[str, int],
    limit: float | None,
    units: Mapping[str, str],
    asked: Mapping[str, int],
) -> list[Data]:
    """A record for each subject. `named` gives the columns of items that go by another name.

    Every other column is a covariate; those that were `asked` for have the names that were given.
    """
    table = _Table(sheet, _without_comments(sheet, rows), _columns(sheet, named))
    kinds = _kinds(table)
    channels, names = _channels(table, kinds, outputs)
    ids = np.full(len(table.rows), "1", object)
    if "ID" in table.columns:
        ids = sheet.labels(table.columns["ID"], table.rows)
    firsts = np.flatnonzero(np.append(True, ids[1:] != ids[:-1]))
    again = np.ones(len(firsts), bool)
    again[np.unique(ids[firsts].astype(str), return_index=True)[1]] = False
    table.at(firsts).refuse(again, "ID", "this subject has appeared before. Sort by ID and TIME")
    used = {*table.columns.values(), *inputs.values(), *asked.values()}
    others = {name: column for column, name in enumerate(sheet.names) if column not in used}
    others |= asked
    units = by_channel(units, ("time", *names, *inputs))
    for name in (*(units.keys() - {"time"}),):
        require_choice("A name in units", name, ("time", *names, *inputs))
    covariates = {name: covariate(sheet, column, table.rows) for name, column in others.items()}
    values = _measurements(table, channels, len(names), limit)

    def subject(own: np.ndarray) -> Data:
        data = _record(
            table.at(own), kinds[own], (values[0][own], values[1][own]), names, inputs, units
        )
        return described(replaced(data, name=str(ids[own[0]])), covariates, own, asked)

    return list(map(subject, np.split(np.arange(len(ids)), firsts[1:])))


def _columns(sheet: Sheet, named: Mapping[str, Any]) -> dict[str, int]:
    found = {
        item: sheet.one(item) for item in (*ITEMS, *_UNSUPPORTED) if matches(item, sheet.names)
    }
    found |= {item: sheet.one(name) for item, name in named.items() if name is not None}
    for item, option in {"TIME": "time", "DV": "outputs"}.items():
        if item not in found:
            raise InputError(
                f"{sheet.source} has no column {item}, which an event table needs. If it has "
                f"another name, give that as {option}."
            )
    return found


def _without_comments(sheet: Sheet, rows: np.ndarray) -> np.ndarray:
    """By custom, a first column named C marks the rows to ignore with a C."""
    return rows[sheet.texts(0, rows) != "C"] if sheet.names[0].upper() == "C" else rows


def _kinds(table: _Table) -> np.ndarray:
    """Each row's EVID, which without that column follows from AMT and MDV."""
    for name, meaning in _UNSUPPORTED.items():
        if name in table.columns:
            texts = table.sheet.texts(table.columns[name], table.rows)
            used = np.array([np.nan_to_num(cells.number(text, ".")) != 0 for text in texts])
            table.refuse(used, name, f"jaxid does not support {name}, {meaning}")
    amount = table.item("AMT")
    kinds = table.item("EVID") if "EVID" in table.columns else np.where(amount, _DOSE, _OBSERVATION)
    reset = "jaxid does not support the resets EVID 3 and 4. Give each occasion an ID of its own"
    table.refuse(np.isin(kinds, (3, 4)), "EVID", reset)
    table.refuse(~np.isin(kinds, (0, 1, 2)), "EVID", "EVID is 0, 1 for a dose, or 2 for neither")
    table.refuse((amount != 0) & (kinds != _DOSE), "AMT", "a row with an amount needs EVID 1")
    table.refuse(amount < 0, "AMT", "an amount cannot be negative")
    table.refuse(~np.isin(table.item("MDV"), (0, 1)), "MDV", "MDV is 0, or 1 for a missing value")
    return np.where((kinds == _OBSERVATION) & (table.item("MDV") == 1), _OTHER, kinds)


def _channels(table: _Table, kinds: np.ndarray, wanted: list[Any]) -> tuple[np.ndarray, list[str]]:
    """Each row's output, or −1; and their names. DVID tells them apart, or else CMT does."""
    seen, plain = kinds == _OBSERVATION, table.sheet.names[table.columns["DV"]]
    item = next((name for name in ("DVID", "CMT") if name in table.columns), None)
    labels = np.full(len(kinds), plain, object)
    if item is not None:
        texts = table.sheet.texts(table.columns[item], table.rows)
        if len(set(texts[seen])) > 1 or (item == "DVID" and wanted):
            table.refuse(seen & np.isin(texts, ("", ".", "nan")), item, "the output has no label")
            labels = texts
    names = list(dict.fromkeys(labels[seen])) or [plain]
    if all(name.isdigit() for name in names):
        names.sort(key=int)
    for name in map(str, wanted):
        require_choice("In an event table, an entry of outputs", name, names)
    names = [*map(str, wanted)] or names
    places = np.array([names.index(x) if x in names else -1 for x in labels])
    return np.where(seen, places, -1), [f"{plain}{x}" if x.isdigit() else x for x in names]


def _measurements(
    table: _Table, channels: np.ndarray, count: int, limit: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's outputs, and which of them are censored."""
    seen = np.flatnonzero(channels >= 0)
    measured = table.at(seen)
    least = measured.item("LLOQ", np.nan if limit is None else limit)
    values, sides = censored_numbers(table.sheet, table.columns["DV"], measured.rows, least)
    flags = measured.item("CENS")
    measured.refuse(
        ~np.isin(flags, (-1, 0, 1)), "CENS", "CENS is 0, 1 for below DV, or -1 for above"
    )
    values = np.where(np.isnan(values) & (flags == 1), least, values)
    measured.refuse(np.isnan(values) & (flags != 0), "DV", "a censored row needs its limit in DV")
    y, censored = np.full((len(channels), count), np.nan), np.zeros((len(channels), count), np.int8)
    y[seen, channels[seen]], censored[seen, channels[seen]] = values, np.where(flags, flags, sides)
    return y, censored


def _record(
    table: _Table,
    kinds: np.ndarray,
    values: tuple[np.ndarray, np.ndarray],
    outputs: list[str],
    inputs: Mapping[str, int],
    units: Mapping[str, str],
) -> Data:
    """Rows without a measurement are kept only where inputs may change at them."""
    sheet, (y, censored) = table.sheet, values
    t, unit, stamps, seconds = sheet.times([table.columns["TIME"]], table.rows)
    table.refuse(np.diff(t, prepend=-np.inf) < 0, "TIME", "a subject's times must not decrease")
    kept = ~np.isnan(y).all(axis=1) | bool(inputs) | (stamps is not None)
    kept[0] |= not kept.any() or t[0] < t[kept | (kinds == _DOSE)][0]  # the state starts there
    u = [sheet.numbers(column, table.rows, complete=True) for column in inputs.values()]
    doses = _doses(table.at(kinds == _DOSE), t[kinds == _DOSE])
    if doses is not None:
        later = [
            np.sum(kept[i + 1 :] & (t[i + 1 :] == t[i])) for i in np.flatnonzero(kinds == _DOSE)
        ]
        doses = replaced(doses, _ahead=on_device(np.pad(later, (0, len(doses) - len(later)))))
    data = Data(
        y[kept],
        np.column_stack(u)[kept] if u else None,
        t[kept],
        outputs=outputs,
        inputs=list(inputs),
        units={"time": unit, **units},
        doses=doses,
        censored=censored[kept] if censored.any() else None,
    )
    return data if stamps is None else dated(data, stamps, seconds)


def _doses(table: _Table, t: np.ndarray) -> Doses | None:
    """Those of the rows, and then their additional ones."""
    if not len(t):
        return None
    amount, rate, duration, more, every = map(table.item, ("AMT", "RATE", "DUR", "ADDL", "II"))
    state = table.item("CMT", 1)
    table.refuse(
        rate < 0, "RATE", "jaxid does not support a rate or a duration that the model sets"
    )
    table.refuse(duration < 0, "DUR", "a duration cannot be negative")
    table.refuse((rate > 0) & (duration > 0), "DUR", "give an infusion's RATE or its DUR, not both")
    table.refuse(state < 0, "CMT", "jaxid does not support turning a compartment off")
    table.refuse(state % 1 != 0, "CMT", "CMT is the number of a state, from 1")
    table.refuse((more < 0) | (more % 1 != 0), "ADDL", "ADDL is a whole number of further doses")
    table.refuse((more > 0) & (every <= 0), "ADDL", "further doses need their interval in II")
    table.refuse(np.cumsum(more) > limits.ROWS, "ADDL", "these are too many doses")
    duration = np.where(rate > 0, amount / np.where(rate > 0, rate, 1), duration)
    source = np.concatenate([np.arange(len(t)), np.repeat(np.arange(len(t)), more.astype(int))])
    turn = np.concatenate([0 * t, *(np.arange(1, count + 1) for count in more)])
    times = t[source] + turn * every[source]
    # 0.1 + 0.2 must not fall after a row at 0.3.
    times = np.where(turn > 0, [float(f"{x:.14g}") for x in times], times)
    return Doses(times, amount[source], np.maximum(state[source], 1) - 1, duration[source])
