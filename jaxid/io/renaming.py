"""Channels under other names than their columns'."""

from collections.abc import Mapping, Sequence

from jaxid.base.errors import InputError, require_choice
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.io.sheet import matches


def require_names(rename: object) -> None:
    if not isinstance(rename, Mapping) or not all(
        isinstance(new, str) and new.strip() for new in rename.values()
    ):
        raise InputError(f'rename maps names to new ones, as in {{"y": "level"}}, not {rename!r}.')


def by_old_name(units: Mapping[str, str], rename: Mapping[str, str]) -> dict[str, str]:
    """Units may go by either name, and by the new one if a name is both."""
    old = {new: name for name, new in rename.items() if new != "time"}
    return {old.get(name, name): unit for name, unit in units.items()}


def by_channel(given: Mapping[str, str], channels: Sequence[str]) -> dict[str, str]:
    """Each key as its channel is spelled, since a column's name matches in any case."""

    def spelled(name: str) -> str:
        found = matches(str(name), channels)
        return channels[found[0]] if len(found) == 1 else name

    return {spelled(name): value for name, value in given.items()}


def renamed(record: Data, rename: Mapping[str, str]) -> Data:
    """The record with new names for some of its outputs and inputs, which keep their units."""
    if not rename:
        return record
    channels = [x for x in record.outputs + record.inputs if x not in dict(record.levels)]
    rename = by_channel(rename, channels)
    for name in rename:
        require_choice("A name in rename", str(name), channels)
    outputs, inputs = (
        tuple(rename.get(name, name) for name in names) for names in (record.outputs, record.inputs)
    )
    for new in rename.values():
        if [*outputs, *inputs, "time"].count(new) > 1:
            raise InputError(f"rename gives the name {new!r}, which is taken. Choose another.")
    units = tuple((rename.get(name, name), unit) for name, unit in record.units)
    return replaced(record, outputs=outputs, inputs=inputs, units=units)
