"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
