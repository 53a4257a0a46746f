"""gzip, bzip2, xz and zip around a file. Nothing is unpacked to the disk, or past the limits."""

import importlib
import io
import re
import zipfile
from dataclasses import replace
from pathlib import PurePosixPath
from typing import NamedTuple

from jaxid.base import limits
from jaxid.base.errors import InputError, suggest
from jaxid.io import foreign
from jaxid.io.options import Options
from jaxid.io.sheet import matches
from jaxid.io.text import read_stream

# Each compressor's signature, and its module, which a Python may be built without.
_STREAMS = {
    "gzip": (rb"\x1f\x8b\x08", "gzip"),
    "bzip2": (rb"BZh[1-9]1AY&SY", "bz2"),
    "xz": (rb"\xfd7zXZ\0", "lzma"),
}
_ENCRYPTED = 1  # among a member's flags


class Content(NamedTuple):
    """A packed file, and the options that are left for it."""

    raw: bytes
    name: str
    options: Options
    packing: str


def is_zip(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_workbook(raw: bytes) -> bool:
    names = zipfile.ZipFile(io.BytesIO(raw)).namelist()
    return any(name.startswith("xl/workbook") for name in names)


def unpacked(raw: bytes, source: str, options: Options) -> Content | None:
    """What is inside. None is for a file that is not packed, or whose own reader unpacks it."""
    for packing, (signature, module) in _STREAMS.items():
        if re.match(signature, raw):
            with importlib.import_module(module).open(io.BytesIO(raw)) as stream:
                return Content(read_stream(stream, source), source, options, packing)
    if not is_zip(raw):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    members = [member for member in archive.infolist() if _is_content(member)]
    foreign.refuse_known_archive(archive.namelist(), source)
    if not members:
        raise InputError(f"{source} is an empty zip archive.")
    is_npz = all(member.filename.endswith(".npy") for member in members)
    if is_npz or is_workbook(raw):
        _require_readable(archive.infolist(), source)
        return None
    member, options = _chosen(members, source, options)
    _require_readable([member], source)
    with archive.open(member) as stream:
        name = f"{member.filename} in {source}"
        return Content(read_stream(stream, source), name, options, "zip")


def _is_content(member: zipfile.ZipInfo) -> bool:
    """macOS adds hidden files to every archive that it makes."""
    return not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")


def _chosen(
    members: list[zipfile.ZipInfo], source: str, options: Options
) -> tuple[zipfile.ZipInfo, Options]:
    """`sheet` names one of several files. With only one, it may name something inside that."""
    names, asked = [member.filename for member in members], str(options.sheet)
    found = matches(asked, names) or matches(asked, [PurePosixPath(name).name for name in names])
    if options.sheet is not None and len(found) == 1:
        return members[found[0]], replace(options, sheet=None)
    if len(members) == 1:
        return members[0], options
    if any(name.endswith(".hea") for name in names):
        raise InputError(f"{source} holds WFDB records. Unpack it, and read a .hea file.")
    raise InputError(
        f"{source} holds {len(names)} files. Name one with sheet. "
        f"{suggest('' if options.sheet is None else asked, names[:50])}"
    )


def _require_readable(members: list[zipfile.ZipInfo], source: str) -> None:
    """zipfile stops at a member's stated size, but only these two methods can stop early."""
    if any(member.flag_bits & _ENCRYPTED for member in members):
        raise InputError(f"{source} is protected by a password. Unpack it.")
    if any(x.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for x in members):
        raise InputError(f"{source} is packed by another method than zip's usual one. Unpack it.")
    limits.require_readable(source, sum(member.file_size for member in members))
