"""The `jaxid` command."""

import errno
import gc
import io
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from jaxid.base.garbage import importing

with importing():
    import jax
    import matplotlib
    import typer

    from jaxid.base.errors import FitWarning, InputError
    from jaxid.base.table import Table
    from jaxid.cli import terminal
    from jaxid.cli.analyse_task import run_analysis
    from jaxid.cli.config import data_settings, load_config
    from jaxid.cli.fit_task import run_fit
    from jaxid.cli.inspection import inspect_file
    from jaxid.cli.outcome import choose_folder, run_name, store
    from jaxid.cli.prediction import predict_file
    from jaxid.cli.select_task import run_selection
    from jaxid.cli.source import blaming
    from jaxid.cli.study_task import run_study
    from jaxid.datasets.starting import STARTERS, write_starter
    from jaxid.execution import cache
    from jaxid.io.writing import write_file
    from jaxid.signals.validation import STARTS

BAD_INPUT, NOT_OK = 2, 3
_TASKS = {"fit": run_fit, "select": run_selection, "analyse": run_analysis}

Force = Annotated[bool, typer.Option("--force", help="Overwrite an earlier result.")]
ReadSettings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="How to read the file, as in decimal=,"),
]

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def launch() -> None:
    """The entry point, with settings that suit a process which ends after one command."""
    # Tracing makes many objects and little garbage, and the imports leave none.
    gc.freeze()
    gc.set_threshold(50_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # The host waits for every engine's result, so handing the call to a thread only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # For what `terminal` does not spell: the help, and whatever a user's model prints.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    finally:
        gc.freeze()


@app.callback()
def main() -> None:
    """System identification on JAX."""


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A TOML file that describes the experiment.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results; results/NAME by default.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in method.starts=5."),
    ] = None,
    force: Force = False,
) -> None:
    """Run an experiment. The Python files that its config names are executed.

    Exits with 0 on success, 2 on bad input and 3 when a fit is not ok.
    """
    with _refusing():
        ok = _run(config, out, settings or [], force)
    if not ok:
        raise typer.Exit(NOT_OK)


@app.command()
def init(
    name: Annotated[str | None, typer.Argument(help="The starter. Without it, list them.")] = None,
    folder: Annotated[Path | None, typer.Argument(help="Where to write; NAME by default.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite files there.")] = False,
) -> None:
    """Write a starter project that runs as it is, and is easy to turn to your own data."""
    if name is None:
        usage = ["Write one with: jaxid init NAME [FOLDER]"]
        terminal.show(Table(["starter", "what it shows"], [*STARTERS.items()], usage), words=True)
        return
    folder = folder or Path(name)
    with _refusing():
        files = write_starter(name, folder, force)
    terminal.say(f"Wrote {', '.join(files)} in {folder}.")
    terminal.say(f"Run it with: jaxid run {shlex.quote(str(folder / 'config.toml'))}")


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="A data file of any kind that jaxid reads.")],
    settings: ReadSettings = None,
    rows: Annotated[int, typer.Option(min=0, help="How many rows to show.")] = 5,
) -> None:
    """Show how a file is read: its layout, its columns and its first rows."""
    with _refusing():
        for table in inspect_file(file, data_settings(settings or []), rows):
            terminal.show(table, words=True)


@app.command()
def predict(
    result: Annotated[Path, typer.Argument(help="The folder of a run, or a file from jid.save.")],
    data: Annotated[Path, typer.Argument(help="New data, with the same columns.")],
    out: Annotated[
        Path | None, typer.Option(help="The CSV file; standard output by default.")
    ] = None,
    horizon: Annotated[int | None, typer.Option(min=1, help="Rows ahead; 1 by default.")] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Use the inputs alone.")] = False,
    model: Annotated[
        str | None, typer.Option(metavar="FILE.py:NAME", help="Your own model.")
    ] = None,
    settings: ReadSettings = None,
    force: Force = False,
    initial: Annotated[
        str, typer.Option(help="The initial state: auto, model or estimate.")
    ] = "auto",
) -> None:
    """Apply a stored fit to new data. If the model is your own, its Python file is executed."""
    with _refusing(), blaming():
        if simulate and horizon is not None:
            raise InputError("Give either --simulate or --horizon.")
        if out is not None and out.exists() and not force:
            raise InputError(f"{out} exists. Choose another --out, or overwrite with --force.")
        cache_compilations()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: terminal.warn(str(message))  # type: ignore[assignment]
            table, estimated = predict_file(
                result, data, model, None if simulate else horizon or 1, settings or [], initial
            )
        if estimated:
            terminal.remark(f"{STARTS['estimate']} --initial model starts it as the model does.")
        if out is None:
            terminal.write(table)
        else:
            write_file(out, table)


def cache_compilations() -> None:
    """Make the cache's folder, and refuse a bad setting of it before any work."""
    cache.folder()


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError) as error:
        terminal.complain(str(error) or "There is not enough memory for this job.")
        raise typer.Exit(BAD_INPUT) from None
    except OSError as error:
        if error.errno != errno.ENAMETOOLONG:
            raise
        terminal.complain(f"The name {error.filename} is too long for this file system.")
        raise typer.Exit(BAD_INPUT) from None


def _run(path: Path, out: Path | None, settings: list[str], force: bool) -> bool:
    config = load_config(path, settings)
    study = config.task == "study"
    folder = choose_folder(path, out, force, study)  # refuse before the work
    cache_compilations()
    matplotlib.use("agg")
    title = config.title or run_name(path)
    with terminal.stages(spinner=not study) as announce, blaming(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary says it
        if study:
            outcome = run_study(config, path, folder, force, announce)
        else:
            outcome = _TASKS[config.task](config, announce)
            folder = choose_folder(path, out, force, study)  # it may have been taken meanwhile
        store(outcome, config, title, folder)
    terminal.say(title, "bold")
    for table in (outcome.summary, *outcome.checks):
        terminal.show(table)
    terminal.say(f"\nReport: {folder / 'report.html'}")
    return outcome.ok
