"""Chunks of trials on this machine's cores and devices."""

import math
import os
import re
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxid.execution.engines import compiled_for
from jaxid.numerics.lockstep import without_stragglers
from jaxid.trials.program import Program, Traced

Batching = Literal["loop", "vmap"]
Chunk = list[np.ndarray]  # the leaves of the results, each with a row for every trial

# Trials on one device at a time, unless the memory budget allows fewer.
_CAPACITY = {"loop": 256, "vmap": 4096}

# A batch is not cut smaller than this to make pieces, since it would then take hardly less time.
_LEAST_ON_CPU, _LEAST_ELSEWHERE = 64, 1024


@dataclass(frozen=True)
class Plan:
    """What the user asked of the batching."""

    n: int
    chunk: int | None
    memory: float
    batching: Batching | None
    pieces: int = 1  # the batches that a cluster would like the trials in


def batched(program: Program, batching: Batching, devices: tuple[Any, ...]) -> Any:
    """A jitted function of (constants, arguments of many trials, trials wanted on each device).

    It returns the leaves of the results, and then which trials a batch has dropped as too slow.
    """

    def on_device(constants: Any, arguments: PyTree, count: Int[Array, " 1"]) -> list[Array]:
        if batching == "vmap":
            found, dropped = without_stragglers(partial(program, constants))(arguments)
            return [*found, dropped]

        # The loop's length is a value, so that a short chunk neither compiles nor wastes work.
        def step(i: Array, results: list[Array]) -> list[Array]:
            found = program(constants, jax.tree.map(lambda column: column[i], arguments))
            put = partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
            return jax.tree.map(put, results, found)

        capacity = len(jax.tree.leaves(arguments)[0])
        blank = [jnp.zeros((capacity, *v.aval.shape), v.aval.dtype) for v in program.jaxpr.outvars]
        return [*lax.fori_loop(0, count[0], step, blank), jnp.zeros(capacity, bool)]

    if len(devices) == 1:
        return jax.jit(on_device)
    mesh, split = Mesh(np.array(devices), "trials"), PartitionSpec("trials")
    specs = PartitionSpec(), split, split
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(sharded)


_batched = lru_cache(maxsize=16)(batched)


def cores() -> int:
    """The cores that this process may use, which under a batch scheduler are not all."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def may_hang(compiled: Any) -> bool:
    """Whether a program needs a core left free, for the reason in `jaxid.numerics.lapack`."""
    if jax.__version_info__ >= (0, 12):
        return False
    stacked = r'= \(?\w+\[\d+,\d+,[\d,]+\].* custom_call_target="lapack_'
    return re.search(stacked, compiled.as_text() or "") is not None


class Runner:
    """A trial compiled for the local devices, at a size that fits the memory budget."""

    def __init__(
        self, traced: Traced, argument: PyTree, plan: Plan, devices: tuple[Any, ...] = ()
    ) -> None:
        devices = devices or tuple(jax.local_devices())
        on_cpu = devices[0].platform == "cpu"
        self.batching = plan.batching or ("loop" if on_cpu else "vmap")
        self.traced, self.devices, self.plan = traced, len(devices), plan
        # On an accelerator, a second thread prepares the next chunk.
        threads = -(-cores() // self.devices) if on_cpu else 2
        function = _batched(traced.program, self.batching, devices)

        def compile_for(capacity: int) -> float:
            """Returns the bytes that one call needs on each device."""
            self.capacity = capacity
            sample = self._spread(jax.tree.map(lambda leaf: np.asarray(leaf)[None], argument))
            arguments = traced.constants, *sample
            if self.devices == 1 and jax.default_backend() == "cpu":
                self.compiled = compiled_for(function, *arguments)
            else:
                self.compiled = function.lower(*arguments).compile()
            use = self.compiled.memory_analysis()
            return use.temp_size_in_bytes + use.output_size_in_bytes + use.argument_size_in_bytes

        leaves = [*traced.shapes, *jax.tree.leaves(argument)]
        each = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
        capacity = min(_CAPACITY[self.batching], int(plan.memory / (2 * threads * each)))
        if self.batching == "vmap":
            least = _LEAST_ON_CPU if on_cpu else _LEAST_ELSEWHERE
            capacity = self._even(min(capacity, max(self._share // plan.pieces, least)))
        needed = compile_for(-(-plan.chunk // self.devices) if plan.chunk else max(capacity, 1))
        if self.batching == "vmap" and not plan.chunk and threads * needed > plan.memory:
            needed = compile_for(self._even(int(self.capacity * plan.memory / (threads * needed))))
        if on_cpu and may_hang(self.compiled):
            threads = max((cores() - 1) // self.devices, 1)
        self.threads = int(np.clip(plan.memory // needed, 1, threads))
        # A cluster's worker may call from more threads than that.
        self._turns, self._lock = threading.Semaphore(self.threads), threading.Lock()
        self._looping: Runner | None = None

    @property
    def _share(self) -> int:
        return -(-self.plan.n // self.devices)

    def _even(self, most: int) -> int:
        """The size of equal batches of at most so many, so that the last has little padding."""
        batches = -(-self._share // max(most, 1))
        return -(-self._share // batches)

    def chunk_size(self, n: int) -> int:
        """Loops take small chunks, so that the threads finish together and progress shows."""
        share = -(-n // (32 * self.threads * self.devices))
        return self.devices * min(self.capacity, share if self.batching == "loop" else n)

    def __call__(self, arguments: PyTree) -> Chunk:
        """The results of any number of trials."""
        n = len(jax.tree.leaves(arguments)[0])
        most = self.capacity * self.devices
        parts = []
        for first in range(0, n, most):
            spread, counts = self._spread(take(arguments, range(first, min(first + most, n))))
            wanted = (np.arange(self.capacity) < counts[:, None]).ravel()
            with self._turns:
                found = self.compiled(self.traced.constants, spread, counts)
                parts.append([np.asarray(leaf)[wanted] for leaf in found])
        *results, dropped = (np.concatenate(leaves) for leaves in zip(*parts, strict=True))
        if dropped.any():
            late = self._one_by_one(jax.tree.map(lambda leaf: leaf[dropped], arguments))
            for column, part in zip(results, late, strict=True):
                column[dropped] = part
        return results

    def _one_by_one(self, arguments: PyTree) -> Chunk:
        """Slow trials start again in a loop; on a CPU, which is far faster at a single one."""
        try:
            place = jax.local_devices(backend="cpu")[0]
        except RuntimeError:  # JAX_PLATFORMS has left it out
            place = jax.local_devices()[0]
        # On the usual device, the program is one that the cache can keep.
        with self._lock, jax.default_device(None if place == jax.local_devices()[0] else place):
            if self._looping is None:
                traced = replace(
                    self.traced, constants=jax.device_put(self.traced.constants, place)
                )
                first = jax.tree.map(lambda leaf: leaf[0], arguments)
                plan = replace(self.plan, batching="loop", chunk=None)
                self._looping = Runner(traced, first, plan, (place,))
            return self._looping(arguments)

    def _spread(self, arguments: PyTree) -> tuple[PyTree, np.ndarray]:
        """An even share of the trials for each device, padded with repeats, and their counts."""
        n = len(jax.tree.leaves(arguments)[0])
        edges = np.arange(self.devices + 1) * n // self.devices
        rows = np.minimum(edges[:-1, None] + np.arange(self.capacity), n - 1).ravel()
        return jax.tree.map(lambda leaf: leaf[rows], arguments), np.diff(edges)

    def run(self, arguments: PyTree, spans: Iterable[range]) -> Iterator[tuple[range, Chunk]]:
        """Each span's results as it finishes. Few are under way at once, so memory stays flat."""
        waiting, running = iter(spans), dict[Future[Chunk], range]()
        pool = ThreadPoolExecutor(self.threads)
        try:
            while True:
                for span in islice(waiting, 2 * self.threads - len(running)):
                    running[pool.submit(self, take(arguments, span))] = span
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def take(arguments: PyTree, span: range) -> PyTree:
    """The rows of some trials."""
    return jax.tree.map(lambda leaf: leaf[span.start : span.stop], arguments)
