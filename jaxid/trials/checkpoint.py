"""Finished chunks on disk: `study.json`, and `trials-FIRST-END.npz` for each chunk."""

import json
import re
import zipfile
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxid.core.errors import InputError
from jaxid.io.writing import json_bytes, npz_bytes, write_files
from jaxid.trials.devices import Chunk
from jaxid.trials.program import Traced, digest

FORMAT = 1
_MANIFEST = "study.json"


@cache
def _software() -> str:
    """What a program's fingerprint depends on, besides the user's own trial."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = digest([np.fromfile(file, np.uint8) for file in files])[:12]
    packages = (f"{p} {version(p)}" for p in ("jax", "jaxlib", "equinox", "optax"))
    return f"jaxid {code}, {', '.join(packages)}, {jax.default_backend()}"


class Checkpoint:
    """A folder that belongs to one study. Opening another study's raises `InputError`.

    Attributes:
        verified: False if other software wrote the folder. Fingerprints cannot be compared then,
            so the caller repeats some stored trials.
    """

    def __init__(
        self, folder: Path, traced: Traced, argument: Any, identity: dict[str, Any]
    ) -> None:
        self.folder, self.shapes = folder, traced.shapes
        paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(traced.result)]
        leaves = [[p, list(s.shape), s.dtype.name] for p, s in zip(paths, self.shapes, strict=True)]
        identity = {**identity, "result": leaves}
        own = {"software": _software(), "model, data or method": traced.fingerprint(argument)}
        stored = self._manifest()
        if stored is None:
            stored = {"format": FORMAT, **identity, **own}
            write_files(folder, {_MANIFEST: json_bytes(stored)})
        self.verified = stored.get("software") == own["software"]
        for name, value in (identity | own if self.verified else identity).items():
            if stored.get(name) != value:
                raise self.refusal(name)

    def refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint in {self.folder} is of a study with another {difference}. Name "
            "another folder, or delete this one to start again."
        )

    def _manifest(self) -> dict[str, Any] | None:
        path = self.folder / _MANIFEST
        if not path.exists():
            if any(self.folder.glob("trials-*.npz")):
                raise InputError(f"{path} is missing, so the trials beside it cannot be trusted.")
            return None
        try:
            stored = json.loads(path.read_bytes())
            newer = stored["format"] > FORMAT
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Delete its folder to start again.") from None
        if newer:
            raise InputError(f"{path} was written by a newer jaxid. Upgrade to resume it.")
        return stored

    def load(self, n: int) -> Iterator[tuple[range, Chunk]]:
        """The stored results of the first `n` trials. A damaged chunk is left out."""
        for path in sorted(self.folder.glob("trials-*.npz")):
            name = re.fullmatch(r"trials-(\d+)-(\d+)", path.stem)
            first, end = map(int, name.groups()) if name else (n, n)
            if first >= n:
                continue
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                    chunk = [archive[str(i)] for i in range(len(self.shapes))]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
                continue
            if [leaf.shape for leaf in chunk] == [(end - first, *s.shape) for s in self.shapes]:
                yield range(first, min(end, n)), [leaf[: n - first] for leaf in chunk]

    def store(self, span: range, chunk: Chunk) -> None:
        content = npz_bytes({str(i): leaf for i, leaf in enumerate(chunk)})
        write_files(self.folder, {f"trials-{span.start:09}-{span.stop:09}.npz": content})
