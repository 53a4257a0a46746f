"""Pausing Python's garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """For tracing, which makes many objects and little garbage."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """What is imported lasts, so it joins the oldest generation without being gone through."""
    with without_collection():
        yield
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
