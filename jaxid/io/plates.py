"""Plate readers' kinetic runs, which stand among settings and results."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile

from jaxid.base.errors import InputError
from jaxid.io.layout import SAMPLE, Line
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet

_WELL = re.compile(r"[A-P]\d\d?")


def without_results(lines: Sequence[Line], header: Line | None) -> Sequence[Line]:
    """Gen5 pads a run that was stopped with rows of 0:00:00 alone, and appends "Results"."""
    if header is None or "Time" not in header.cells or not any(map(_WELL.fullmatch, header.cells)):
        return lines

    def filled(line: Line) -> list[str]:
        return [cell for cell in line.cells if cell]

    kept = list(takewhile(lambda x: x.number < header.number or filled(x) != ["Results"], lines))
    while kept and filled(kept[-1]) in ([], ["0:00:00"], ["00:00:00"]):
        kept.pop()
    return kept


def wells_in_rows(lines: Sequence[Line], source: str, options: Options) -> Sheet | None:
    """Tecan's layout, with a column for each cycle; None for any other.

    Of several such blocks, `header` names the line of one's "Cycle Nr.".
    """
    starts = [
        place
        for place, (line, below) in enumerate(pairwise(lines[:SAMPLE]))
        if line.cells[:2] == ["Cycle Nr.", "1"] and "".join(below.cells[:1]).startswith("Time")
    ]
    chosen = [place for place in starts if options.header in (None, lines[place].number)]
    if not chosen:
        return None
    if chosen[1:]:
        numbers = " or ".join(f"header={lines[place].number}" for place in chosen)
        raise InputError(f"{source} has {len(chosen)} blocks of cycles. Give {numbers}.")
    block = list(takewhile(lambda line: line.width > 1, lines[chosen[0] :]))
    cycles = block[1].width - 1  # a run that was stopped numbers more cycles than it has times
    columns = [tuple([*line.cells[1:], *[""] * cycles][:cycles]) for line in block]
    names = [line.cells[0] for line in block]
    facts = {"format": "plate reader", "wells": f"lines {block[0].number} to {block[-1].number}"}
    return Sheet(source, names, columns, options, range(1, cycles + 1), "cycle", facts=facts)
