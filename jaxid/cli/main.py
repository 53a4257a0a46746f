"""The `jaxid` command."""

import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import matplotlib
import typer

from jaxid.cli import terminal
from jaxid.cli.analyse_task import run_analysis
from jaxid.cli.config import load_config
from jaxid.cli.fit_task import run_fit
from jaxid.cli.outcome import choose_folder, store
from jaxid.cli.select_task import run_selection
from jaxid.cli.source import blaming
from jaxid.cli.study_task import run_study
from jaxid.core.errors import FitWarning, InputError

BAD_INPUT, NOT_OK = 2, 3

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def main() -> None:
    """System identification on JAX."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # equations hold symbols that not every locale has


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
    force: Annotated[bool, typer.Option("--force", help="Overwrite an earlier result.")] = False,
) -> None:
    """Run an experiment. The Python files that its config names are executed.

    Exits with 0 on success, 2 on bad input and 3 when a fit is not ok.
    """
    try:
        ok = _run(config, out, settings or [], force)
    except InputError as error:
        terminal.complain(str(error))
        raise typer.Exit(BAD_INPUT) from None
    if not ok:
        raise typer.Exit(NOT_OK)


def _run(path: Path, out: Path | None, settings: list[str], force: bool) -> bool:
    config = load_config(path, settings)
    study = config.task == "study"
    folder = choose_folder(path, out, force, study)  # refuse before the work
    _cache_compilations()
    matplotlib.use("agg")
    title = config.title or path.stem
    with terminal.stages(spinner=not study) as announce, blaming(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary says it
        if study:
            outcome = run_study(config, path, folder, force, announce)
        else:
            outcome = {"fit": run_fit, "select": run_selection, "analyse": run_analysis}[
                config.task
            ](config, announce)
            folder = choose_folder(path, out, force, study)  # it may have been taken meanwhile
        store(outcome, config, title, folder)
    terminal.say(title, "bold")
    for table in (outcome.summary, *outcome.checks):
        terminal.show(table)
    terminal.say(f"\nReport: {folder / 'report.html'}")
    return outcome.ok


def _cache_compilations() -> None:
    """Keep compiled programs between runs, unless the user has chosen a place for them."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxid")
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
