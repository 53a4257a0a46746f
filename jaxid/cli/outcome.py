"""What a task hands back, and how it is stored."""

import hashlib
import platform
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import tomli_w

from jaxid.base.errors import InputError
from jaxid.base.table import Table
from jaxid.cli.keys import dotted
from jaxid.cli.schema import Config
from jaxid.io.archive import archive_bytes
from jaxid.io.writing import json_bytes, npz_bytes, write_files
from jaxid.report.page import Section, render

FORMAT = 1
CHECKPOINT, RESOLVED, PREPARATION = "checkpoint", "resolved.toml", "preparation.jaxid"
_SAVED = re.compile(r"(result(-\d+)?|preparation)\.jaxid")


@dataclass(frozen=True)
class Outcome:
    ok: bool
    verdict: str
    summary: Table
    result: dict[str, Any]
    arrays: dict[str, Any]
    sections: list[Section]
    checks: Sequence[Table] = ()  # for the terminal, after the summary
    saved: Mapping[str, Any] = field(default_factory=dict)  # for `jid.load`, by file name
    doubts: bool = False  # a check failed


def run_name(config_path: Path) -> str:
    """The config's own name; or its folder's, if it is just called config."""
    folder = config_path.resolve().parent.name
    return folder if config_path.stem == "config" and folder else config_path.stem


def choose_folder(config_path: Path, out: Path | None, force: bool, resumable: bool) -> Path:
    """Where results go. Without `out` it is the first free one of results/NAME, NAME-2, …

    A resumable task may go on in a folder with a checkpoint; unasked, only in an unfinished one.
    """

    def taken(folder: Path) -> bool:
        if resumable and (folder / CHECKPOINT).is_dir():
            return out is None and (folder / "result.json").exists()
        return folder.exists() and (not folder.is_dir() or any(folder.iterdir()))

    if out is None:
        folder, number = Path("results", run_name(config_path)), 1
        while taken(folder) and not force:
            number += 1
            folder = folder.with_name(f"{run_name(config_path)}-{number}")
        return folder
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Give --out a folder.")
    if taken(out) and not force:
        raise InputError(f"{out} is not empty. Choose another --out, or overwrite with --force.")
    return out


def provenance(config: Config) -> dict[str, Any]:
    packages = ("jaxid", "jax", "jaxlib", "equinox", "optax", "numpy")
    digest = None
    if config.data is not None:
        with Path(config.data.path).open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "versions": {"python": platform.python_version(), **{p: version(p) for p in packages}},
        "seed": config.seed,
        "device": jax.default_backend(),
        "data_sha256": digest,
    }


def described(value: Any) -> str:
    """A config's value in a few words, with paths cut to their file names."""
    if isinstance(value, dict):
        return ", ".join(f"{key} {described(entry)}" for key, entry in dotted(value).items())
    if isinstance(value, list):
        return f"[{'; '.join(map(described, value))}]"
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else str(value)


def _utf8(text: str) -> bytes:
    """A file's name that the locale could not decode keeps its own bytes."""
    return text.encode(errors="surrogateescape")


def store(outcome: Outcome, config: Config, title: str, folder: Path) -> None:
    """Write the run's files. result.json comes last, so it marks a complete result."""
    origin = provenance(config)
    facts = {}
    if config.data is not None:
        facts["data"] = f"{Path(config.data.path).name} (SHA-256 {origin['data_sha256'][:16]}…)"
    for name in (
        "prepare",
        "model",
        "population",
        "method",
        "validation",
        "select",
        "analyse",
        "study",
    ):
        if (section := getattr(config, name)) is not None and name in config.model_fields_set:
            given = section.model_dump(exclude_unset=True, exclude={"sweep"})
            facts[name] = described(given) or "the defaults"
    facts |= {
        "seed": str(config.seed),
        "software": ", ".join(f"{name} {number}" for name, number in origin["versions"].items()),
        "device": origin["device"],
    }
    result = {"format": FORMAT, "task": config.task, "ok": outcome.ok, **outcome.result}
    mood = "failed" if not outcome.ok else "doubtful" if outcome.doubts else "sound"
    page = render(title, outcome.verdict, mood, outcome.sections, facts)
    done = outcome.saved.get(PREPARATION)
    files = {
        **{
            name: archive_bytes(saved, None if saved is done else done)
            for name, saved in outcome.saved.items()
        },
        RESOLVED: _utf8(tomli_w.dumps(config.model_dump(exclude_none=True))),
        "arrays.npz": npz_bytes(outcome.arrays),
        "report.html": _utf8(page),
        "result.json": json_bytes({**result, "provenance": origin}),
    }
    write_files(folder, files)
    for path in folder.iterdir():  # an earlier run's, which would pass for this one's
        if _SAVED.fullmatch(path.name) and path.name not in files and path.is_file():
            path.unlink()
