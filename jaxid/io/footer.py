"""Where a table's rows end, and remarks or summaries begin."""

import re
from collections.abc import Sequence

from jaxid.base.errors import InputError
from jaxid.io.cells import kind, marks
from jaxid.io.layout import SAMPLE, Layout, Line, is_reading
from jaxid.io.options import Options

_SUMMARY = re.compile(
    r"(?i)(grand )?(totals?|sum(me)?|mean|average|avg|median|std|stdev|sd|sem|samples|rows|"
    r"min(imum)?|max(imum)?|count)\b(?P<rest>.{0,12})"
)
# These could label a row, so they tell only below a summary or in a column of numbers.
_REMARK = re.compile(
    r"(?i).*[:=]|(number of|n|se|cv|std dev|var(iance)?|range|skew(ness)?|slope|intercept|r|r2|"
    r"r²|auc|mittelwert|points|records|duration|elapsed|checksum|end|(sampl\w+ )?rate|temp\w*)\b.*"
)

# A footer is sought among this many last lines.
_LONGEST = 20


def _label(line: Line) -> str:
    return next((cell for cell in line.cells if cell), "")


def _last_block(lines: Sequence[Line], layout: Layout) -> list[Line]:
    """The lines up to the last, if a blank line sets them apart from the rows; or else none."""
    blanks = [i for i, line in enumerate(lines) if not line.width]
    block = list(lines[blanks[-1] + 1 :]) if blanks else []
    between = [x for x in block[:-1] if layout.is_row(x)]
    return block if not between or _SUMMARY.fullmatch(_label(between[0])) else []


def _is_summary(above: Sequence[Line], line: Line, block: Sequence[Line]) -> bool | None:
    """For a whole row in a table whose rows all have labels. None if that cannot be told."""
    label, labels = _label(line), [_label(x) for x in above if x.width]
    summary = _SUMMARY.fullmatch(label)
    if summary is None:
        opened = bool(block[1:]) and bool(_SUMMARY.fullmatch(_label(block[0])))
        if not opened or labels.count(_label(block[0])) > 1:
            return False
        return True if _REMARK.fullmatch(label) else None
    if label in labels:  # among other labels it is one of them
        return None if all(map(_SUMMARY.fullmatch, labels[labels.index(label) :])) else False
    if block or label.lower().endswith("total"):
        return True
    return False if any(map(str.isalnum, summary["rest"])) else None


def _is_footer(above: Sequence[Line], line: Line, layout: Layout) -> bool | None:
    """Whether a last line is a remark or a summary, or None if it may as well be a row.

    A damaged last row is neither.
    """
    first, kinds = _label(line), layout.kinds(line)
    block = _last_block([*above[-_LONGEST:], line], layout)
    labelled = line.cells.index(first) not in layout.numeric
    if labelled and layout.is_row(line):
        return _is_summary(above, line, block)
    if _SUMMARY.fullmatch(first) and (block or not labelled or first.lower().endswith("total")):
        return True
    if line.width == 1 and not any(map(str.isalnum, first)) and kind(first) == "word":  # a rule
        return True
    if kind(first) != "word" or is_reading(first, layout):
        return False
    if 0 not in layout.numeric:  # labels come first, so a row starts with a word too
        return "value" not in kinds and (
            len(line.cells) < layout.width or (bool(block) and line.width == 1)
        )
    if layout.width == 1:
        return bool(block) or " " in first or first[0] in "-=*"
    filled = set(kinds[1:]) == {"value"} and any(map(marks, line.cells))
    told = any(_SUMMARY.fullmatch(_label(x)) or _REMARK.fullmatch(_label(x)) for x in block)
    if block and filled and line.width == layout.width and not told:
        return None
    return bool(block) or len(line.cells) < layout.width or (line.width == 1 and " " in first)


def without_footer(lines: Sequence[Line], layout: Layout, source: str, options: Options) -> int:
    """The place after the last row."""
    if options.last_line is not None:
        return sum(line.number <= options.last_line for line in lines)
    end = len(lines)
    while end > layout.start:
        line = lines[end - 1]
        if line.width and not line.comment:
            found = _is_footer(lines[max(end - SAMPLE, layout.start) : end - 1], line, layout)
            if found is None:
                raise InputError(
                    f"{source}, line {line.number}, which starts with {_label(line)[:80]!r}, may "
                    "be a row or a footer. Give last_line, the number of the last row's line."
                )
            if not found:
                break
            layout.facts["footer"] = f"from line {line.number}"
        end -= 1
    return end
