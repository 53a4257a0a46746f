"""Apply a function to many arguments: in chunks, anywhere, resumably."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxid.base import limits
from jaxid.base.errors import InputError, require_choice, require_count
from jaxid.base.progress import bar
from jaxid.trials.agreement import alike
from jaxid.trials.checkpoint import Checkpoint
from jaxid.trials.cluster import Cluster
from jaxid.trials.devices import Batching, Chunk, Plan, Runner, take
from jaxid.trials.program import trace

# Stored trials to repeat for each other software that wrote to the checkpoint.
_REPEATED = 8


@dataclass(frozen=True)
class Engine:
    """Where and how trials run. `jid.monte_carlo` describes the settings."""

    chunk: int | None = None
    checkpoint: str | PathLike[str] | None = None
    client: Any = None
    memory: float = 2e9
    batching: Batching | None = None
    progress: bool | None = None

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
    ) -> PyTree:
        """`function` of each row of `arguments`, stacked. A checkpoint must share `identity`.

        `numbers` are the rows' places in the whole study, if this is a part of one.
        """
        n = len(jax.tree.leaves(arguments)[0])
        first = jax.tree.map(lambda leaf: leaf[0], arguments)
        traced = trace(function, first)
        plan = Plan(n, self.chunk, self.memory, self.batching)
        size = n * sum(leaf.size * leaf.dtype.itemsize for leaf in traced.shapes)
        limits.require_memory(f"Keeping {n:,} results", size, "Let each trial return less.")
        results = [np.empty((n, *leaf.shape), leaf.dtype) for leaf in traced.shapes]
        done = np.zeros(n, bool)
        build = partial(jax.tree.unflatten, jax.tree.structure(traced.result))

        @cache
        def workers() -> Runner | Cluster:
            if self.client is None:
                return Runner(traced, first, plan)
            return Cluster(self.client, function, first, plan)

        def keep(span: range, chunk: Chunk) -> None:
            for column, part in zip(results, chunk, strict=True):
                column[span.start : span.stop] = part
            done[span.start : span.stop] = True

        disk = None
        if self.checkpoint is not None:
            disk = Checkpoint(Path(self.checkpoint).expanduser(), traced, first, identity)
            unverified: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(n, bool))
            for span, chunk, other_software in disk.load(n):
                keep(span, chunk)
                if other_software is not None:
                    unverified[other_software][span.start : span.stop] = True
            for written in unverified.values():
                span = next(_spans(written, _REPEATED))
                ((_, again),) = workers().run(arguments, [span])
                if not alike(build(again), build(take(results, span))):
                    raise disk.refusal(
                        "model, data or method, or software that gives other results"
                    )

        if not done.all():
            with bar("trials", n, int(done.sum()), self.progress) as advance:
                spans = _spans(~done, self.chunk or workers().chunk_size(n))
                with closing(workers().run(arguments, spans)) as finished:  # type: ignore[type-var]
                    for span, chunk in finished:
                        if disk is not None:
                            disk.store(span, build(chunk), numbers)
                        keep(span, chunk)
                        advance(len(span))
        return build(results)


def _spans(chosen: np.ndarray, size: int) -> Iterator[range]:
    """The stretches of chosen trials, cut into pieces of at most `size`."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).tolist()
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        for first in range(start, end, size):
            yield range(first, min(first + size, end))
