"""A file that replaces another is open to the same people, and at no moment to more."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_ACCESS_LIST = "system.posix_acl_access"
_ANYONE, _OWNER_ALONE = 0o666, 0o600  # before the umask


@contextmanager
def created_like(path: Path, earlier: Path) -> Iterator[BinaryIO]:
    """A new file, with the owner, group, mode and access list of `earlier` if that exists."""
    status = earlier.stat() if earlier.is_file() else None
    mode = _ANYONE if status is None else status.st_mode & _OWNER_ALONE
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if status is not None and os.name == "posix":
            _copy_permissions(earlier, status, file.fileno())
        yield file


def _copy_permissions(earlier: Path, status: os.stat_result, descriptor: int) -> None:
    """As far as the writer may and the file system can."""
    mode = stat.S_IMODE(status.st_mode)
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    if os.fstat(descriptor).st_gid != status.st_gid:
        # To the earlier file, the members of this group were just others.
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    elif hasattr(os, "getxattr"):
        with suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)  # the folder's default
        with suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(earlier, _ACCESS_LIST))
    with suppress(OSError):
        os.fchmod(descriptor, mode)
