"""The largest jobs that jaxid takes on. Past them it refuses at once, not after a long wait."""

import os
from pathlib import Path

from jaxid.base.errors import InputError

FILE_BYTES = 4 * 10**9
ROWS = 10**8
PARTICLES = 10**8
TRIALS = 10**8
ITERATIONS = 10**7


def require_at_most(what: str, count: int, limit: int) -> int:
    if count > limit:
        raise InputError(f"{what} is {count:,}, but the limit is {limit:,}.")
    return count


def memory() -> float:
    """The bytes of memory that this machine or container has, or infinity if it is unknown."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, OSError, ValueError):
        return float("inf")
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(job: str, needed: float, remedy: str) -> None:
    """Raise `InputError` if a job needs at least this many bytes, and they do not exist."""
    if needed > memory():
        raise InputError(
            f"{job} needs at least {needed / 1e9:,.1f} GB of memory, but this machine has "
            f"{memory() / 1e9:,.1f} GB. {remedy}"
        )
