"""The names that JAX does not promise to keep, each with what stands in for it once it is gone."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from jax.interpreters import batching


def optional(module: str, name: str) -> Any:
    """A module's attribute, or None if either is missing."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


set_xla_metadata = optional("jax.experimental.xla_metadata", "set_xla_metadata")
register_backend_cache = optional("jax.extend.backend", "register_backend_cache")
trace_state = optional("jax.extend.core", "get_opaque_trace_state")
_take_current_trace = optional("jax.extend.core", "take_current_trace")
_make_user_context = optional("jax", "make_user_context")


class PlainFlag:
    """A flag that JAX's caches cannot see."""

    def __init__(self) -> None:
        self._value = ContextVar("flag", default=False)

    @property
    def value(self) -> bool:
        return self._value.get()

    @contextmanager
    def __call__(self, value: bool) -> Iterator[None]:
        token = self._value.set(value)
        try:
            yield
        finally:
            self._value.reset(token)


def tracing_flag() -> Any:
    """A flag with a `value`, which `with flag(True)` raises, and by which JAX keys its traces."""
    return _make_user_context(default_value=False) if _make_user_context else PlainFlag()


def register_batching(primitive: Any, rule: Callable[..., Any]) -> None:
    """Give a primitive with several results its `rule(args, axes, **params)` for `vmap`."""

    def with_axis(axis: Any, args: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
        if any(place is not None for place in axes):
            return rule(args, axes, **params)
        results = primitive.bind(*args, **params)
        return results, [None] * len(results)

    if hasattr(batching, "fancy_primitive_batchers"):
        batching.fancy_primitive_batchers[primitive] = with_axis
    else:
        batching.primitive_batchers[primitive] = rule


def derivatives_in_progress() -> list[str]:
    """Each "forward" or "reverse" derivative around this call, out to the nearest `jit` or loop."""
    if _take_current_trace is None:
        return []
    modes = {"JVPTrace": "forward", "LinearizeTrace": "reverse"}
    found = []
    with _take_current_trace() as trace:
        while trace is not None and (name := type(trace).__name__) != "DynamicJaxprTrace":
            if name in modes:
                found.append(modes[name])
            trace = getattr(trace, "parent_trace", None)
    return found
