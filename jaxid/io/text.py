"""Text files as editors, spreadsheets and instruments encode them."""

import codecs
import re
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxid.base import limits
from jaxid.base.errors import InputError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp850 mac_roman cp932 gbk cp949 big5"
_PIECE_BYTES = 2**22


def read_bytes(path: Path) -> bytes:
    try:
        found = path.stat()
        if not (stat.S_ISREG(found.st_mode) or stat.S_ISFIFO(found.st_mode)):
            raise InputError(f"Cannot read {path}: it is not a file.")
        limits.require_readable(str(path), found.st_size, unpacked=False)
        if stat.S_ISREG(found.st_mode):
            return path.read_bytes()
        with path.open("rb") as pipe:
            return read_stream(pipe, str(path), unpacked=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None


def read_stream(stream: Any, source: str, *, unpacked: bool = True) -> bytes:
    """The rest of an open file, whose size shows only as it is read. Text comes as UTF-8."""
    pieces, size = [], 0
    while piece := stream.read(_PIECE_BYTES):
        pieces.append(piece.encode() if isinstance(piece, str) else piece)
        size += len(pieces[-1])
        limits.require_readable(source, size, unpacked=unpacked)
    return b"".join(pieces)


def read_text(path: Path) -> str:
    """A file's text, with \\n line ends."""
    return to_utf8(read_bytes(path), str(path))[0].decode().replace("\r\n", "\n")


def count(raw: bytes, character: str, begin: int = 0, end: int | None = None) -> int:
    """`bytes.count`, several times faster."""
    view = np.frombuffer(raw, np.uint8)[begin:end]
    pieces = (view[i : i + 2**18] for i in range(0, len(view), 2**18))
    return sum(int(np.count_nonzero(piece == ord(character))) for piece in pieces)


def to_utf8(
    raw: bytes, source: str, encoding: str | None = None, expected: Sequence[str] = ()
) -> tuple[bytes, str]:
    """The text with \\n or \\r\\n line ends, and its encoding. A clean file is not copied.

    Of the legacy code pages, one that gives the `expected` words wins.
    """
    known = encoding or _declared(raw)
    name = known or _undeclared(raw, expected)
    try:
        if known or name != "utf-8":
            raw = (raw.decode(name) if known else _patched(raw, name)).lstrip("\ufeff").encode()
    except LookupError:
        raise InputError(f"encoding cannot be {encoding!r}. Name one such as 'cp1252'.") from None
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{source}, line {line}, is not {name} text. Save it as UTF-8, or name its encoding."
        ) from None
    raw = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a")
    if b"\r" in raw and count(raw, "\r") != count(raw, "\n"):
        raw = re.sub(rb"\r+\n|\r", b"\n", raw)
    if b"\0" in raw:  # some loggers end their strings with one
        raw = re.sub(rb"(?m)^\0|\0(?=\r?$)", b"", raw)
    if b"\0" in raw:
        line = count(raw, "\n", end=raw.index(0)) + 1
        raise InputError(
            f"{source} is not text: line {line} has zero bytes. If it is in a program's own "
            "format, export it from there as CSV."
        )
    return raw, name


def _patched(raw: bytes, name: str) -> str:
    """A Western file may mix in UTF-8, as one does that two programs have written to."""
    if name != "cp1252":
        return raw.decode(name)

    def western(escaped: re.Match[str]) -> str:
        return bytes([ord(escaped[0]) - 0xDC00]).decode(name, "replace")

    return re.sub("[\udc80-\udcff]", western, raw.decode(errors="surrogateescape"))


def _declared(raw: bytes) -> str | None:
    """By a byte-order mark, or by the zero bytes that UTF-16 gives every digit."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
    if marked or 4 * abs(even - odd) <= len(raw[:4096]):
        return marked
    return "utf-16-le" if odd > even else "utf-16-be"


def _undeclared(raw: bytes, expected: Sequence[str]) -> str:
    if raw.isascii() or _decoded(raw, "utf-8") is not None:
        return "utf-8"
    words = [word.casefold() for word in expected if not word.isascii()]
    sample = raw[:100_000].rpartition(b"\n")[0] or raw
    readings = {name: text for name in _CODE_PAGES.split() if (text := _decoded(sample, name))}
    for name, text in readings.items():
        if words and all(word in text.casefold() for word in words):
            return name
    # Western text has its accents among plain letters. Other scripts give whole runs of them.
    if "cp1252" in readings and not re.search(r"[^\x00-\x7f]{4}", readings["cp1252"]):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(raw[:100_000], cp_isolation=list(readings)).best()
    return best.encoding if best else "latin-1"


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None
