"""Finding the table in a grid of text: its header, units and first row, below any title."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from jaxid.io.cells import UNIT, kind, quantity
from jaxid.io.options import Options
from jaxid.io.sheet import matches

# The layout is found from this many lines.
SAMPLE = 1000

_READING = re.compile(r"(?i)[<>+\-.]*(\d|inf\b|infinity)|#|=\w")


class Line(NamedTuple):
    number: int  # from 1
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """Without empty cells at the end."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


@dataclass
class Layout:
    width: int
    numeric: list[int]  # the columns that hold numbers or times
    start: int  # the place of the first row among the lines
    header: Line | None = None
    units: Line | None = None
    fits: bool = False  # whether there is a header of the table's width
    codes: tuple[str, ...] = ()  # the user's words for a missing value
    facts: dict[str, str] = field(default_factory=dict)
    doubt: str = ""  # a question about the header, for the user

    def cells(self, line: Line) -> list[str]:
        """Those in the columns of numbers or times."""
        return [line.cells[i] if i < len(line.cells) else "" for i in self.numeric]

    def kinds(self, line: Line) -> list[str]:
        return list(map(kind, self.cells(line)))

    def spans(self, line: Line) -> bool:
        return len(line.cells) >= self.width and len(line.cells) > 0

    def is_row(self, line: Line) -> bool:
        kinds = self.kinds(line)
        return self.spans(line) and "word" not in kinds and "value" in kinds and not line.comment


def _count_values(line: Line) -> int:
    return sum(kind(cell) == "value" for cell in line.cells)


class Bare(str):
    """A cell's number, in place of what was `written` with a unit."""

    written: str


def _bare(cell: str) -> str:
    if (parts := quantity(cell)) is None:
        return cell
    bare = Bare(parts[0])
    bare.written = cell
    return bare


def without_units(lines: list[Line]) -> list[Line]:
    """Where every number carries a unit, the table is found from the numbers alone."""
    others = [line for line in lines[:SAMPLE] if not _count_values(line)]
    carrying = sum(any(map(quantity, line.cells)) for line in others if not line.comment)
    if carrying <= len(lines[:SAMPLE]) - len(others):
        return lines
    return [line._replace(cells=list(map(_bare, line.cells))) for line in lines]


def counts_rows(lines: Sequence[Line], layout: Layout) -> bool:
    """Whether the first column is 1, 2, 3, …, which loggers head with "#"."""
    firsts = [line.cells[0] for line in lines[layout.start :][:SAMPLE] if layout.is_row(line)]
    return firsts == [str(i + 1) for i in range(len(firsts))]


def find_layout(lines: Sequence[Line], options: Options) -> Layout | None:
    """None if no line holds a number."""
    first = next((i for i, line in enumerate(lines) if _count_values(line)), 0)
    lines = lines[: SAMPLE + max(first, options.preamble)]
    lines = [x for x in lines if x.number <= (options.last_line or x.number)]
    below = [x for x in lines if not x.comment and x.number > options.preamble]
    rows = [x for x in below if _count_values(x)]
    if not rows:
        return None
    # Later lines count for more, since a title block can be longer than a small table.
    votes = Counter[int]()
    for place, line in enumerate(rows, 1):
        votes[len(line.cells)] += place * _count_values(line)
    length = votes.most_common(1)[0][0]
    rows = [x for x in rows if len(x.cells) == length]
    rows = rows[len(rows) // 2 :] if len(rows) > 20 else rows
    kinds = [[kind(x.cells[i]) for x in rows] for i in range(length)]
    numeric = [
        i for i, found in enumerate(kinds) if found.count("value") >= max(found.count("word"), 1)
    ]
    layout = Layout(max(x.width for x in rows), numeric, len(lines), codes=options.missing)
    named = _named_line(lines, options, layout)
    after = 0 if named is None else lines.index(named) + 1
    after = max(after, sum(x.number <= options.preamble for x in lines))
    starts = (i for i in range(after, len(lines)) if layout.is_row(lines[i]))
    layout.start = next(starts, len(lines))
    if named is None and options.header != 0:
        layout.start = _below_settings(lines, layout)
        named = _header(lines, options, layout) or _below_pairs(lines, layout)
    layout = _with_header(lines, layout, named, options)
    if options.first_line:
        layout.start = sum(x.number < options.first_line for x in lines)
    return layout


def _named_line(lines: Sequence[Line], options: Options, layout: Layout) -> Line | None:
    """The line that the user gave, or the last before the rows that has all the wanted names."""
    if options.header:
        return next((x for x in lines if x.number == options.header), None)
    top = lines[0].cells
    if options.header is None and top[1:] and top == ["", *map(str, range(len(top) - 1))]:
        return lines[0]  # pandas' names for the columns of an array
    if options.header == 0 or all(kind(word) == "value" for word in options.words):
        return None
    found = None
    for line in lines:
        if all(matches(word, line.cells) for word in options.words):
            found = line if found is None or found.comment or not line.comment else found
        elif found is not None and layout.is_row(line):
            break
    return found


def is_names(line: Line, layout: Layout) -> bool:
    """Whether every column of numbers, of which there are several, has a word of its own here."""
    words = {x for x in layout.cells(line) if kind(x) == "word" and not is_reading(x, layout)}
    return not line.comment and len(words) == len(layout.numeric) > 1


def _below_settings(lines: Sequence[Line], layout: Layout) -> int:
    """The first row's place. Above a line of names, `Date,05/20/2024,,,` is no row with gaps."""
    start = layout.start
    for place in range(layout.start, len(lines)):
        line = lines[place]
        if layout.is_row(line) and _count_values(line) > 1:
            break
        if is_names(line, layout) and not any(is_names(x, layout) for x in lines[: layout.start]):
            rows = (i for i in range(place, len(lines)) if layout.is_row(lines[i]))
            return next(rows, start)
    return start


def _below_pairs(lines: Sequence[Line], layout: Layout) -> Line | None:
    """Where labels come first, `Rate,10` looks like a row, until a blank line and names follow."""
    if 0 in layout.numeric:
        return None
    for place in range(layout.start + 1, len(lines) - 1):
        line, below = lines[place], lines[place + 1 :]
        if lines[place - 1].width or line.comment or line.width != layout.width:
            continue
        names = line.cells[: line.width]
        if all(kind(x) == "word" and not is_reading(x, layout) for x in names):
            labels = [x.cells[0] for x in lines[layout.start : place + 1] if x.width]
            unique = len(set(labels)) == len(labels) and all(
                x.cells[:1] != names[:1] for x in below
            )
            return line if unique and layout.is_row(below[0]) else None
    return None


def _are_units(line: Line, layout: Layout) -> bool:
    """Labels such as S1 look like units too, so only the columns of numbers count."""
    given = [cell for cell in layout.cells(line) if kind(cell) != "missing" and cell != "1"]
    known = [x for x in given if UNIT.fullmatch(x) and x.casefold() not in layout.codes]
    return 2 * len(known) >= len(given) > 0 and all(kind(cell) == "word" for cell in given)


def _header(lines: Sequence[Line], options: Options, layout: Layout) -> Line | None:
    """Go up from the first row, past bad rows and units, to a line of names."""
    above = [x for x in reversed(lines[: layout.start]) if x.width]
    longest = len(lines[layout.start].cells) if layout.start < len(lines) else layout.width

    def could_name(line: Line) -> bool:
        width = line.width - line.cells[0].endswith(":")
        return layout.spans(line) and layout.width < 2 * width <= 2 * longest

    block = list(takewhile(could_name, (x for x in above if not x.comment)))
    for line, higher in zip(block, [*block[1:], None], strict=False):
        kinds, named = layout.kinds(line), [cell for cell in line.cells if cell]
        if higher is not None and _are_units(line, layout):
            return higher
        repeats = higher is not None and len(set(named)) == 1 < len(named)
        if "word" in kinds and "value" not in kinds and not repeats:
            return line
    if block and "word" in layout.kinds(block[-1]) and options.words:
        return block[-1]  # numbers as names
    words = [x for x in above if all(kind(cell) == "word" for cell in x.cells[: x.width])]
    # Names of another width that touch the table show a wrong separator or a stray comma.
    touching = [
        x for x in words[:1] if x == lines[layout.start - 1] and not x.comment and x.width > 1
    ]
    commented = [x for x in above if x.comment and _matches_columns(x, layout, longest)]
    if commented[1:] and commented[1].number == commented[0].number - 1:
        commented = commented[1:] if _are_units(commented[0], layout) else commented
    if not commented and above[:1] and options.separator != " ":  # such as # t,400,500
        last = above[0]
        if last.comment and last.width == layout.width > 2 and kind(last.cells[0]) == "word":
            commented = [last]
    return next(iter([*touching * (options.separator != " "), *commented]), None)


def _matches_columns(comment: Line, layout: Layout, length: int) -> bool:
    """Whether a comment has a name for each column, of which the last may be empty."""
    names = comment.cells[: comment.width]
    widths = (layout.width, length, layout.width + (names[0] == "#"))
    return len(names) in widths and all(kind(name) == "word" for name in names)


def _without_mark(
    lines: Sequence[Line], layout: Layout, header: Line, length: int, options: Options
) -> Line:
    """A "#" in a cell of its own names the first column, unless that leaves a name too many."""
    if not header.comment or header.cells[0] != "#" or header.width != layout.width + 1:
        return header
    if options.separator != "\t" and len(header.cells) <= length:  # the last column is empty
        return header
    if options.separator == "\t" and options.comments is None and counts_rows(lines, layout):
        layout.doubt = (
            f"line {header.number}: the # may mark a comment, or name the first column. Give "
            "comments=True or comments=False."
        )
    return header._replace(cells=header.cells[1:])


def _with_header(
    lines: Sequence[Line], layout: Layout, header: Line | None, options: Options
) -> Layout:
    if header is None:
        while layout.start and _is_damaged_row(lines[layout.start - 1], layout):
            layout.start -= 1
        return layout
    layout.start = lines.index(header) + 1
    for place, line in enumerate(lines[layout.start :], layout.start):
        words = {cell for cell in line.cells if kind(cell) == "word"}
        if words and all(re.fullmatch(r"[-=_+*:]*", cell) for cell in line.cells):  # a rule
            layout.start = place + 1
        elif layout.is_row(line):
            break
        elif line.comment and not header.comment:
            continue
        elif layout.units is None and (_are_units(line, layout) or _are_labels(line, layout)):
            layout.units, layout.start = line, place + 1
        elif line.width and not line.comment:
            break
    if header.width == layout.width + 1 and header.cells[0].endswith(":"):  # Data:  y  x
        header = header._replace(cells=header.cells[1:])
    longest = max((len(x.cells) for x in lines if layout.is_row(x)), default=0)
    header = _without_mark(lines, layout, header, longest, options)
    layout.header, layout.fits = header, layout.spans(header) and header.width <= longest
    layout.fits &= not any(re.fullmatch(r"[-+\d.]+([,; ][-+\d.]+)+", cell) for cell in header.cells)
    return layout


def _are_labels(line: Line, layout: Layout) -> bool:
    """Words over the columns of numbers, with a unit among them; or dashes for "no unit"."""
    given = [cell for cell in line.cells if cell]
    if set(given) == {"-"} and len(given) < layout.width:
        return not line.comment
    if line.comment or "value" in layout.kinds(line):
        return False
    bracketed = [cell for cell in given if cell[0] in "(["]
    has_unit = any(map(UNIT.fullmatch, [*layout.cells(line), *bracketed]))
    return has_unit and not any(is_reading(x, layout) for x in given)


def is_reading(cell: str, layout: Layout) -> bool:
    """Whether a word stands where a number failed: <0.1, -Inf, #DIV/0!, a user's code."""
    return cell.casefold() in layout.codes or bool(_READING.match(cell))


def _is_damaged_row(line: Line, layout: Layout) -> bool:
    """For a line that touches a table without a header, and might pass for a title."""
    kinds = [kind(cell) for cell in line.cells]
    if line.comment or not line.width:
        return False
    return (
        "word" not in kinds
        or line.cells[0][:1].isdigit()
        or (layout.spans(line) and "value" in kinds)
    )
