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
from collections import OrderedDict
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Generic, TypeVar

import jax

from jaxid.base import progress
from jaxid.execution import engines, revisions
from jaxid.execution.cases import Case, Kind
from jaxid.execution.marks import is_for_host
from jaxid.execution.meshes import on_mesh, typed_mesh
from jaxid.execution.sockets import Pluggable, plugged
from jaxid.numerics.kernel import forward_only
from jaxid.numerics.unstable import PlainFlag, trace_state

T = TypeVar("T")

# By so many like calls, or so many steps in NumPy, the host has taken about as long as compiling
# would. A clock in their place would make a script's rounding differ from run to run.
LONG_LOOP, _LONG_WORK = 50, 3_000_000

_MOST_KINDS = 128  # of call, for each program

with jax.core.eval_context():
    _UNTRACED = trace_state and trace_state()


def program(
    *static: int, patience: int = LONG_LOOP, activity: str = "Computing", searches: bool = False
) -> Callable[[Callable[..., T]], "Program[T]"]:
    """Decorate a pure function whose arguments at the places `static` can be hashed.

    It is compiled whole after `patience` like calls. A slow call shows its `activity`. One that
    `searches` has no reverse derivative, and `vmap` takes it in lockstep.
    """
    return lambda function: Program(function, static, patience, activity, searches)


class Program(Generic[T]):
    """A function with all that has been made of it."""

    def __init__(
        self,
        function: Callable[..., T],
        static: tuple[int, ...],
        patience: int,
        activity: str,
        searches: bool = False,
    ) -> None:
        update_wrapper(self, function)
        self.function, self.static = function, static
        self.patience, self.activity, self.searches = patience, activity, searches
        self._kinds: OrderedDict[Any, Kind] = OrderedDict()
        self._lock = threading.Lock()
        self._clear = engines.on_clearing(lambda: self._kinds.clear())

    def __call__(self, *args: Any, **named: Any) -> T:
        if named:
            return self(*inspect.signature(self.function).bind(*args, **named).args)
        kind, leaves = self._kind(args)
        if not _suits_host(leaves):
            if (mesh := typed_mesh(leaves)) is not None:
                return on_mesh(mesh, kind.jitted[is_for_host()], leaves)
            if self.searches and not is_for_host() and any(map(_is_batched, leaves)):
                return kind.in_lockstep(*leaves)
            return kind.jitted[is_for_host()](*leaves)
        case = kind.case(leaves)
        case.calls += 1
        with progress.waiting(self.activity):
            if case.calls > self.patience or case.steps > _LONG_WORK:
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
            return self(*args)
        with progress.waiting(self.activity):
            return kind.case(leaves).run_whole(leaves)

    def eval_shape(self, *args: Any) -> Any:
        """The shapes of the result."""
        kind, leaves = self._kind(args)
        return kind.case(leaves).shapes_of_result

    def _on_host(self, case: Case, args: tuple[Any, ...], leaves: list[Any]) -> T:
        place = next((i for i, arg in enumerate(args) if isinstance(arg, Pluggable)), None)
        split = None if place is None else case.split(args[place])
        if place is None or split is None:
            return case.run_script(leaves, case)
        unplugged, plug = split
        kind, others = self._kind((*args[:place], unplugged, *args[place + 1 :]))
        if kind.has_users_class:  # which may ask more of the function than its values
            return case.run_script(leaves, case)
        with plugged(plug):
            result = kind.case(others).run_script(others, case)
        if isinstance(result, Pluggable):
            result = result._plugged_like(args[place])
        return result

    def _kind(self, args: tuple[Any, ...]) -> tuple[Kind, list[Any]]:
        leaves, structure = jax.tree.flatten(
            [a for i, a in enumerate(args) if i not in self.static]
        )
        key = tuple((i, args[i]) for i in self.static), structure
        place = key, isinstance(forward_only, PlainFlag) and forward_only.value
        with self._lock:
            kind = self._kinds.pop(place, None)
            if kind is None or kind.revisions != revisions.revisions(kind.watched):
                kind = Kind(self.function, *key)
            self._kinds[place] = kind
            if len(self._kinds) > _MOST_KINDS:
                self._kinds.popitem(last=False)
        return kind, leaves


def at_once(function: Callable[..., T], *args: Any) -> T:
    """A function that is used only once, without the compiling that each eager operation costs."""
    return Program(function, (), LONG_LOOP, "Computing")(*args)


def _is_batched(leaf: Any) -> bool:
    """Whether `vmap` is the innermost transformation of it."""
    return getattr(leaf, "batch_dim", None) is not None


def _suits_host(leaves: list[Any]) -> bool:
    config: Any = jax.config
    if trace_state is None or trace_state() != _UNTRACED or jax.default_backend() != "cpu":
        return False
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return False
    if not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = (leaf.committed for leaf in leaves if isinstance(leaf, jax.Array))
    return config.jax_default_device is None and not any(placed)
