"""Compiled parts of a function, known by what they compute, and kept in memory and on disk."""

import os
import pickle
import secrets
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, lru_cache
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxid.base import progress
from jaxid.execution import cache as disk
from jaxid.execution.description import digest
from jaxid.execution.fingerprint import Fingerprint
from jaxid.execution.operations import Listing
from jaxid.execution.packing import Packing
from jaxid.execution.tapes import store
from jaxid.execution.tapes.tape import Tape
from jaxid.numerics.unstable import optional, register_backend_cache

# Without these, nothing is kept on disk.
_serialize = optional("jax.experimental.serialize_executable", "serialize")
_deserialize = optional("jax.experimental.serialize_executable", "deserialize_and_load")

# Executables hold memory maps, of which Linux allows 65,530. These operations have about 10,000.
_MOST_OPERATIONS = 60_000
# A whole fit may have that many alone, yet holds about 1,000 maps. Counted in full, it and the
# engines that follow it would push each other out at every turn of a loop.
_FEWEST_KEPT = 8

_THREADS = min(os.cpu_count() or 1, 8)
_GLANCE = 0.1  # seconds between updates of the display, while waiting

# By JAX's version, the options of XLA that save a quarter to a third of an engine's compiling.
_QUICKER: Any = None
if jax.__version_info__ < (0, 11, 1):
    _QUICKER = {"xla_cpu_use_fusion_emitters": False}
elif jax.__version_info__ < (0, 13):
    _QUICKER = {"xla_cpu_use_new_xtile_lowering": False, "xla_cpu_parallel_codegen_split_count": 1}

# What JAX reads while it traces and compiles.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_numpy_rank_promotion",
    "jax_numpy_dtype_promotion",
    "jax_disable_most_optimizations",
    "jax_random_seed_offset",
)


def settings() -> tuple[Any, ...]:
    return tuple(getattr(jax.config, name, None) for name in _SETTINGS)


class Engine:
    """A function to assemble or compile when it is first needed. A pickled one has only its key."""

    def __init__(self, listing: Listing, for_host: bool = True) -> None:
        fingerprint = Fingerprint()
        self.options = _QUICKER if for_host else None
        self.key = digest(fingerprint.of_listing(listing) + repr((settings(), for_host)))
        self.size = fingerprint.operations
        # One that calls back into Python is like no other, and ends with this process.
        self.lasting = not fingerprint.foreign
        self.key += "" if self.lasting else secrets.token_hex()
        self.listing: Listing | None = listing
        self.packings = None
        if for_host:
            sides = listing.inputs, listing.outputs
            self.packings = tuple(Packing.of(side, jnp.result_type(float)) for side in sides)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"listing": None}

    def tape(self) -> Tape | None:
        """None if it is one for XLA. Raises `UnknownError` for want of its listing."""
        return store.tape_for(self.key, self.listing) if self.lasting else None

    def executable(self) -> Any | None:
        """None if it is neither kept nor can be compiled, for want of its listing."""
        found = _loaded.get(self.key) or self._begin()
        if isinstance(found, Future):
            while wait([found], _GLANCE).not_done and not found.cancelled():
                progress.still_working("compiling")
            found = self.executable() if found.cancelled() else found.result()
        return found

    def _begin(self) -> Any:
        if (begun := _compiling.get(self.key) or _loaded.get(self.key)) is not None:
            return begun
        if self.lasting and (stored := _read(self.key)) is not None:
            return self._keep(stored)
        if self.listing is None:
            return None
        future = _pool(os.getpid()).submit(self._compile, _lowered(self.listing, self.packings))
        _compiling[self.key] = future
        future.add_done_callback(lambda _: _compiling.pop(self.key, None))
        return future

    def _compile(self, lowered: Any) -> Any:
        try:
            compiled = lowered.compile(self.options)
        except jax.errors.JaxRuntimeError:  # XLA's options come and go
            compiled = lowered.compile()
        if self.lasting and disk.folder():
            _write(self.key, compiled)
        return self._keep(compiled)

    def _keep(self, executable: Any) -> Any:
        _sizes[self.key] = min(self.size, _MOST_OPERATIONS // _FEWEST_KEPT)
        for key in list(_sizes)[:-1]:
            if sum(_sizes.copy().values()) <= _MOST_OPERATIONS:
                break
            _sizes.pop(key, None)
            _loaded.pop(key, None)
        _loaded[self.key] = executable
        return executable


_loaded: dict[str, Any] = {}
_sizes: dict[str, int] = {}
_compiling: dict[str, Future] = {}


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_THREADS, "jaxid-compiler")


def prepare(engines: Iterable[Engine]) -> None:
    """Begin to compile side by side those that have no tape."""
    for engine in engines:
        if engine.tape() is None and engine.key not in _loaded:
            engine._begin()
            progress.still_working("compiling")


def abandon() -> None:
    """Drop what has not begun to compile, which would keep the process from ending."""
    for future in list(_compiling.values()):
        future.cancel()


def compiled_for(jitted: Any, *arguments: Any) -> Any:
    """`jitted.lower(*arguments).compile()` on one CPU, by way of the cache where that is sound."""
    leaves, structure = jax.tree.flatten(arguments)
    return _compiled(jitted, structure, tuple(map(jax.typeof, leaves)), settings())


@lru_cache(maxsize=8)
def _compiled(jitted: Any, structure: Any, avals: tuple[Any, ...], settings: Any) -> Any:
    like = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)
    lowered, config = jitted.lower(*structure.unflatten(like)), cast(Any, jax.config)
    if config.jax_compilation_cache_dir or not disk.folder():
        return lowered.compile()
    text = lowered.as_text()
    if "callback" in text:
        return lowered.compile()
    key = digest(repr((text, str(structure), str(lowered.out_tree), settings)))
    if (compiled := _read(key)) is None:
        _write(key, compiled := lowered.compile())
    return compiled


def on_clearing(clear: Any) -> Any:
    """Have `jax.clear_caches` call a function."""
    clear.cache_clear, clear.cache_info, clear.cache_keys = clear, lambda: None, tuple
    if register_backend_cache is not None:
        register_backend_cache(clear, "jaxid")
    return clear


@on_clearing
def _forget() -> None:
    for kept in (_loaded, _sizes, _compiling):
        kept.clear()
    _compiled.cache_clear()
    store.forget()


def _lowered(listing: Listing, packings: tuple[Packing, ...] | None) -> Any:
    inputs = listing.inputs if packings is None else packings[0].packed_like(listing.inputs)

    def function(*arrays: Any) -> list[Any]:
        if packings is None:
            return listing(*arrays)
        return packings[1].pack(jnp, listing(*packings[0].unpack(arrays)))

    # What comes out of JAX's own cache cannot be serialised again, so have a name that misses it.
    function.__name__ = "jaxid_" + (secrets.token_hex(8) if disk.folder() else "engine")
    shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs)
    return jax.jit(function).lower(*shapes)


def _write(key: str, compiled: Any) -> None:
    try:
        content = pickle.dumps(_serialize(compiled))
    except Exception:  # JAX cannot serialise everything, and has no one error for that
        return
    disk.write(key, content)


def _read(key: str) -> Any | None:
    if (content := disk.read(key)) is None:
        return None
    if b"lapack_" in content:
        _link_lapack()
    try:
        stored: tuple[bytes, Any, Any] = pickle.loads(content)
        return _deserialize(*stored, execution_devices=jax.local_devices()[:1])
    except Exception:  # whatever is wrong with it, compiling mends
        return None


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Before that, a call would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1))
