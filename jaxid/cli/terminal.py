"""What the command shows. Users' text is never read as markup or as control codes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

import rich.box
import rich.table
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from jaxid.base.progress import own_display
from jaxid.base.spelling import spelled
from jaxid.base.table import Table


def _plain(text: str, stream: TextIO, style: str = "") -> Text:
    shown = (c if c.isprintable() or c == "\n" else "?" for c in text)
    return Text(spelled("".join(shown), stream), style)


def _aside(text: str, label: str = "", style: str = "") -> None:
    Console(stderr=True).print(Text(label, style) + _plain(text, sys.stderr), soft_wrap=True)


def say(text: str, style: str = "") -> None:
    Console().print(_plain(text, sys.stdout, style), soft_wrap=True)


def complain(text: str) -> None:
    _aside(text, "error: ", "bold red")


def warn(text: str) -> None:
    _aside(text, "warning: ", "bold yellow")


def remark(text: str) -> None:
    """Beside data that may go down a pipe."""
    _aside(text)


def write(content: bytes) -> None:
    """A pipe gets the UTF-8 that a file would, whatever the code page."""
    if sys.stdout.isatty():
        sys.stdout.write(_plain(content.decode(), sys.stdout).plain)
    elif hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(content.decode())


def show(table: Table, words: bool = False) -> None:
    drawn = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False)
    header, *rows = ([_plain(cell, sys.stdout) for cell in row] for row in table.shown)
    taken = sum(max(map(len, column)) + 3 for column in [*zip(header, *rows, strict=True)][:-1])
    room = max(Console().width - taken - 2, 24) if sys.stdout.isatty() else None
    for name, worded in zip(header, table.worded, strict=True):
        side: Any = "left" if worded or words else "right"
        drawn.add_column(name, justify=side, max_width=room if name.plain == "verdict" else None)
    for row in rows:
        drawn.add_row(*row)
    # A narrow terminal should wrap lines, not cut digits.
    Console(width=1000).print(drawn)
    for note in table.notes:
        say(note)


@contextmanager
def stages(*, spinner: bool) -> Iterator[Callable[[str], None]]:
    """A function that announces each stage: beside a spinner in a terminal, as lines in a log."""
    console = Console(stderr=True)
    if not (spinner and console.is_terminal):
        yield remark
        return
    wheel = SpinnerColumn("line" if console.options.ascii_only else "dots")
    columns = wheel, TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with own_display(), Progress(*columns, console=console, transient=True) as progress:
        task = progress.add_task("")
        yield lambda stage: progress.update(task, description=stage)
