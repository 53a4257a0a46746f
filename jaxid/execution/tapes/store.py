"""The tapes of engines, kept in memory and on disk under the engines' keys."""

import pickle

from jaxid.base.garbage import without_collection
from jaxid.execution import cache as disk
from jaxid.execution.operations import Listing
from jaxid.execution.tapes.assembly import assembled
from jaxid.execution.tapes.machine import machine
from jaxid.execution.tapes.tape import Tape

_MOST_BYTES = 100_000_000  # in memory. A usual tape has 100,000.

_tapes: dict[str, Tape | None] = {}  # None for an engine that is one for XLA


class UnknownError(Exception):
    """It was never assembled or has been pruned, and the listing is needed."""


def tape_for(key: str, listing: Listing | None) -> Tape | None:
    """None if the engine is one for XLA."""
    try:
        return _tapes[key]
    except KeyError:
        pass
    if (stored := disk.read("tape " + key)) is not None:
        tape = pickle.loads(stored)
    elif listing is None:
        raise UnknownError
    else:
        with without_collection():
            tape = assembled(listing)
        disk.write("tape " + key, pickle.dumps(tape))
    if tape is not None and machine() is None:
        tape = None
    if sum(kept.tables.nbytes for kept in _tapes.copy().values() if kept) > _MOST_BYTES:
        forget()
    _tapes[key] = tape
    return tape


def forget() -> None:
    _tapes.clear()
