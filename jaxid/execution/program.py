"""`program`: `jax.jit` for functions that a person waits for.

| the call | runs as |
| --- | --- |
| under `jit`, `vmap` or `grad`, or on another device | part of that program |
| one of the first few that are alike | a script on the host, which calls engines |
| any later one | one compiled program |

All three are traced from the same code. None outlives a change to a user's function.
"""

import inspect
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from jaxid.base import progress
from jaxid.base.arrays import on_device
from jaxid.execution import engines, revisions, script
from jaxid.execution.description import Describer
from jaxid.execution.engines import Engine
from jaxid.execution.marks import is_for_host, tracing_for
from jaxid.execution.operations import listing_of, traced
from jaxid.execution.script import Script, UsersCall
from jaxid.execution.sockets import Plug, Pluggable, plugged
from jaxid.execution.stored_scripts import Translated, read_script, write_script
from jaxid.execution.translation import Translation

P = ParamSpec("P")
T = TypeVar("T")

# By so many like calls, the host has taken about as long as compiling would.
LONG_LOOP = 50

_MOST_KINDS = 128  # of call, for each program

with core.take_current_trace():
    _UNTRACED = core.get_opaque_trace_state()

Shapes = tuple[tuple[tuple[int, ...], Any], ...]


def program(
    *static: int, patience: int = LONG_LOOP, activity: str = "Computing"
) -> Callable[[Callable[P, T]], "Program[P, T]"]:
    """Decorate a pure function whose arguments at the places `static` can be hashed.

    It is compiled whole after `patience` like calls. A slow call shows its `activity`.
    """
    return lambda function: Program(function, static, patience, activity)


class Program(Generic[P, T]):
    """A function with all that has been made of it."""

    def __init__(
        self, function: Callable[P, T], static: tuple[int, ...], patience: int, activity: str
    ) -> None:
        update_wrapper(self, function)
        self.function, self.static = function, static
        self.patience, self.activity = patience, activity
        self._kinds: OrderedDict[Any, _Kind] = OrderedDict()
        self._lock = threading.Lock()
        self._clear = engines.on_clearing(lambda: self._kinds.clear())

    def __call__(self, *args: P.args, **named: P.kwargs) -> T:
        if named:
            return self(*inspect.signature(self.function).bind(*args, **named).args)  # type: ignore[call-arg]
        kind, leaves = self._kind(args)
        if not _suits_host(leaves):
            return kind.jitted[is_for_host()](*leaves)
        case = kind.case(leaves)
        case.calls += 1
        with progress.waiting(self.activity):
            if case.calls > self.patience:
                return case.run_whole(leaves)
            try:
                return self._on_host(case, args, leaves)
            except KeyboardInterrupt:
                engines.abandon()
                raise

    def compiled_whole(self, *args: Any) -> T:
        """For a call that is a long loop in itself."""
        kind, leaves = self._kind(args)
        if not _suits_host(leaves):
            return self(*args)  # type: ignore[call-arg]
        with progress.waiting(self.activity):
            return kind.case(leaves).run_whole(leaves)

    def eval_shape(self, *args: Any) -> Any:
        """The shapes of the result."""
        kind, leaves = self._kind(args)
        return kind.case(leaves).shapes_of_result

    def _on_host(self, case: "_Case", args: tuple[Any, ...], leaves: list[Any]) -> T:
        place = next((i for i, arg in enumerate(args) if isinstance(arg, Pluggable)), None)
        with revisions.tracing(case.kind.watched):
            split = None if place is None else case.split(args[place])
            if place is None or split is None:
                return case.run_script(leaves, case)
            unplugged, plug = split
            kind, leaves = self._kind((*args[:place], unplugged, *args[place + 1 :]))
            with plugged(plug):
                result = kind.case(leaves).run_script(leaves, case)
        return result._plugged_like(args[place]) if isinstance(result, Pluggable) else result

    def _kind(self, args: tuple[Any, ...]) -> tuple["_Kind", list[Any]]:
        leaves, structure = jax.tree.flatten(
            [a for i, a in enumerate(args) if i not in self.static]
        )
        key = tuple((i, args[i]) for i in self.static), structure
        with self._lock:
            kind = self._kinds.pop(key, None)
            if kind is None or kind.revisions != revisions.revisions(kind.watched):
                kind = _Kind(self.function, *key)
            self._kinds[key] = kind
            if len(self._kinds) > _MOST_KINDS:
                self._kinds.popitem(last=False)
        return kind, leaves


def at_once(function: Callable[..., T], *args: Any) -> T:
    """A function that is used only once, without the compiling that each eager operation costs."""
    return Program(function, (), LONG_LOOP, "Computing")(*args)


def _suits_host(leaves: list[Any]) -> bool:
    config: Any = jax.config
    if core.get_opaque_trace_state() != _UNTRACED or jax.default_backend() != "cpu":
        return False
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return False
    placed = (leaf.committed for leaf in leaves if isinstance(leaf, jax.Array))
    return config.jax_default_device is None and not any(placed)


class _Kind:
    """Calls with the same static arguments, structure and user's code."""

    def __init__(self, function: Callable[..., Any], static: tuple, structure: PyTreeDef) -> None:
        describer = Describer()
        text = describer.text((function, static, structure))
        self.text = None if describer.foreign else text
        self.watched = [revisions.watched(thing) for thing in describer.foreign]
        self.revisions = revisions.revisions(self.watched)
        self.function, self.static, self.structure = function, static, structure
        self._cases: dict[tuple[Shapes, tuple[Any, ...]], _Case] = {}
        self.jitted = {for_host: self._jitted(for_host) for for_host in (False, True)}

    def _jitted(self, for_host: bool) -> Any:
        def flat(*leaves: Any) -> Any:
            with revisions.tracing(self.watched), tracing_for(for_host):
                args = self.structure.unflatten(leaves)
                for place, value in self.static:
                    args.insert(place, value)
                return self.function(*args)

        flat.__name__ = self.function.__name__
        return jax.jit(flat)

    def case(self, leaves: list[Any]) -> "_Case":
        avals = map(jax.typeof, leaves)
        key = tuple((aval.shape, aval.dtype) for aval in avals), engines.settings()
        return self._cases.get(key) or self._cases.setdefault(key, _Case(self, *key))


class _Whole(NamedTuple):
    engine: Engine
    structure: PyTreeDef


class _Case:
    """Calls of one kind, with the same shapes and under the same settings of JAX."""

    def __init__(self, kind: _Kind, shapes: Shapes, settings: tuple[Any, ...]) -> None:
        self.kind, self.shapes, self.calls = kind, shapes, 0
        self.key = kind.text and repr((kind.text, shapes, settings))
        self._users_scripts: dict[UsersCall, Script] = {}

    @property
    def _like(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*shape) for shape in self.shapes]

    @cached_property
    def shapes_of_result(self) -> Any:
        return self.kind.jitted[False].eval_shape(*self._like)

    def split(self, argument: Pluggable) -> tuple[Any, Plug] | None:
        return None if self.key else argument._unplugged()

    def run_whole(self, leaves: list[Any]) -> Any:
        engine, structure = self._whole
        return structure.unflatten(engine.executable()(*leaves))  # type: ignore[misc]

    def run_script(self, leaves: list[Any], users: "_Case") -> Any:
        """`users` keeps the scripts of any function that is plugged in."""
        run, structure = self._translated
        arrays = [
            np.asarray(leaf, dtype)[()] if isinstance(dtype, np.dtype) else leaf
            for leaf, (_, dtype) in zip(leaves, self.shapes, strict=True)
        ]
        token = script.supplier.set(_Supplier(self, users._users_scripts, Counter()))
        try:
            with np.errstate(all="ignore"):
                results = run(*arrays)
        finally:
            script.supplier.reset(token)
        # Copies, since a result may be a view of a constant.
        results = [x if isinstance(x, jax.Array) else np.array(x) for x in results]
        return structure.unflatten(on_device(results))

    def _trace(self, for_host: bool) -> tuple[Any, PyTreeDef]:
        progress.still_working("tracing")
        found = self.kind.jitted[for_host].trace(*self._like)
        return found.jaxpr, jax.tree.structure(found.out_info)

    @cached_property
    def _whole(self) -> _Whole:
        jaxpr, structure = self._trace(for_host=False)
        return _Whole(Engine(listing_of(jaxpr, for_host=False)), structure)

    @cached_property
    def _translated(self) -> Translated:
        return (self.key and read_script(self.key)) or self.afresh[0]

    @cached_property
    def afresh(self) -> tuple[Translated, dict[str, Engine]]:
        jaxpr, structure = self._trace(for_host=True)
        translation = Translation()
        translated = Translated(translation.of(jaxpr), structure)
        engines.prepare(translation.certain)
        if self.key and all(engine.lasting for engine in translation.engines.values()):
            write_script(self.key, translated)
        return translated, translation.engines


class _Supplier(NamedTuple):
    case: _Case
    users_scripts: dict[UsersCall, Script]
    turns: Counter[Engine]

    def users_script(self, call: UsersCall) -> Script:
        if call not in self.users_scripts:
            self.users_scripts[call] = Translation().of(traced(call.function, call.shapes))
        return self.users_scripts[call]

    def with_listing(self, engine: Engine) -> Engine:
        """A stored script may come to an engine that was never compiled, or was pruned."""
        return self.case.afresh[1][engine.key]
