"""The finished trials in a checkpoint, as a `Study`, without the code that made them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxid.base import limits
from jaxid.base.errors import FitWarning, InputError
from jaxid.base.stored import STORABLE
from jaxid.io import chunks
from jaxid.io.chunks import MANIFEST, RECORDS, StoredChunk
from jaxid.io.encoding import decode
from jaxid.io.soundness import require_sound
from jaxid.io.unstructured import from_paths


def checkpoint_folders(folder: Path) -> list[Path]:
    """The folders of the one study in `folder`: several for `fit_each`, none if it has no study."""
    if (folder / MANIFEST).exists() or chunks.chunk_files(folder):
        return [folder]
    groups, points = _numbered(folder, "group"), _numbered(folder, "point")
    records = {(chunks.read_manifest(group) or {}).get(RECORDS) for group in groups}
    if len(records) == 1 and None not in records:
        return groups
    if len(studies := groups + points) > 1:
        names = ", ".join(study.name for study in studies)
        raise InputError(f"{folder} holds several studies. Load one of its folders: {names}.")
    of_a_run = folder / "checkpoint"
    return checkpoint_folders(of_a_run) if not studies and of_a_run.is_dir() else studies


def finished_trials(folders: list[Path]) -> Any:
    """A `Study` of the whole chunks in these folders."""
    groups = [_whole_chunks(folder) for folder in folders]
    found = [chunk for group in groups for chunk in group]
    if not found:
        raise InputError(f"The checkpoint in {folders[0]} has no finished trial. Run its study.")
    numbers, rows = np.unique(_numbers(groups), return_index=True)  # chunks may overlap
    latest = max(reversed(found), key=lambda chunk: chunk.header["format"])
    try:
        wanted = latest.header["result"]
        parts = [chunks.arranged(chunk.leaves, chunk.header["format"], wanted) for chunk in found]
        columns = [np.concatenate(column)[rows] for column in zip(*parts, strict=True)]
        results = _results(latest, columns)
        require_sound(results, "results")
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"The chunks in {folders[0]} are damaged or of different studies ({error}). Move "
            "those that do not belong to another folder."
        ) from None
    # A study is of a higher layer, so it is found as any stored class is.
    return STORABLE["Study"](results, _numbers=numbers)


def _numbered(folder: Path, kind: str) -> list[Path]:
    found = (manifest.parent for manifest in folder.glob(f"{kind}-[0-9]*/{MANIFEST}"))
    return sorted(found, key=lambda path: (len(path.name), path.name))


def _whole_chunks(folder: Path) -> list[StoredChunk]:
    manifest, files = chunks.read_manifest(folder), chunks.chunk_files(folder)
    assert manifest is not None
    size = sum(path.stat().st_size for _, path in files if path.is_file())
    limits.require_memory(f"Loading {folder}", 3 * size, "Load a copy with fewer chunks.")
    read = {path.name: chunks.read_chunk(path, span, manifest) for span, path in files}
    if damaged := [name for name, chunk in read.items() if chunk is None]:
        message = f"Damaged chunks in {folder} are left out: {', '.join(damaged)}."
        warnings.warn(message, FitWarning, stacklevel=4)
    return [chunk for chunk in read.values() if chunk is not None]


def _numbers(groups: list[list[StoredChunk]]) -> list[int]:
    """The number of each stored trial, or for `fit_each` of its record."""
    found = [chunk for group in groups for chunk in group]
    if not any(RECORDS in chunk.header and "numbers" not in chunk.header for chunk in found):
        return [number for chunk in found for number in chunk.header.get("numbers", chunk.span)]
    message = (
        "This checkpoint does not say which record each fit is of. The fits are in the records' "
        "order if those have one layout and similar lengths, and otherwise group by group, from "
        "the longest. Tell them apart by n_obs."
    )
    warnings.warn(message, FitWarning, stacklevel=4)
    numbers: list[int] = []
    for group in groups:
        first = max(numbers, default=-1) + 1
        numbers += [first + row for chunk in group for row in chunk.span]
    return numbers


def _results(like: StoredChunk, columns: list[np.ndarray]) -> PyTree:
    header = like.header
    if "structure" not in header:
        return from_paths(dict(zip(like.leaves, columns, strict=True)))
    arrays = dict(enumerate(like.arrays)) | dict(zip(header["places"], columns, strict=True))
    return decode(header["structure"], arrays, header["format"])
