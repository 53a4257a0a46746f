"""What a program keeps for the calls that are alike."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxid.base import progress
from jaxid.base.arrays import on_device
from jaxid.base.garbage import without_collection
from jaxid.execution import engines, revisions, script
from jaxid.execution.description import Describer, is_versioned
from jaxid.execution.engines import Engine
from jaxid.execution.marks import tracing_for
from jaxid.execution.operations import listing_of, traced
from jaxid.execution.script import Script, UsersCall
from jaxid.execution.sockets import Plug, Pluggable
from jaxid.execution.stored_scripts import Translated, read_script, write_script
from jaxid.execution.translation import Translation
from jaxid.execution.untraceable import explaining_tracers
from jaxid.numerics.lockstep import in_lockstep

# With so many entries in an array, a call of an engine spends most of its time on getting memory.
# Calls are then few and large, and have the user's function compiled in.
_HUGE = 2**18

_MOST_CASES = 32  # of each kind

Shapes = tuple[tuple[tuple[int, ...], Any], ...]


class Kind:
    """Calls with the same static arguments, structure and user's code. Each shape has a `Case`."""

    def __init__(self, function: Callable[..., Any], static: tuple, structure: PyTreeDef) -> None:
        describer = Describer()
        text = describer.text((function, static, structure))
        self.text = None if describer.foreign else text
        self.watched = [revisions.watched(x) for x in describer.foreign + describer.changeable]
        self.revisions = revisions.revisions(self.watched)
        self.function, self.static, self.structure = function, static, structure
        self._cases: dict[tuple[Shapes, tuple[Any, ...]], Case] = {}
        self.jitted = {for_host: self._jitted(for_host) for for_host in (False, True)}

    @cached_property
    def in_lockstep(self) -> Any:
        """For a call under `vmap`."""
        return jax.jit(in_lockstep(self.jitted[False]))

    @property
    def has_users_class(self) -> bool:
        """Whether a model or a method of the user's own takes part."""
        things = (watched.thing for watched in self.watched)
        return not all(is_versioned(x if isinstance(x, type) else type(x)) for x in things)

    def _jitted(self, for_host: bool) -> Any:
        def flat(*leaves: Any) -> Any:
            with revisions.tracing(self.watched), tracing_for(for_host), explaining_tracers():
                args = self.structure.unflatten(leaves)
                for place, value in self.static:
                    args.insert(place, value)
                return self.function(*args)

        flat.__name__ = self.function.__name__
        return jax.jit(flat)

    def case(self, leaves: list[Any]) -> "Case":
        arrays = (x if hasattr(x, "dtype") else jax.typeof(x) for x in leaves)
        given = tuple([(x.shape, x.dtype) for x in arrays]), engines.settings()
        if (case := self._cases.get(given)) is None:  # JAX may take them at another precision
            key = tuple((x.shape, x.dtype) for x in map(jax.typeof, leaves)), given[1]
            case = self._cases[given] = self._cases.setdefault(key, Case(self, *key))
            for oldest in list(self._cases)[:-_MOST_CASES]:
                self._cases.pop(oldest, None)
        return case


class _Whole(NamedTuple):
    engine: Engine
    structure: PyTreeDef


class Case:
    """Calls of one kind, with the same shapes and under the same settings of JAX."""

    def __init__(self, kind: Kind, shapes: Shapes, settings: tuple[Any, ...]) -> None:
        self.kind, self.shapes, self.calls, self.steps = kind, shapes, 0, 0
        self.key = kind.text and repr((kind.text, shapes, settings))
        self.users_scripts: dict[UsersCall, Script] = {}

    @property
    def is_huge(self) -> bool:
        return any(math.prod(shape) >= _HUGE for shape, _ in self.shapes)

    @property
    def _like(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*shape) for shape in self.shapes]

    @cached_property
    def shapes_of_result(self) -> Any:
        return self.kind.jitted[False].eval_shape(*self._like)

    def split(self, argument: Pluggable) -> tuple[Any, Plug] | None:
        return None if self.key or self.is_huge else argument._unplugged()

    def run_whole(self, leaves: list[Any]) -> Any:
        engine, structure = self._whole
        return structure.unflatten(engine.executable()(*leaves))  # type: ignore[misc]

    def run_script(self, leaves: list[Any], users: "Case") -> Any:
        """`users` is the case with the user's function, if that is plugged into this one."""
        whole, structure = self._translated
        arrays = [
            np.asarray(leaf, dtype)[()] if isinstance(dtype, np.dtype) else leaf
            for leaf, (_, dtype) in zip(leaves, self.shapes, strict=True)
        ]
        run = _Run(self, users)
        results = run(whole, arrays)
        users.steps += run.steps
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
        return _Whole(Engine(listing_of(jaxpr, for_host=False), for_host=False), structure)

    @cached_property
    def _translated(self) -> Translated:
        return (self.key and read_script(self.key)) or self.afresh[0]

    @cached_property
    def afresh(self) -> tuple[Translated, dict[str, Engine]]:
        with without_collection():
            jaxpr, structure = self._trace(for_host=True)
            translation = Translation(self.is_huge)
            translated = Translated(translation.of(jaxpr), structure)
            engines.prepare(translation.certain)
        if self.key and all(engine.lasting for engine in translation.engines.values()):
            write_script(self.key, translated)
        return translated, translation.engines


class _Run(script.Run):
    def __init__(self, case: Case, users: Case) -> None:
        super().__init__()
        self.case, self.scripts, self.watched = case, users.users_scripts, users.kind.watched

    def users_script(self, call: UsersCall) -> Script:
        if call not in self.scripts:
            with revisions.tracing(self.watched), explaining_tracers():
                self.scripts[call] = Translation().of(traced(call.function, call.shapes))
        return self.scripts[call]

    def with_listing(self, engine: Engine) -> Engine:
        return self.case.afresh[1][engine.key]
