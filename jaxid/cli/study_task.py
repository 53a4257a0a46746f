"""`task = "study"`."""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxid.base.errors import InputError
from jaxid.cli.building import build_function
from jaxid.cli.config import sweep
from jaxid.cli.outcome import CHECKPOINT, Outcome, described
from jaxid.cli.schema import Config
from jaxid.cli.trial import build_trial
from jaxid.report import study_report
from jaxid.trials.cluster import distributed
from jaxid.trials.studies import monte_carlo
from jaxid.trials.study import Study


def run_study(
    config: Config, path: Path, folder: Path, force: bool, announce: Callable[[str], None]
) -> Outcome:
    assert config.study is not None
    points = sweep(config, path)
    trials = [build_trial(point) for _, point in points]
    draw = build_function(config.study.figures)
    if force:
        shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
    else:
        _keep_finished(folder / "result.json", points)

    studies = []
    with _connected(config.study.scheduler) as client:
        for place, ((values, point), (trial, truth)) in enumerate(zip(points, trials, strict=True)):
            settings = point.study
            assert settings is not None
            announce(
                f"Running {settings.trials} trials{' with ' if values else ''}{described(values)}"
            )
            run = partial(monte_carlo, trial, settings.trials, point.seed, settings.chunk)
            checkpoint = folder / CHECKPOINT / f"point-{place}"
            studies.append(run(checkpoint, client, truth=truth, memory=settings.memory))

    announce("Drawing the report")
    labels = [{key: _label(value) for key, value in values.items()} for values, _ in points]
    ok, verdict = study_report.verdict(studies)
    result = {
        "status": "completed" if ok else "no_usable_trial",
        "message": verdict,
        "points": [_figures(values, s) for (values, _), s in zip(points, studies, strict=True)],
    }
    summary = study_report.summary(labels, studies)
    sections = study_report.sections(labels, studies, summary)
    if draw is not None:
        for (values, _), study in zip(points, studies, strict=True):
            sections += study_report.own_figures(draw(study), described(values))
    saved = {
        (f"result-{i}.jaxid" if i else "result.jaxid"): study for i, study in enumerate(studies)
    }
    return Outcome(ok, verdict, summary, result, _arrays(studies), sections, saved=saved)


def _label(value: Any) -> Any:
    return value if type(value) in (int, float) else described(value)


def _keep_finished(result: Path, points: list[tuple[dict[str, Any], Config]]) -> None:
    """Resuming replaces a finished result, so it must not have fewer trials or points."""
    if not result.exists():
        return
    try:
        counts = [point["trials"] for point in json.loads(result.read_bytes())["points"]]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{result} is not a study's. Choose another --out, or use --force."
        ) from None
    wanted = [point.study.trials for _, point in points if point.study is not None]
    if len(wanted) < len(counts) or any(
        new < old for new, old in zip(wanted, counts, strict=False)
    ):
        raise InputError(
            f"{result.parent} holds a larger study than this one. Choose another --out, or "
            "overwrite with --force."
        )


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        client = distributed().Client(address, set_as_default=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {address}: {error}.") from None
    with client:
        yield client


def _figures(values: dict[str, Any], study: Study) -> dict[str, Any]:
    summary = study.summary()
    keys = [column.replace(" ±", "_error") for column in summary.columns[1:]]
    quantities = {name: dict(zip(keys, cells, strict=True)) for name, *cells in summary.rows}
    return {
        "settings": values,
        "trials": study.n,
        "failures": study.failures,
        "summary": quantities,
    }


def _arrays(studies: list[Study]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    for place, study in enumerate(studies):
        quantities, blank = study.quantities.values(), np.full(study.n, np.nan)
        errors = [blank if q.stderr is None else q.stderr for q in quantities]
        arrays |= {
            f"names_{place}": list(study.quantities),
            f"values_{place}": np.column_stack([q.values for q in quantities]),
            f"stderr_{place}": np.column_stack(errors),
            f"status_{place}": study.status,
        }
    return arrays
