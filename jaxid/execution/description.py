"""Text that stands for a program's settings in any process, if they hold none of a user's code."""

import dataclasses
import hashlib
import sys
from collections.abc import Iterable
from enum import Enum
from functools import cache, partial, reduce
from types import BuiltinFunctionType, FunctionType
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

# The cache is keyed by the versions of these, so a name of theirs settles what it means.
VERSIONED = (
    "jaxid",
    "jax",
    "jaxlib",
    "equinox",
    "diffrax",
    "lineax",
    "optimistix",
    "numpy",
    "optax",
    "builtins",
    "functools",
)

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range)


def is_versioned(named: Any) -> bool:
    """Whether a class or function is one that a versioned library has under its own name."""
    module, name = getattr(named, "__module__", None) or "", getattr(named, "__qualname__", "<")
    if module.partition(".")[0] not in VERSIONED or "<" in name:
        return False
    # A wrapper of a user's function can have a library's name, which then leads elsewhere.
    found = reduce(lambda x, part: getattr(x, part, None), name.split("."), sys.modules.get(module))
    while found is not None and found is not named:
        found = getattr(found, "__wrapped__", None)
    return found is named or isinstance(named, type)


def digest(text: str | bytes) -> str:
    return hashlib.sha256(text.encode() if isinstance(text, str) else text).hexdigest()


class Describer:
    """Describes values. What no text can stand for is gathered in `foreign`."""

    def __init__(self) -> None:
        self.foreign: list[Any] = []
        self.changeable: list[Any] = []  # described as they are now

    def text(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return repr(value)
        if type(value) in (tuple, list):
            return type(value).__name__ + self.texts(value)
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            return f"{_name(value.dtype)}{value.shape}{digest(np.asarray(value).tobytes())}"
        if isinstance(value, np.dtype):
            return _name(value)
        if isinstance(value, PyTreeDef):
            return f"tree{self.texts([value.node_data(), *value.children()])}"
        if isinstance(value, jax.core.ShapedArray):
            return f"{_name(value.dtype)}{value.shape}"
        if isinstance(value, type | FunctionType | BuiltinFunctionType) or _is_jitted(value):
            if is_versioned(value):
                return f"{value.__module__}.{value.__qualname__}"
        elif is_versioned(type(value)) and (parts := _parts(value)) is not None:
            if isinstance(value, partial):
                self.changeable.append(value)
            return self.text(type(value)) + self.texts(parts)
        self.foreign.append(value)
        return "?"

    def texts(self, values: Iterable[Any]) -> str:
        return f"({','.join(map(self.text, values))})"


@cache
def _name(dtype: Any) -> str:
    return str(dtype)  # which is slow


def _is_jitted(value: Any) -> bool:
    return isinstance(value, jax.stages.Wrapped)


def _parts(value: Any) -> Iterable[Any] | None:
    """All that there is to a value of a versioned class, or None if that is not known."""
    if isinstance(value, Enum):
        return [value.name]
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, int | float | complex):
        return [repr(value)]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return () if is_marker(value) else None


def is_marker(value: Any) -> bool:
    """Whether this is the object without content by which Equinox marks a missing field."""
    kind = type(value)
    return kind.__module__.startswith("equinox.") and "Missing" in kind.__name__
