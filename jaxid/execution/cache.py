"""The folder in which engines and scripts last from one process to the next.

Its files are code, so it is used only if no one else can write to it. Any failure to read or to
write is a miss.
"""

import hashlib
import os
import platform
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import equinox
import jax
import jaxlib
import numpy as np
import optax

from jaxid.base.errors import InputError

_USUAL_MEGABYTES = 500
_SUFFIX = ".jaxid-cache"
_CHECKSUM = hashlib.sha256().digest_size

# Shares of the limit: that which is written between looks at the folder, and that which is kept.
_BETWEEN_LOOKS, _AFTER_PRUNING = 0.02, 0.8

_written: dict[Path, float] = {}  # bytes since the last look


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken on import, since the files may be replaced while this process runs the old code.
_SOURCE = _source_digest()


@cache
def _installation() -> str:
    versions = (module.__version__ for module in (jax, jaxlib, np, optax, equinox))
    solvers = map(metadata.version, ("diffrax", "lineax", "optimistix"))  # which are slow to import
    return repr((_SOURCE, *versions, *solvers, sys.version, platform.platform(), _processor()))


def _processor() -> list[str]:
    """The instruction set, which differs among the nodes of a cluster that share a home."""
    try:
        with Path("/proc/cpuinfo").open() as lines:
            first = iter(lines.readline, "\n")
            kept = ("model name", "flags", "Features", "CPU part")
            return [
                line for _, line in zip(range(60), first, strict=False) if line.startswith(kept)
            ]
    except OSError:
        return [platform.processor(), platform.node()]


def _limit() -> float:
    given = os.environ.get("JAXID_CACHE_SIZE") or str(_USUAL_MEGABYTES)
    try:
        if (megabytes := float(given)) >= 0:
            return megabytes * 1e6
    except ValueError:
        pass
    raise InputError(f"JAXID_CACHE_SIZE is {given!r}. Give megabytes, or 0 for no cache.")


def folder() -> Path | None:
    """The cache, made if need be; None if it is turned off, or cannot be had in private."""
    chosen = os.environ.get("JAXID_CACHE", "")
    if chosen.lower() in ("off", "0") or not _limit():
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME", "")
        base = Path(home) if Path(home).is_absolute() else None
        path = Path(chosen).expanduser() if chosen else (base or Path.home() / ".cache") / "jaxid"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the latter if there is no home
        return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's folder private by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _path(key: str) -> Path | None:
    setting = _installation(), os.environ.get("XLA_FLAGS"), jax.local_device_count(), key
    place = folder()
    return place and place / (hashlib.sha256(repr(setting).encode()).hexdigest()[:40] + _SUFFIX)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(key: str) -> bytes | None:
    """What was written under this key by the same code on the same kind of machine."""
    if (path := _path(key)) is None:
        return None
    try:
        with path.open("rb") as file:
            private, checksum, content = (
                _is_private(os.fstat(file.fileno())),
                file.read(_CHECKSUM),
                file.read(),
            )
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)  # so that pruning spares it
    return content if private and checksum == _checksum(path, content) else None


def write(key: str, content: bytes) -> None:
    """A reader sees all of the entry or none of it."""
    if (path := _path(key)) is None or len(content) > _limit():
        return
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            Path(draft).replace(path)
        finally:
            Path(draft).unlink(missing_ok=True)
        place, margin = path.parent, _BETWEEN_LOOKS * _limit()
        _written[place] = _written.get(place, margin) + len(content)
        if _written[place] > margin:
            _written[place] = 0
            _prune(place, _limit() - margin)


def _prune(place: Path, limit: float) -> None:
    """Remove the entries that were used longest ago, and nothing that is not an entry."""
    entries = []
    for path in place.glob("*" + _SUFFIX):
        with suppress(OSError):  # another process may be pruning too
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    size = sum(size for _, size, _ in entries)
    if size <= limit:
        return
    for _, freed, path in sorted(entries):
        if size <= _AFTER_PRUNING * limit:
            break
        path.unlink(missing_ok=True)
        size -= freed
