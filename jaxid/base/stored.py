"""The classes and functions that a saved file may name. Loading builds nothing else."""

from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar

from jaxid.base.errors import InputError

T = TypeVar("T")

STORABLE: dict[str, Any] = {}


def storable(thing: T) -> T:
    """Register a dataclass, a named tuple or a function.

    A file that names it opens only where it is registered. Its name and its fields' names become
    part of the file format. A new field needs a default, and other changes a step in
    `io/migration.py`, as does a new array in a trial's result.
    """
    name = thing.__name__  # type: ignore[attr-defined]
    # A notebook defines a class again whenever its cell runs.
    if name in STORABLE and STORABLE[name].__module__ != thing.__module__:
        raise InputError(
            f"{STORABLE[name].__module__} already stores something as {name!r}. Use another name."
        )
    STORABLE[name] = thing
    return thing


@storable
@dataclass(frozen=True)
class Absent:
    """Stands in for a user's function or object, which a file does not hold."""

    name: str

    def refuse(self) -> NoReturn:
        raise InputError(
            f"This result was loaded without its own code ({self.name}), so it has only its "
            "numbers. Use jid.load(path, model=...), or fit again with your own method."
        )

    def __call__(self, *args: Any, **named: Any) -> NoReturn:
        self.refuse()
