"""Progress bars, and a line that appears when a call turns out to be slow."""

import importlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Seconds before a call counts as slow, and between updates of its line.
_SLOW, _UPDATES = 1.0, 0.2


class _Current(threading.local):
    waiting: "waiting | None" = None
    has_bar = False


_current = _Current()


def is_watched() -> bool:
    """Whether there is a terminal or a notebook to show a bar in."""
    from rich.console import Console

    screen = Console(stderr=True)
    return screen.is_terminal or screen.is_jupyter


@contextmanager
def bar(
    noun: str, total: int, completed: int, shown: bool | None
) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar, which by default shows only where someone is watching."""
    with own_display():
        yield from _bar(noun, total, completed, shown)


@contextmanager
def own_display() -> Iterator[None]:
    """Within this, slow calls show no line of their own."""
    outer, _current.has_bar = _current.has_bar, True
    try:
        yield
    finally:
        _current.has_bar = outer


def _bar(
    noun: str, total: int, completed: int, shown: bool | None
) -> Iterator[Callable[[int], None]]:
    if not (is_watched() if shown is None else shown):
        yield lambda count: None
        return
    from rich import console, progress

    columns = noun, progress.BarColumn(), progress.MofNCompleteColumn()
    left = progress.TimeRemainingColumn(), "left"
    with progress.Progress(
        *columns, *left, console=console.Console(stderr=True), refresh_per_second=2
    ) as shows:
        task = shows.add_task("", total=total, completed=completed)
        yield lambda count: shows.advance(task, min(count, shows.tasks[0].remaining or 0))


def remark(text: str) -> None:
    """A line that a batch job's log needs too."""
    print(text, file=sys.stderr, flush=True)


class _NotebookLine:
    """rich's own needs ipywidgets there, and leaves an empty output behind."""

    def start(self) -> None:
        display = importlib.import_module("IPython.display").display
        self.output = display({"text/plain": ""}, raw=True, display_id=True)

    def update(self, text: str) -> None:
        self.output.update({"text/plain": text}, raw=True)

    def stop(self) -> None:
        self.output.update({}, raw=True)


class waiting:
    """A context for a call that may be slow. It shows nothing beside a bar, or once it ends."""

    def __init__(self, activity: str) -> None:
        self.activity, self.search = activity, None

    def __enter__(self) -> None:
        self.outer, _current.waiting = _current.waiting, None if _current.has_bar else self
        self.began, self.line = time.monotonic(), None
        self.due = self.began + _SLOW

    def __exit__(self, *error: Any) -> None:
        _current.waiting = self.outer
        if self.line is not None:
            self.line.stop()

    search: tuple[Any, Any] | None
    line: Any

    def show(self, state: str | None) -> None:
        if self.line is None:
            if not is_watched() or threading.current_thread() is not threading.main_thread():
                self.due = float("inf")
                return
            from rich import console, status

            screen = console.Console(stderr=True)
            self.line = _NotebookLine() if screen.is_jupyter else status.Status("", console=screen)
            self.line.start()
        if state is None and self.search is not None and self.search[0].ndim == 0:
            state = "iteration {}, loss {:.6g}".format(*self.search)
        now = time.monotonic()
        self.line.update(
            f"{self.activity}, {now - self.began:.0f} s" + (f": {state}" if state else "")
        )
        self.due = now + _UPDATES


def still_working(state: str | None = None) -> None:
    """Update the line of a slow call, with this `state` or else that of its search."""
    current = _current.waiting
    if current is not None and time.monotonic() > current.due:
        current.show(state)


def searching(iteration: Any, loss: Any) -> None:
    if _current.waiting is not None:
        _current.waiting.search = iteration, loss
