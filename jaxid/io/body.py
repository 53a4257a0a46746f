"""Taking a table's rows from a grid of text."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from jaxid.base import limits
from jaxid.base.errors import InputError, plural
from jaxid.io.cells import kind, number
from jaxid.io.footer import without_footer
from jaxid.io.layout import SAMPLE, Bare, Layout, Line, is_names
from jaxid.io.options import Options
from jaxid.io.plates import wells_in_rows, without_results
from jaxid.io.sheet import Sheet


def column_names(layout: Layout, source: str, options: Options) -> list[str]:
    if layout.doubt and options.names is None:
        raise InputError(f"{source}, {layout.doubt}")
    width = max(layout.width, 0 if layout.header is None else layout.header.width)
    if options.names is not None:
        if len(options.names) < width:
            raise InputError(
                f"names has {plural(len(options.names), 'item')}, but {source} has {width} columns."
            )
        return options.names
    if layout.header is None:
        return [str(i) for i in range(width)]
    return [" ".join(_written(name).split()) for name in layout.header.cells[:width]]


def _written(cell: str) -> str:
    return cell.written if isinstance(cell, Bare) else cell


def described(layout: Layout, sheet: Sheet) -> Sheet:
    """The sheet with its units, and with what was found."""
    if layout.units is not None:
        units = (cell.strip("()[] ") for cell in layout.units.cells[: len(sheet.names)])
        sheet.units = {i: unit for i, unit in enumerate(units) if kind(unit) == "word"}
        sheet.facts["units"] = f"line {layout.units.number}"
    unnamed = "none" if sheet.options.names is None else "from names"
    sheet.facts |= {
        "header": unnamed if layout.header is None else f"line {layout.header.number}",
        **layout.facts,
    }
    return sheet


def _require_no_title(first: Line, layout: Layout, source: str, options: Options) -> None:
    """Without a header, a word among the first row's numbers may be a name or a title."""
    kinds = layout.kinds(first)
    if "word" not in kinds:
        return
    cell = first.cells[layout.numeric[kinds.index("word")]]
    if cell.casefold() not in options.missing:
        raise InputError(
            f"{source}, line {first.number}, has {cell[:80]!r} among numbers. If it names "
            f"the columns, give header={first.number}; if it is a title, give first_line."
        )


def require_no_numbered_header(
    rows: Sequence[Line], layout: Layout, source: str, options: Options
) -> None:
    """pandas names an array's columns 0, 1, …, and writes every float below them with a point."""
    if layout.header is not None or options.header is not None or options.first_line:
        return
    rows = [row for row in rows if row.width and not row.comment]
    if not rows[1:] or rows[0].cells != list(map(str, range(layout.width))):
        return
    below = [cell for row in rows[1:] for cell in row.cells]
    rises = all(a < b for a, b in pairwise(number(row.cells[0], ".") for row in rows))
    telling = any(cell.endswith(".0") for cell in below) or (layout.width > 1 and not rises)
    if telling and not any(cell.lstrip("-").isdigit() for cell in below):
        raise InputError(
            f"{source}, line {rows[0].number}, may be a row, or number the columns. Give "
            f"header={rows[0].number} or header=False."
        )


def _is_note(line: Line, layout: Layout) -> bool:
    """Whether a row's further cells are words under no name, and no number was split."""
    within = layout.header is not None and len(line.cells) <= len(layout.header.cells)
    texts = (cell for i, cell in enumerate(line.cells) if i not in layout.numeric)
    return within and "value" not in map(kind, texts)


def _second_table(body: Sequence[Line], layout: Layout) -> dict[str, str]:
    """The fact, if other names follow a blank line."""
    last, apart = None, False
    for line in body:
        if last and apart and is_names(line, layout):
            if layout.header is None or line.cells != layout.header.cells:
                advice = f"Give last_line={last} for the first, or header={line.number} for this."
                return {"second table": f"starts on line {line.number}. {advice}"}
        elif not line.width:
            apart = True
        elif not apart or (line.width > 1 and layout.is_row(line)):
            last, apart = line.number, False
    return {}


def to_sheet(lines: Sequence[Line], layout: Layout | None, source: str, options: Options) -> Sheet:
    """The table's rows as columns of text. A row of the wrong width raises `InputError`."""
    if layout is None:
        empty = not any(line.width and not line.comment for line in lines)
        raise InputError(f"{source} is empty." if empty else f"{source} has no rows of numbers.")
    limits.require_at_most(f"The number of lines in {source}", len(lines), limits.ROWS)
    if (plate := wells_in_rows(lines, source, options)) is not None:
        return plate
    lines = lines if options.last_line else without_results(lines, layout.header)
    names = column_names(layout, source, options)
    width = len(names)
    end = without_footer(lines, layout, source, options)
    if options.blank == "missing" and options.last_line is None:
        while end < len(lines) and lines[end].cells[1:] and not lines[end].width:
            end += 1
    body = lines[layout.start : end]
    if body and layout.header is None and not options.first_line:
        _require_no_title(body[0], layout, source, options)
    layout.facts |= _second_table(body, layout)
    require_no_numbered_header(body[:SAMPLE], layout, source, options)
    # A tab-separated file may leave off a last column that is always empty.
    lengths = Counter(len(x.cells) for x in body[:SAMPLE] if x.width and not x.comment)
    usual = max(lengths, key=lengths.__getitem__, default=width)
    if options.names is not None and usual < width:
        raise InputError(f"names has {plural(width, 'item')}, but {source} has {usual} columns.")
    shortest = min(width, usual) if options.separator == "\t" else width
    repeated = [x.cells for x in (layout.header, layout.units) if x is not None]
    rows: list[list[str]] = []
    places, blanks = [], []
    for line in body:
        cells = line.cells
        if (
            line.comment
            and options.comments is None
            and 0 not in layout.numeric
            and layout.is_row(line._replace(comment=False))
        ):
            raise InputError(
                f"{source}, line {line.number}, may be a comment or a row whose label starts with "
                "a mark. Give comments=True or False."
            )
        if line.comment or cells in repeated:
            continue
        if not any(cells):
            blanks += [(len(rows), line.number)] * (len(cells) >= width or width == 1)
            continue
        if len(cells) < shortest or (any(cells[width:]) and not _is_note(line, layout)):
            if second := layout.facts.get("second table"):
                raise InputError(f"In {source} a second table {second}")
            header = layout.header
            top = "the other rows have" if header is None else f"line {header.number} has"
            raise InputError(
                f"{source}, line {line.number}, has {plural(len(cells), 'cell')}, but {top} "
                f"{width}. Correct it, or give the separator, the header's line, or names."
            )
        rows.append(cells if len(cells) == width else [*cells, *[""] * width][:width])
        places.append(line.number)
    if not rows:
        raise InputError(f"{source} has a header but no rows.")
    after_blank = {row for row, _ in blanks}
    if options.blank is None and len(rows) > 3 and after_blank >= set(range(1, len(rows))):
        blanks = []  # the file is double-spaced
    columns = [
        tuple(map(_written, column)) if Bare in set(map(type, column)) else column
        for column in zip(*rows, strict=True)
    ]
    return described(layout, Sheet(source, names, columns, options, places, blanks=blanks))
