"""Apply a function to many arguments: in chunks, anywhere, resumably."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxid.base import limits
from jaxid.base.errors import InputError, plural, require_choice, require_count
from jaxid.base.progress import bar
from jaxid.trials.agreement import alike
from jaxid.trials.checkpoint import Checkpoint
from jaxid.trials.cluster import Cluster, WorkersKilled
from jaxid.trials.devices import Batching, Chunk, Plan, Runner, take
from jaxid.trials.program import trace

# Stored trials to repeat for each other software that wrote to the checkpoint.
_REPEATED = 8

_Workers = Callable[[], Runner | Cluster]  # made when they are first needed


@dataclass(frozen=True)
class Engine:
    """Where and how trials run. `jid.monte_carlo` describes the settings."""

    chunk: int | None = None
    checkpoint: str | PathLike[str] | None = None
    client: Any = None
    memory: float = 2e9
    batching: Batching | None = None
    progress: bool | None = None
    _begun: list["_Trials"] = field(default_factory=list, init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.chunk is not None:
            object.__setattr__(self, "chunk", require_count("chunk", self.chunk))
        if self.batching is not None:
            require_choice("batching", self.batching, ("loop", "vmap"))
        if not (isinstance(self.memory, int | float) and 0 < self.memory < np.inf):
            raise InputError(f"memory must be a positive number of bytes, not {self.memory!r}.")
        if not isinstance(self.checkpoint, str | PathLike | None):
            raise InputError(f"checkpoint must be a folder's path, not {self.checkpoint!r}.")

    def map(
        self,
        function: Callable[[PyTree], PyTree],
        arguments: PyTree,
        identity: dict[str, Any],
        numbers: Sequence[int] | None = None,
        group: str = "",
    ) -> PyTree:
        """`function` of each row of `arguments`, stacked. A checkpoint must share `identity`.

        If this is a part of a study, `numbers` are the rows' places in the whole, and `group` is
        its folder in the checkpoint.
        """
        trials = _Trials(function, arguments, identity, numbers, group)
        self._begun.append(trials)
        plan = Plan(len(trials.done), self.chunk, self.memory, self.batching)

        @cache
        def workers() -> Runner | Cluster:
            if self.client is None:
                return Runner(trials.traced, trials.first, plan)
            return Cluster(self.client, function, trials.first, plan, self.progress is False)

        disk = None if self.checkpoint is None else trials.checkpoint(Path(self.checkpoint))
        try:
            if disk is not None:
                trials.resume(disk, workers)
            if not trials.done.all():
                self._finish(trials, workers, disk)
        except WorkersKilled as killed:
            raise InputError(f"{killed} {self._kept()}") from None
        return trials.build(trials.results)

    def _finish(self, trials: "_Trials", workers: _Workers, disk: Checkpoint | None) -> None:
        n = len(trials.done)
        with bar("trials", n, int(trials.done.sum()), self.progress) as advance:
            spans = _spans(~trials.done, self.chunk or workers().chunk_size(n))
            with closing(workers().run(trials.arguments, spans)) as finished:  # type: ignore[type-var]
                for span, chunk in finished:
                    if disk is not None:
                        disk.store(span, trials.build(chunk), trials.numbers)
                    trials.keep(span, chunk)
                    advance(len(span))

    def _kept(self) -> str:
        """Where the finished trials are. Without a checkpoint, they are given one now."""
        count = sum(int(trials.done.sum()) for trials in self._begun)
        if not count:
            return "No trial had finished."
        folder = Path(self.checkpoint or tempfile.mkdtemp(prefix="jaxid-trials-"))
        if self.checkpoint is None:
            for trials in self._begun:
                disk = trials.checkpoint(folder)
                for span in _spans(trials.done, len(trials.done)):
                    disk.store(span, trials.build(take(trials.results, span)), trials.numbers)
        return (
            f"jid.load({str(folder)!r}) opens the {plural(count, 'finished trial')}, and with that "
            "folder as its checkpoint the study goes on from them."
        )


class _Trials:
    """The results of one function, as far as they are known."""

    def __init__(
        self,
        function: Callable[[PyTree], PyTree],
        arguments: PyTree,
        identity: dict[str, Any],
        numbers: Sequence[int] | None,
        group: str,
    ) -> None:
        self.arguments, self.identity, self.numbers, self.group = (
            arguments,
            identity,
            numbers,
            group,
        )
        n = len(jax.tree.leaves(arguments)[0])
        self.first = jax.tree.map(lambda leaf: leaf[0], arguments)
        self.traced = trace(function, self.first)
        size = n * sum(leaf.size * leaf.dtype.itemsize for leaf in self.traced.shapes)
        limits.require_memory(f"Keeping {n:,} results", size, "Let each trial return less.")
        self.results = [np.empty((n, *leaf.shape), leaf.dtype) for leaf in self.traced.shapes]
        self.done = np.zeros(n, bool)

    def build(self, chunk: Chunk) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.traced.result), chunk)

    def keep(self, span: range, chunk: Chunk) -> None:
        for column, part in zip(self.results, chunk, strict=True):
            column[span.start : span.stop] = part
        self.done[span.start : span.stop] = True

    def checkpoint(self, folder: Path) -> Checkpoint:
        return Checkpoint(folder.expanduser() / self.group, self.traced, self.first, self.identity)

    def resume(self, disk: Checkpoint, workers: _Workers) -> None:
        """Take the stored trials, and repeat some of those that other software wrote."""
        unverified: dict[str, np.ndarray] = defaultdict(lambda: np.zeros_like(self.done))
        for span, chunk, other_software in disk.load(len(self.done)):
            self.keep(span, chunk)
            if other_software is not None:
                unverified[other_software][span.start : span.stop] = True
        for written in unverified.values():
            span = next(_spans(written, _REPEATED))
            ((_, again),) = workers().run(self.arguments, [span])
            if not alike(self.build(again), self.build(take(self.results, span))):
                raise disk.refusal("model, data or method, or software that gives other results")


def _spans(chosen: np.ndarray, size: int) -> Iterator[range]:
    """The stretches of chosen trials, cut into pieces of at most `size`."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        for first in range(start, end, size):
            yield range(first, min(first + size, end))
