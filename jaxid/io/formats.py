"""From any supported source to a `Sheet`. A file is known by its content, not by its name."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from jaxid.base.errors import InputError
from jaxid.data.frames import is_from
from jaxid.io import edf, foreign, hdf5, labview, matlab, packed, parquet, physionet, tdms
from jaxid.io.arrays import from_frame, from_numpy, from_polars
from jaxid.io.delimited import from_text
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet
from jaxid.io.text import read_bytes, read_stream, to_utf8
from jaxid.io.workbook import from_workbook

Reader = Callable[[bytes, str, Options], Sheet]
# A gzip file may be sent in a zip archive. Without a bound, one could unpack to itself for ever.
_MOST_PACKINGS = 2


def open_sheet(source: Any, options: Options, labels: Sequence[str | int] = ()) -> Sheet:
    """`labels` are the columns that must stay text."""
    if is_from("polars", source, ["LazyFrame"]):
        raise InputError("A LazyFrame has no rows yet. Give frame.collect().")
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return from_frame(source, options)
    if is_from("polars", source, ["DataFrame"]):
        return from_polars(source, options)
    if isinstance(source, str | PathLike):
        path = Path(source).expanduser()
        if header := physionet.header_of(path):
            with _parsing(str(header)):
                return physionet.from_wfdb(header, options)
        return _open_bytes(read_bytes(path), str(path), options, labels, path)
    if not hasattr(source, "read"):
        raise InputError(
            f"read takes a path, an open file or a DataFrame, not {type(source).__name__}."
        )
    name = getattr(source, "name", None)
    name = name if name and isinstance(name, str) else "The open file"
    raw, is_text = _rest_of(source, name)
    return _open_bytes(
        raw, name, replace(options, encoding="utf-8") if is_text else options, labels
    )


def _rest_of(file: Any, name: str) -> tuple[bytes, bool]:
    """What an open file has left, and whether it gave text. It stays open."""
    with _parsing(name):  # gzip.open and its like unpack as they are read
        try:
            is_text, raw = isinstance(file.read(0), str), read_stream(file, name, unpacked=False)
        except UnicodeError:
            raise InputError(
                f'{name} is not text in the encoding that it was opened with. Open it with "rb".'
            ) from None
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"{name} cannot be read: {error}.") from None
    if not raw:
        raise InputError(f"{name} has nothing left to read. If it was read before, call seek(0).")
    return raw, is_text


def _open_bytes(
    raw: bytes, name: str, options: Options, labels: Sequence[str | int], path: Path | None = None
) -> Sheet:
    packings: list[str] = []
    with _parsing(name):
        while content := packed.unpacked(raw, name, options):
            raw, name, options, packing = content
            packings.append(packing)
            if len(packings) > _MOST_PACKINGS:
                raise InputError(f"{name} is packed more than twice. Unpack it.")
    with _parsing(name):
        reader = _reader(raw, name)
        sheet = reader(raw, name, options) if reader else None
    if sheet is None:
        sheet = _open_text(raw, name, options, labels, None if packings else path)
    if packings:
        sheet.facts["packed with"] = ", ".join(packings)
    return sheet


def _reader(raw: bytes, name: str) -> Reader | None:
    """None is for text."""
    if packed.is_zip(raw):  # any other archive has been unpacked
        return from_workbook if packed.is_workbook(raw) else from_numpy
    if raw.startswith(b"\x93NUMPY"):
        return from_numpy
    if matlab.is_matlab(raw):
        return matlab.from_matlab
    if hdf5.is_hdf5(raw):
        return hdf5.from_hdf5
    if parquet.is_parquet(raw):
        return parquet.from_parquet
    if edf.is_edf(raw):
        return edf.from_edf
    if tdms.is_tdms(raw):
        return tdms.from_tdms
    if name.endswith(".hea") and physionet.is_header(raw):
        raise InputError(
            f"{name} is a WFDB header. Give its path, in a folder that holds its signal files."
        )
    foreign.refuse_known(raw, name)
    return None


@contextlib.contextmanager
def _parsing(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{name} states more data than the memory can hold.") from None
    except Exception as error:  # the libraries raise all kinds on a damaged file
        raise InputError(
            f"{name} is damaged or cut short ({str(error)[:200] or type(error).__name__})."
        ) from None


def _open_text(
    raw: bytes, name: str, options: Options, labels: Sequence[str | int], path: Path | None
) -> Sheet:
    if options.sheet is not None:
        raise InputError(f"{name} is a text file, so sheet does not apply.")
    text, encoding = to_utf8(raw, name, options.encoding, options.words)
    if text.startswith(labview.SIGNATURE.encode()):
        sheet = labview.from_labview(text.decode(), name, options)
    else:
        unchanged = text is raw and path is not None and path.is_file()
        sheet = from_text(text, name, options, labels, path if unchanged else None)
    sheet.facts = {"format": "text", "encoding": encoding, **sheet.facts}
    return sheet
