"""What the report of a study says. Each point of a sweep has its settings and its study."""

from collections import Counter
from typing import Any

from matplotlib.figure import Figure

from jaxid.base.errors import InputError
from jaxid.base.table import Table
from jaxid.report import trials
from jaxid.report.page import Section
from jaxid.report.style import PALETTE
from jaxid.trials.study import Study

Settings = list[dict[str, Any]]


def verdict(studies: list[Study]) -> tuple[bool, str]:
    """Whether every point has results; and how many trials failed, and how intervals covered."""
    total = sum(study.n for study in studies)
    failures = sum((Counter(study.failures) for study in studies), Counter[str]())
    if not failures:
        return True, f"All {total} trials of this simulation succeeded.{_coverage(studies)}"
    causes = ", ".join(f"{count} {cause}" for cause, count in failures.most_common())
    counted = f"{failures.total()} of {total} simulated trials failed ({causes})."
    if any(sum(study.failures.values()) == study.n for study in studies):
        return False, f"{counted} With some settings, every trial failed."
    return True, f"{counted} The statistics describe the others.{_coverage(studies)}"


def _coverage(studies: list[Study]) -> str:
    tables = [table for study in studies if "coverage" in (table := study.summary()).columns]
    cells = [row[table.columns.index("coverage")] for table in tables for row in table.rows]
    shares = [100 * cell for cell in cells if cell is not None]
    if not shares:
        return ""
    ends = dict.fromkeys(f"{share:.0f}" for share in (min(shares), max(shares)))
    return f" The 95% intervals held the truth in {' to '.join(ends)}% of them."


def _title(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key.rpartition('.')[2]} = {value}" for key, value in settings.items())


def summary(settings: Settings, studies: list[Study]) -> Table:
    """The summaries of all points as one table."""
    tables = [study.summary() for study in studies]
    if not settings[0]:
        return tables[0]
    columns, rows, notes = max((table.columns for table in tables), key=len), [], []
    for values, table in zip(settings, tables, strict=True):
        for row in table.rows:
            cells = dict(zip(table.columns, row, strict=True))
            rows.append([*values.values(), *map(cells.get, columns)])
        notes.append(f"{_title(values)}: {table.notes[0]}")
    keys = [key.rpartition(".")[2] for key in settings[0]]
    return Table([*keys, *columns], rows, [*notes, *tables[0].notes[1:]])


def sections(settings: Settings, studies: list[Study], table: Table) -> list[Section]:
    """The statistics, the distributions, and the curves over the first swept setting."""
    text = "Over simulated trials. Coverage is the share of 95% intervals that hold the truth."
    parts = [Section("Statistics", text, [table])]
    named = list(zip(map(_title, settings), studies, strict=True))
    groups = [dict(named[i : i + len(PALETTE)]) for i in range(0, len(named), len(PALETTE))]
    text = "Dashed lines mark the truth. Far outliers count in the end bins."
    if max(len(study.quantities) for study in studies) > trials.MOST_QUANTITIES:
        text += f" The first {trials.MOST_QUANTITIES} quantities are drawn."
    parts.append(Section("Distributions", text, [trials.distributions(g) for g in groups]))
    if len(studies) == 1:
        return parts

    first, curves = next(iter(settings[0])), dict[str, dict[Any, Study]]()
    for values, study in zip(settings, studies, strict=True):
        others = {key: value for key, value in values.items() if key != first}
        curves.setdefault(_title(others), {})[values[first]] = study
    text = "Bars span two Monte Carlo standard errors each way."
    headings = {"bias": "Bias", "rmse": "Root mean square error", "coverage": "Coverage"}
    for statistic, heading in (
        headings if "bias" in table.columns else {"mean": "Mean", "spread": "Spread"}
    ).items():
        if any(row[table.columns.index(statistic)] is not None for row in table.rows):
            parts.append(Section(heading, text, [trials.sweep(curves, statistic, first)]))
    return parts


def own_figures(figures: Any, settings: str) -> list[Section]:
    """A section for each figure that a user's function drew."""
    if not (isinstance(figures, dict) and all(isinstance(f, Figure) for f in figures.values())):
        raise InputError("study.figures must return a dict from headings to matplotlib figures.")
    return [Section(str(heading), settings, [figure]) for heading, figure in figures.items()]
