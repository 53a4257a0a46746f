"""The base of the pytrees that every fit passes through."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx

T = TypeVar("T", bound=eqx.Module)


class Node(eqx.Module):
    """An Equinox module with Python's own attribute lookup.

    Equinox builds a pytree of each method that is looked up, which took a third of a small fit.
    """

    __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        """Set the defaults that `__init__` left out, since Equinox flattens those as missing."""
        for field in dataclasses.fields(self):
            if field.default is not dataclasses.MISSING:
                vars(self).setdefault(field.name, field.default)


def replaced(node: T, **changes: Any) -> T:
    """A copy with some fields changed, unchecked."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy
