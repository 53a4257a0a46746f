"""A checkpoint's files: `study.json`, and `trials-FIRST-END.npz` for each finished chunk."""

import json
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxid.base.errors import InputError
from jaxid.io.encoding import encode
from jaxid.io.migration import FORMAT, earlier_paths, filler
from jaxid.io.writing import npz_bytes, write_files

MANIFEST = "study.json"
# Entries of the manifest. The last is in those of `fit_each` alone.
SOFTWARE, PROGRAM, RECORDS = "software", "model, data or method", "set of records"

# A history's arrays that repeat their last row up to the iteration limit.
_PADDED = (".padded", ".padded_path")
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)

Leaf = tuple[str, list[int], str]  # its path, its shape in one trial, and its type


class StoredChunk(NamedTuple):
    """What one file holds. In format 1 it has no header, and the manifest stands in."""

    span: range
    header: dict[str, Any]
    arrays: list[np.ndarray]
    leaves: dict[str, np.ndarray]  # by path, each with a row for every trial


def described(result: PyTree, skipped_axes: int = 0) -> list[Leaf]:
    """The leaves of one trial's result."""
    return [
        (jax.tree_util.keystr(path), list(leaf.shape[skipped_axes:]), leaf.dtype.name)
        for path, leaf in jax.tree.leaves_with_path(result)
    ]


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """What says whose checkpoint this is, or None if the folder holds none."""
    path = folder / MANIFEST
    if not path.exists():
        if chunk_files(folder):
            raise InputError(f"{path} is missing, so the trials beside it cannot be trusted.")
        return None
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format"] > FORMAT
        if not newer:
            no_trials(manifest["result"])
    except _UNREADABLE:
        raise InputError(f"{path} is damaged. Delete its folder to start again.") from None
    if newer:
        raise _too_new(path)
    return manifest


def no_trials(leaves: Sequence[Leaf]) -> dict[str, np.ndarray]:
    """These leaves by path, without any row."""
    return {path: np.empty((0, *shape), dtype) for path, shape, dtype in leaves}


def chunk_files(folder: Path) -> list[tuple[range, Path]]:
    """The trials that each chunk's name claims, in order."""
    paths = sorted(folder.glob("trials-*.npz"))
    names = ((re.fullmatch(r"trials-(\d+)-(\d+)", path.stem), path) for path in paths)
    return [(range(int(name[1]), int(name[2])), path) for name, path in names if name]


def write_chunk(folder: Path, span: range, results: PyTree, header: dict[str, Any]) -> None:
    """Store these trials with their paths and structure, so that the file explains itself."""
    # Each leaf becomes an object of its own, which its identity finds among the encoded arrays.
    results = jax.tree.map(lambda leaf: np.asarray(leaf).view(), results)
    arrays: list[np.ndarray] = []
    structure, leaves = encode(results, arrays), jax.tree.leaves(results)
    encoded = set(map(id, arrays))
    arrays += [leaf for leaf in leaves if id(leaf) not in encoded]
    place = {id(array): number for number, array in enumerate(arrays)}
    header = header | {"format": FORMAT, "result": described(results, 1), "structure": structure}
    header["places"] = [place[id(leaf)] for leaf in leaves]
    # Not under bare numbers, which a reader of format 1 would take for its own leaves.
    entries = {f"array-{number}": array for number, array in enumerate(arrays)}
    entries["header"] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    write_files(folder, {f"trials-{span.start:09}-{span.stop:09}.npz": npz_bytes(entries)})


def read_chunk(path: Path, span: range, manifest: dict[str, Any]) -> StoredChunk | None:
    """A chunk of any format, or None if it is damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if "header" in archive:
                header = json.loads(archive["header"].tobytes())
                if header["format"] > FORMAT:
                    raise _too_new(path)
                arrays = [archive[f"array-{i}"] for i in range(len(archive) - 1)]
            else:
                header = manifest | {"format": 1, "places": range(len(manifest["result"]))}
                arrays = [archive[str(i)] for i in header["places"]]
        placed = zip(header["result"], header["places"], strict=True)
        leaves = {name: arrays[place] for (name, _, _), place in placed}
    except InputError:
        raise
    except (*_UNREADABLE, IndexError):
        return None
    whole = all(leaves[name].shape == (len(span), *shape) for name, shape, _ in header["result"])
    return StoredChunk(span, header, arrays, leaves) if whole else None


def arranged(
    stored: dict[str, np.ndarray], written: int, wanted: Sequence[Leaf]
) -> list[np.ndarray]:
    """The `wanted` leaves from those of the format `written`. `LookupError` names a misfit."""
    rows, columns = len(next(iter(stored.values()))), []
    for path, shape, dtype in wanted:
        column = next((stored[p] for p in earlier_paths(path, written) if p in stored), None)
        if column is None:
            if (value := filler(path, written)) is None:
                raise LookupError(f"its trials lack result{path}")
            column = np.full((rows, *shape), value, dtype)
        if path.endswith(_PADDED) and shape and column.ndim > 1:
            steps = np.minimum(np.arange(shape[0]), column.shape[1] - 1)
            steps[-1:] = -1  # a history that is cut short still ends where the search did
            column = column[:, steps]
        if (list(column.shape[1:]), column.dtype.name) != (shape, dtype):
            found = f"{column.dtype.name}{list(column.shape[1:])}"
            raise LookupError(f"its result{path} is {found}, not {dtype}{shape}")
        columns.append(column)
    return columns


def _too_new(path: Path) -> InputError:
    return InputError(f"{path} was written by a newer jaxid. Upgrade to open or resume it.")
