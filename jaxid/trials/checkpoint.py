"""A folder of finished chunks, and whether they are this study's."""

from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxid.base.errors import InputError
from jaxid.io import chunks
from jaxid.io.chunks import MANIFEST, PROGRAM, RECORDS, SOFTWARE
from jaxid.io.migration import FORMAT
from jaxid.io.writing import json_bytes, write_files
from jaxid.trials.devices import Chunk
from jaxid.trials.program import Traced, digest


@cache
def _software() -> str:
    """What a program's fingerprint depends on, besides the user's own trial."""
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    code = digest([np.fromfile(file, np.uint8) for file in files])[:12]
    packages = (f"{p} {version(p)}" for p in ("jax", "jaxlib", "equinox", "optax"))
    return f"jaxid {code}, {', '.join(packages)}, {jax.default_backend()}"


class Checkpoint:
    """A folder that belongs to one study. Opening another study's raises `InputError`.

    The manifest and whole chunks are never written again, so each chunk names its own writer.
    """

    def __init__(
        self, folder: Path, traced: Traced, argument: Any, identity: dict[str, Any]
    ) -> None:
        self.folder, self.leaves = folder, chunks.described(traced.result)
        self.writer = {SOFTWARE: _software(), PROGRAM: traced.fingerprint(argument)}
        manifest = chunks.read_manifest(folder)
        if manifest is None:
            manifest = {"format": FORMAT, **identity, "result": self.leaves, **self.writer}
            write_files(folder, {MANIFEST: json_bytes(manifest)})
        self.manifest = manifest
        for name, value in identity.items():
            if manifest.get(name) != value:
                raise self.refusal(name)
        self._accepted(manifest, chunks.no_trials(manifest["result"]))

    def refusal(self, difference: str) -> InputError:
        whole = self.folder.parent if RECORDS in self.manifest else self.folder
        return InputError(
            f"The checkpoint in {self.folder} is of a study with another {difference}. "
            f"jid.load({str(whole)!r}) opens its finished trials. To start again, name another "
            "folder or delete this one."
        )

    def load(self, n: int) -> Iterator[tuple[range, Chunk, str | None]]:
        """The stored results of the first `n` trials. A damaged chunk is left out.

        With each comes its writer if that is other software. Fingerprints cannot be compared
        then, so the caller repeats some of those trials.
        """
        for span, path in chunks.chunk_files(self.folder):
            stored = chunks.read_chunk(path, span, self.manifest) if span.start < n else None
            if stored is not None:
                chunk = self._accepted(stored.header, stored.leaves)
                software = str(stored.header.get(SOFTWARE))
                yield (
                    range(span.start, min(span.stop, n)),
                    [leaf[: n - span.start] for leaf in chunk],
                    None if software == self.writer[SOFTWARE] else software,
                )

    def store(self, span: range, results: PyTree, numbers: Sequence[int] | None) -> None:
        """Keep these trials. `numbers` are those of all the folder's rows, if not 0, 1, …"""
        own = {} if numbers is None else {"numbers": numbers[span.start : span.stop]}
        chunks.write_chunk(self.folder, span, results, self.writer | own)

    def _accepted(self, header: dict[str, Any], leaves: dict[str, np.ndarray]) -> Chunk:
        """Stored leaves as this study's, unless they or the writer show another study."""
        try:
            chunk = chunks.arranged(leaves, header["format"], self.leaves)
        except LookupError as misfit:
            raise self.refusal(f"result: {misfit}") from None
        comparable = header.get(SOFTWARE) == self.writer[SOFTWARE]
        if comparable and header.get(PROGRAM) != self.writer[PROGRAM]:
            raise self.refusal(PROGRAM)
        return chunk
