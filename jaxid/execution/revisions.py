"""Noticing that a user's function would now compute something else.

JAX knows a function by its identity, and so keeps running the old program after a global or a
closure has changed. Here a function also has a revision, which counts changes to all it can reach.
"""

import dis
import hashlib
import itertools
import site
import sys
import sysconfig
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

from jaxid.execution.description import VERSIONED

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    site.getusersitepackages(),
)

# How far to look into a library's objects: as far as a widget's value, and not through a figure.
_LIBRARY_DEPTH = 2

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, range})
_SETTINGS = (int, float, str, tuple, list, dict, np.ndarray, np.generic, jax.Array)

# JAX's functions that keep the trace of a function which is handed to them.
_REMEMBERING = frozenset(
    [
        "jit",
        "filter_jit",
        "scan",
        "while_loop",
        "fori_loop",
        "cond",
        "switch",
        "checkpoint",
        "remat",
    ]
)

_revisions = itertools.count()


class Watched:
    """A user's function, class or object. There is one for each, from `watched`."""

    def __init__(self, thing: Any) -> None:
        self.thing, self.seen, self.revision = thing, _Snapshot(thing), next(_revisions)
        self.traced_by_jax: list[Watched] = []

    def check(self) -> None:
        """Take a new revision if anything has changed."""
        self._compare()
        self.traced_by_jax = list(map(watched, self.seen.traced))
        changes = [inner._compare() for inner in self.traced_by_jax]
        if any(changes):
            jax.clear_caches()  # which is the only way to make JAX forget their old traces

    def accept(self) -> None:
        """Take the present state for that of the present revision."""
        for each in (self, *self.traced_by_jax):
            each.seen = _Snapshot(each.thing)

    def _compare(self) -> bool:
        before, self.seen = self.seen, _Snapshot(self.thing)
        if changed := before.entries != self.seen.entries:
            self.revision = next(_revisions)
        return changed


_watched: WeakValueDictionary[int, Watched] = WeakValueDictionary()
_tracing = threading.local()


def watched(thing: Any) -> Watched:
    found = _watched.get(id(thing))
    if found is None:
        found = _watched[id(thing)] = Watched(thing)
    return found


def revisions(things: Iterable[Watched]) -> tuple[int, ...]:
    """Numbers that are new whenever these may compute something new."""
    for thing in things:
        if thing not in getattr(_tracing, "things", ()):
            thing.check()
    return tuple(thing.revision for thing in things)


@contextmanager
def tracing(things: Iterable[Watched]) -> Iterator[None]:
    """What functions change by running, such as a count of their calls, is no new revision."""
    outer = getattr(_tracing, "things", ())
    _tracing.things = (*outer, *things)
    try:
        yield
    finally:
        _tracing.things = outer
        for thing in things:
            thing.accept()


class _Snapshot:
    """All that a thing can reach, as a list that can be compared."""

    def __init__(self, thing: Any) -> None:
        self.entries: list[Any] = []
        self._met: dict[int, Any] = {}  # holds them too, so that no identity is used again
        # The user's own code may be installed too.
        self._package = str(getattr(thing, "__module__", "")).partition(".")[0]
        self._functions: list[FunctionType] = []  # of the user's
        self._hands_over = False
        self._add(thing, (), _LIBRARY_DEPTH)
        # The functions that JAX may have traced on their own, and would remember.
        self.traced = [f for f in self._functions if self._hands_over and f is not thing]

    def _is_users(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        if package in VERSIONED or package in sys.stdlib_module_names:
            return False
        return package == self._package or not _is_installed(module)

    def _add(self, value: Any, names: tuple[str, ...], depth: int) -> None:
        """`names` are those that the nearest function might look up in a module."""
        kind = type(value)
        if kind in _PLAIN:
            self.entries += kind, value
        elif isinstance(value, np.ndarray | np.generic):
            self._add_array(np.asarray(value), names, depth)
        elif isinstance(value, ModuleType):
            self._add_module(value, names, depth)
        else:
            self.entries.append(id(value))
            if id(value) not in self._met:
                self._met[id(value)] = value
                with suppress(Exception):  # of an object that resists, the identity must do
                    self._add_content(value, names, depth)

    def _add_all(self, values: Iterable[Any], names: tuple[str, ...], depth: int) -> None:
        for value in list(values):
            self._add(value, names, depth)
        self.entries.append(None)

    def _add_array(self, array: np.ndarray, names: tuple[str, ...], depth: int) -> None:
        self.entries += array.shape, str(array.dtype)
        if array.dtype.hasobject:
            self._add_all(array.flat, names, depth)
        else:
            self.entries.append(hashlib.sha1(array.tobytes(), usedforsecurity=False).digest())

    def _add_module(self, module: ModuleType, names: tuple[str, ...], depth: int) -> None:
        self.entries.append(id(module))
        if self._is_users(module.__name__) and (met := hash((id(module), names))) not in self._met:
            self._met[met] = module
            self._add_all(map(vars(module).get, names), names, depth)
            if module.__name__ != "__main__":  # a helper may read its settings by other names
                public = (x for name, x in vars(module).items() if not name.startswith("_"))
                self._add_all((x for x in public if isinstance(x, _SETTINGS)), names, depth)

    def _add_content(self, value: Any, names: tuple[str, ...], depth: int) -> None:
        if isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, dict):
            self._add_all(itertools.chain.from_iterable(value.items()), names, depth)
        elif isinstance(value, list | tuple | set | frozenset | deque):
            self._add_all(value, names, depth)
            if self._is_users(type(value).__module__):
                self._add(type(value), names, depth)
        elif isinstance(value, type):
            own = (vars(base) for base in value.__mro__ if self._is_users(base.__module__))
            members = (item for each in own for item in each.items() if _is_behaviour(*item))
            self._add_all(itertools.chain.from_iterable(members), names, depth)
        elif isinstance(value, partial):
            self._add_all((value.func, value.args, value.keywords), names, depth)
        elif isinstance(value, MethodType):
            self._add_all((value.__func__, value.__self__), names, depth)
        elif isinstance(value, staticmethod | classmethod):
            self._add(value.__func__, names, depth)
        elif isinstance(value, property):
            self._add(value.fget, names, depth)
        elif not isinstance(value, jax.Array | CodeType):  # which cannot change
            self._add_object(value, names, depth)

    def _add_function(self, function: FunctionType) -> None:
        code = function.__code__
        read, imported, names = _names(code)
        reached: list[Any] = [code, function.__defaults__, function.__kwdefaults__, vars(function)]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is still empty
                reached.append(cell.cell_contents)
        if self._is_users(function.__globals__.get("__name__")):
            self._functions.append(function)
            self._hands_over |= not _REMEMBERING.isdisjoint(names)
            reached += [*map(function.__globals__.get, read), *map(sys.modules.get, imported)]
        self._add_all(reached, names, _LIBRARY_DEPTH)

    def _add_object(self, value: Any, names: tuple[str, ...], depth: int) -> None:
        kind = type(value)
        self._hands_over |= isinstance(value, jax.stages.Wrapped | jax.custom_jvp | jax.custom_vjp)
        if hasattr(kind, "to_numpy"):  # a table, or a column of one
            labels = (getattr(value, axis, ()) for axis in ("index", "columns"))
            for part in (value, *labels):
                self._add_array(np.asarray(part), names, depth)
            return
        own = kind is SimpleNamespace or kind.__module__.startswith("jaxid.")
        if not (own or self._is_users(kind.__module__)):
            depth -= 1
        if depth >= 0:
            slots = (n for base in kind.__mro__ for n in vars(base).get("__slots__", ()))
            held = [getattr(value, name, None) for name in slots if not name.startswith("__")]
            self._add_all([kind, getattr(value, "__dict__", None), *held], names, depth)


def _is_behaviour(name: str, value: Any) -> bool:
    """Python keeps its own records of a class under special names."""
    return isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))


@cache
def _is_installed(module: str | None) -> bool:
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    return module != "__main__" and path is not None and path.startswith(_LIBRARIES)


@lru_cache(maxsize=1024)
def _names(code: CodeType) -> tuple[tuple[str, ...], ...]:
    """The globals that some code reads, the modules that it imports, and every name in it."""
    instructions = list(dis.get_instructions(code))
    own = (
        tuple(i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")),
        tuple(i.argval for i in instructions if i.opname == "IMPORT_NAME"),
        code.co_names,
    )
    inner = (_names(c) for c in code.co_consts if isinstance(c, CodeType))
    return tuple(sum(kinds, ()) for kinds in zip(own, *inner, strict=True))
