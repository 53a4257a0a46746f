"""Recorded signals, each of which has its own rate and start."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxid.base.errors import InputError, plural
from jaxid.io.arrays import renamed
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet, matches


class Sampling(NamedTuple):
    """Even samples, `rate` to each `unit` of time."""

    rate: float
    start: float = 0.0
    unit: str = "s"

    def __str__(self) -> str:
        rate_unit = "Hz" if self.unit == "s" else f"per {self.unit}"
        return f"{self.rate:.10g} {rate_unit} from {self.start:.10g} {self.unit}"


class Channel(NamedTuple):
    name: str
    values: np.ndarray
    unit: str
    sampling: Sampling | None


def from_channels(channels: Sequence[Channel], source: str, options: Options) -> Sheet:
    names, columns = [x.name for x in channels], [x.values for x in channels]
    sheet = Sheet(source, names, columns, options, units=dict(enumerate(x.unit for x in channels)))
    samplings = {i: x.sampling for i, x in enumerate(channels) if x.sampling is not None}
    return with_times(renamed(sheet), samplings)


def with_times(sheet: Sheet, samplings: Mapping[int, Sampling]) -> Sheet:
    """Add a column of times for each set of channels that were sampled together."""
    together: dict[tuple[Sampling, int], list[int]] = {}
    for column, sampling in samplings.items():
        if not (0 < sampling.rate < np.inf and np.isfinite(sampling.start)):
            raise ValueError(f"it says that {sheet.names[column]!r} was sampled at {sampling}")
        together.setdefault((sampling, len(sheet.columns[column])), []).append(column)
    for number, ((sampling, rows), columns) in enumerate(together.items(), 1):
        name = "time" if len(together) == 1 else f"time {number}"
        name = f"sample {name}" if matches(name, sheet.names) else name
        place = len(sheet.names)
        sheet.names.append(name)
        sheet.columns.append(sampling.start + np.arange(rows) / sampling.rate)
        sheet.units[place] = sampling.unit
        sheet.sampled_at |= dict.fromkeys([*columns, place], place)
        sheet.facts[name] = f"{plural(rows, 'row')} at {sampling}"
        sheet.facts[f"{name} is for"] = ", ".join(sheet.names[column] for column in columns)
    return sheet


def shared_times(sheet: Sheet, columns: Sequence[int]) -> list[int]:
    """The column of times that these channels have in common, if the file times any of them."""
    examples = {sheet.sampled_at[x]: x for x in columns if x in sheet.sampled_at}
    if len(examples) > 1:
        each = (
            f"{sheet.names[column]!r} has {sheet.facts[sheet.names[times]]}"
            for times, column in examples.items()
        )
        raise InputError(
            f"In {sheet.source} these were not sampled together: {'; '.join(each)}. Read each "
            "apart, as an output, and bring them to the same times: jid.prepare(data, "
            "resample=dt) changes a rate."
        )
    return list(examples)


def refuse_sheet(source: str, kind: str, options: Options) -> None:
    if options.sheet is not None:
        raise InputError(f"{source} is {kind}, so sheet does not apply.")
