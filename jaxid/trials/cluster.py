"""Chunks of trials on the workers of a dask.distributed cluster."""

import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import jax
from jaxtyping import PyTree

from jaxid.base import progress
from jaxid.base.errors import InputError
from jaxid.trials.devices import Chunk, Plan, Runner, take
from jaxid.trials.program import trace

_GLANCE = 1.0  # seconds between looks at the workers

# However few workers there are at first, so many pieces leave work for those that join later.
_LEAST_CHUNKS, _LEAST_BATCHES = 64, 16

_LARGEST_CHUNK = 1024  # of a loop: what a lost worker costs

_compiling = threading.Lock()


def distributed() -> Any:
    """The dask.distributed module."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'A cluster needs dask.distributed. In a clone of jaxid, run pip install ".[cluster]".'
        ) from None
    return distributed


def _settings() -> str:
    return f"JAX {jax.__version__} with {jax.numpy.result_type(float)}"


class WorkersKilled(Exception):
    """Dask has given up on some work, after several workers died of it."""


class Cluster:
    """Sends the trial to the workers, each of which compiles it once for its own devices."""

    def __init__(
        self,
        client: Any,
        function: Callable[[PyTree], PyTree],
        argument: PyTree,
        plan: Plan,
        quiet: bool = False,
    ) -> None:
        if not isinstance(client, distributed().Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        import cloudpickle

        try:
            self.trial = cloudpickle.dumps((function, argument))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"The trial cannot be sent to the workers: {error}.") from None
        self.client, self.quiet, self.deserted = client, quiet, False
        self.asked, self.threads = -math.inf, 0
        while not self._threads():
            time.sleep(_GLANCE / 4)
        self.plan = replace(plan, pieces=max(2 * self._threads(), _LEAST_BATCHES))

    def _threads(self) -> int:
        """Of all the workers. It says when there are none, and when they come."""
        if time.monotonic() < self.asked + _GLANCE and self.threads:
            return self.threads
        self.asked, self.threads = time.monotonic(), sum(self.client.nthreads().values())
        threads = self.threads
        if self.deserted != (not threads) and not self.quiet:
            progress.remark(
                "Workers have joined." if threads else "Waiting for the cluster's workers."
            )
        self.deserted = not threads
        return threads

    def chunk_size(self, n: int) -> int:
        """The batch that a worker has compiled, or for loops a small share of each thread's."""
        finished = SimpleQueue[Any]()
        asked = self.client.submit(_batch_size, self.trial, self.plan, _settings(), pure=False)
        asked.add_done_callback(finished.put)
        batch = self._result(self._next(finished), lambda: "compiling the trial")
        chunks = max(16 * self._threads(), _LEAST_CHUNKS)
        return batch or min(-(-n // chunks), _LARGEST_CHUNK)

    def run(self, arguments: PyTree, spans: Iterable[range]) -> Iterator[tuple[range, Chunk]]:
        """Each span's results as it finishes. The scheduler repeats what a lost worker held."""
        # As a task's result, unlike scattered data, the trial outlives every worker.
        trial = self.client.submit(bytes, self.trial, pure=False)
        waiting, running, finished = iter(spans), dict[Any, range](), SimpleQueue[Any]()
        try:
            while True:
                for span in islice(waiting, max(4 * self._threads() + 32 - len(running), 0)):
                    task = trial, self.plan, _settings(), _Opaque(take(arguments, span))
                    # In order. By default Dask shuffles what is submitted within 100 ms.
                    future = self.client.submit(_work, *task, pure=False, fifo_timeout="0 ms")
                    running[future] = span
                    future.add_done_callback(finished.put)
                if not running:
                    return
                ended = [self._next(finished), *(finished.get() for _ in range(finished.qsize()))]
                for future in sorted(ended, key=lambda future: future.status != "finished"):
                    chunk = self._result(future, lambda: _suspects(running))
                    yield running.pop(future), chunk
        finally:
            self.client.cancel([trial, *running])

    def _next(self, finished: SimpleQueue) -> Any:
        while True:
            try:
                return finished.get(timeout=_GLANCE)
            except Empty:
                self._threads()

    def _result(self, future: Any, work: Callable[[], str]) -> Any:
        try:
            return future.result()
        except distributed().KilledWorker as killed:
            raise WorkersKilled(
                f"{killed.allowed_failures + 1} workers in turn died while they worked on "
                f"{work()}. If they ran out of memory, lower memory=; their logs give the cause."
            ) from None


def _suspects(running: dict[Any, range]) -> str:
    """Dask gives up on all that the dead workers held, and cannot tell which chunk killed them."""
    time.sleep(_GLANCE)  # for the news of each
    killed = distributed().KilledWorker
    failed = (future for future in running if future.status == "error")
    spans = (running[future] for future in failed if isinstance(future.exception(), killed))
    return " or ".join(f"trials {span.start} to {span.stop - 1}" for span in spans)


class _Opaque:
    """Keeps Dask from searching a pytree for tasks."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree


def _batch_size(trial: bytes, plan: Plan, settings: str) -> int | None:
    runner = _runner(trial, plan, settings)
    return runner.chunk_size(plan.n) if runner.batching == "vmap" else None


def _work(trial: bytes, plan: Plan, settings: str, arguments: _Opaque) -> Chunk:
    return _runner(trial, plan, settings)(arguments.tree)


def _runner(trial: bytes, plan: Plan, settings: str) -> Runner:
    if settings != _settings():
        raise InputError(
            f"A worker has {_settings()}, but this study has {settings}. Give the workers the "
            "same environment."
        )
    with _compiling:
        return _compiled(trial, plan)


@lru_cache(maxsize=4)
def _compiled(trial: bytes, plan: Plan) -> Runner:
    function, argument = pickle.loads(trial)
    return Runner(trace(function, argument), argument, plan)
