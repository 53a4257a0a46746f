"""Chunks of trials on the workers of a dask.distributed cluster."""

import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

import jax
from jaxtyping import PyTree

from jaxid.base.errors import InputError
from jaxid.trials.devices import Chunk, Plan, Runner, take
from jaxid.trials.program import trace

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


class Cluster:
    """Sends the trial to the workers, each of which compiles it once for its own devices."""

    def __init__(
        self, client: Any, function: Callable[[PyTree], PyTree], argument: PyTree, plan: Plan
    ) -> None:
        if not isinstance(client, distributed().Client):
            raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")
        import cloudpickle

        try:
            self.payload = cloudpickle.dumps((function, argument, plan))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"The trial cannot be sent to the workers: {error}.") from None
        self.client = client

    def _threads(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def chunk_size(self, n: int) -> int:
        return min(-(-n // (16 * self._threads())), 1024)

    def run(self, arguments: PyTree, spans: Iterable[range]) -> Iterator[tuple[range, Chunk]]:
        """Each span's results as it finishes. The scheduler repeats what a lost worker held."""
        # As a task's result, unlike scattered data, the payload outlives every worker.
        payload = self.client.submit(bytes, self.payload, pure=False)
        waiting, running = iter(spans), dict[Any, range]()
        finished = distributed().as_completed(loop=self.client.loop)
        try:
            while True:
                for span in islice(waiting, max(4 * self._threads() + 32 - len(running), 0)):
                    part = _Opaque(take(arguments, span))
                    future = self.client.submit(_work, payload, _settings(), part, pure=False)
                    running[future] = span
                    finished.add(future)
                if not running:
                    return
                for future in finished.next_batch():
                    yield running.pop(future), future.result()
        finally:
            self.client.cancel([payload, *running])


class _Opaque:
    """Keeps Dask from searching a pytree for tasks."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree


def _work(payload: bytes, settings: str, arguments: _Opaque) -> Chunk:
    if settings != _settings():
        raise InputError(
            f"A worker has {_settings()}, but this study has {settings}. Give the workers the "
            "same environment."
        )
    with _compiling:
        runner = _runner(payload)
    return runner(arguments.tree)


@lru_cache(maxsize=4)
def _runner(payload: bytes) -> Runner:
    function, argument, plan = pickle.loads(payload)
    return Runner(trace(function, argument), argument, plan)
