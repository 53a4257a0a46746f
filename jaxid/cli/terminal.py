"""What the command shows. Users' text is never read as markup or as control codes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import rich.box
import rich.table
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from jaxid.base.progress import own_display
from jaxid.base.table import Table


def _plain(text: str, style: str = "") -> Text:
    return Text("".join(c if c.isprintable() or c == "\n" else "?" for c in text), style)


def say(text: str, style: str = "") -> None:
    Console().print(_plain(text, style), soft_wrap=True)


def complain(text: str) -> None:
    Console(stderr=True).print(Text("error: ", "bold red") + _plain(text), soft_wrap=True)


def warn(text: str) -> None:
    Console(stderr=True).print(Text("warning: ", "bold yellow") + _plain(text), soft_wrap=True)


def remark(text: str) -> None:
    """Beside data that may go down a pipe."""
    Console(stderr=True).print(_plain(text), soft_wrap=True)


def write(text: str) -> None:
    """Data for a pipe go as they are."""
    sys.stdout.write(_plain(text).plain if sys.stdout.isatty() else text)


def show(table: Table, words: bool = False) -> None:
    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
    taken = sum(max(map(len, column)) + 3 for column in [*zip(*table.shown, strict=True)][:-1])
    room = max(Console().width - taken - 2, 24) if sys.stdout.isatty() else None
    for name, worded in zip(table.shown[0], table.worded, strict=True):
        side: Any = "left" if worded or words else "right"
        drawn.add_column(_plain(name), justify=side, max_width=room if name == "verdict" else None)
    for row in table.shown[1:]:
        drawn.add_row(*map(_plain, row))
    # A narrow terminal should wrap lines, not cut digits.
    Console(width=1000).print(drawn)
    for note in table.notes:
        say(note)


@contextmanager
def stages(*, spinner: bool) -> Iterator[Callable[[str], None]]:
    """A function that announces each stage: beside a spinner in a terminal, as lines in a log."""
    console = Console(stderr=True)
    if not (spinner and console.is_terminal):
        yield lambda stage: console.print(_plain(stage), soft_wrap=True)
        return
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with own_display(), Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task("")
        yield lambda stage: progress.update(task, description=stage)
