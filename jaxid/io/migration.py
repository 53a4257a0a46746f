"""What each format of stored files changed, so that earlier files open as today's classes."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxid.base.stored import STORABLE


class UnknownClass(KeyError):
    """A file names a class that is not `storable` here."""


class Step(NamedTuple):
    """The changes since the format before. Classes go by their new names, each subclass too.

    A checkpoint's paths name no classes, so there a field's name alone counts.
    """

    classes: tuple[tuple[str, str], ...] = ()  # old name, new name
    renamed: tuple[tuple[str, str, str], ...] = ()  # class, old field, new field
    dropped: tuple[tuple[str, str], ...] = ()  # class, field
    added: tuple[tuple[str, str, Any], ...] = ()  # class, field, its value if not the default
    leaves: tuple[tuple[str, Any], ...] = ()  # a new array's field, its value in earlier trials


_START_AT_REST = ("Polynomial", "ARX", "ARMAX", "OE", "BJ", "StateSpace")

# By the format that each step leads to.
STEPS = {
    2: Step(
        added=tuple((name, "initial", "zero") for name in _START_AT_REST),
        leaves=(
            *(("_estimated", 0), ("_held", False), ("_preceding", np.nan), ("_state", 0.0)),
            *(("tried", 0), ("reached", 0), ("rival", np.nan), ("rival_gap", np.inf)),
            *(("residual_dof", np.inf), ("widening", 1.0), ("dof", np.inf), ("_widening", 1.0)),
            *(("colour", 0.0), ("poor_order", -1), ("constant", False), ("_root", 0.0)),
        ),
    ),
}
FORMAT = max(STEPS)


def upgraded(name: str, fields: dict[str, Any], written: int) -> tuple[str, dict[str, Any]]:
    """Today's name and fields of a class that was stored in the format `written`."""
    added: set[str] = set()
    for step in _since(written):
        name = dict(step.classes).get(name, name)
        renamed = {old: new for owner, old, new in step.renamed if owner == name}
        kept = (field for field in fields if (name, field) not in step.dropped)
        new = {field: value for owner, field, value in step.added if owner == name}
        fields = new | {renamed.get(field, field): fields[field] for field in kept}
        added |= new.keys()
    if name not in STORABLE:
        raise UnknownClass(name)
    unwanted = added - _field_names(STORABLE[name])
    return name, {field: value for field, value in fields.items() if field not in unwanted}


def earlier_paths(path: str, written: int) -> list[str]:
    """The paths that a leaf may have had in the format `written`, its own first."""
    paths = [path]
    for step in reversed(_since(written)):
        for _, old, new in step.renamed:
            paths += [re.sub(rf"\.{new}\b", f".{old}", p) for p in paths if f".{new}" in p]
    return paths


def filler(path: str, written: int) -> Any:
    """The value of a leaf that trials of the format `written` lack, or None if none is known."""
    values = {field: value for step in _since(written) for field, value in step.leaves}
    names = (earlier.rpartition(".")[2] for earlier in earlier_paths(path, written))
    return next((values[name] for name in names if name in values), None)


def _since(written: int) -> list[Step]:
    return [STEPS[number] for number in sorted(STEPS) if number > written]


def _field_names(kind: Any) -> set[str]:
    if issubclass(kind, tuple):
        return set(kind._fields)  # type: ignore[attr-defined]
    return {field.name for field in dataclasses.fields(kind)}
