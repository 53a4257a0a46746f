"""The largest jobs that jaxid takes on. Past them it refuses at once, not after a long wait."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxid.base.errors import InputError

FILE_BYTES = 4 * 10**9
ROWS = 10**8
PARTICLES = 10**8
TRIALS = 10**8
ITERATIONS = 10**7

# Reading holds a file's bytes, its parsed columns and the record that is made of them.
_COPIES = 3
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def require_at_most(what: str, count: int, limit: int) -> int:
    if count > limit:
        raise InputError(f"{what} is {count:,}, but the limit is {limit:,}.")
    return count


def memory() -> float:
    """The bytes of memory that this process can have, or infinity if that is unknown."""
    return _tightest()[0]


def require_memory(job: str, needed: float, remedy: str) -> None:
    """Raise `InputError` if a job needs at least this many bytes, and cannot have them."""
    available, owner = _tightest()
    if needed > available:
        raise InputError(
            f"{job} needs at least {needed / 1e9:,.2f} GB of memory, but {owner} "
            f"{available / 1e9:,.2f} GB. {remedy}"
        )


def readable_bytes() -> int:
    """The most that a file may hold, once it is unpacked."""
    return int(min(FILE_BYTES, memory() // _COPIES))


def require_readable(source: str, size: int, *, unpacked: bool = True) -> None:
    """Raise `InputError` if this many bytes of a file's data are too many to read."""
    if size > FILE_BYTES:
        raise InputError(
            f"{source} {'unpacks to' if unpacked else 'has'} at least {size:,} bytes, but the "
            f"limit is {FILE_BYTES:,}. Split the file."
        )
    require_memory(f"Reading {source}", _COPIES * size, "Split the file.")


def _tightest() -> tuple[float, str]:
    bounds = [(float("inf"), "")]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        bounds.append(
            (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine has")
        )
    bounds += [(limit, "this container or job may use") for limit in _cgroup_limits()]
    bounds += [(room, f"ulimit {flag} leaves this process") for room, flag in _room_under_ulimit()]
    return min(bounds)


def _cgroup_limits() -> Iterator[int]:
    """Of the process's control group and of those above it, in version 1 or 2.

    A container may see its own group as the root, under a path that only its host has.
    """
    for line in _text(_PROCESS / "cgroup").splitlines() or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            limit = _text(_CGROUPS / controllers / folder / name).strip()
            if limit.isdigit():  # otherwise "max"
                yield int(limit)


def _room_under_ulimit() -> Iterator[tuple[int, str]]:
    """These limits count what is merely reserved, and JAX reserves much, so that is subtracted."""
    try:
        import resource
    except ImportError:
        return
    kinds = (resource.RLIMIT_AS, "VmSize:", "-v"), (resource.RLIMIT_DATA, "VmData:", "-d")
    for kind, field, flag in kinds:
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            kilobytes = _text(_PROCESS / "status").partition(field)[2].split() or ["0"]
            yield max(limit - 1024 * int(kilobytes[0]), 0), flag


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
