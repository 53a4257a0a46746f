"""From any supported source to a `Sheet`. A file is known by its content, not by its name."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from jaxid.base.errors import InputError
from jaxid.data.frames import is_from
from jaxid.io import labview
from jaxid.io.arrays import from_frame, from_numpy, from_polars
from jaxid.io.delimited import from_text
from jaxid.io.matlab import from_matlab
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet
from jaxid.io.text import read_bytes, to_utf8
from jaxid.io.workbook import from_workbook


def open_sheet(source: Any, options: Options, labels: Sequence[str | int] = ()) -> Sheet:
    """`labels` are the columns that must stay text."""
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return from_frame(source, options)
    if is_from("polars", source, ["DataFrame"]):
        return from_polars(source, options)
    if not isinstance(source, str | PathLike):
        raise InputError(f"read takes a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    raw, name = read_bytes(path), str(path)
    has_matlab_header = raw.startswith(b"MATLAB") and raw[126:128] in (b"IM", b"MI")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a protected Excel file. Save it as .xlsx or as CSV.")
    if raw.startswith(b"PK\x03\x04") and b"xl/workbook" in raw:
        reader = from_workbook
    elif raw.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        if raw.startswith(b"PK") and b".npy" not in raw:
            raise InputError(
                f"{name} is an archive, but not .xlsx or .npz. Unpack it, or save it as one of "
                "these."
            )
        reader = from_numpy
    elif has_matlab_header or (path.suffix == ".mat" and 0 in raw[:4]):
        reader = from_matlab
    else:
        return _open_text(raw, path, options, labels)
    try:
        return reader(raw, name, options)
    except InputError:
        raise
    except Exception as error:  # the libraries raise all kinds on a damaged file
        raise InputError(
            f"{name} is damaged or cut short ({str(error) or type(error).__name__})."
        ) from None


def _open_text(raw: bytes, path: Path, options: Options, labels: Sequence[str | int]) -> Sheet:
    name = str(path)
    if options.sheet is not None:
        raise InputError(f"{name} is a text file, so sheet does not apply.")
    text, encoding = to_utf8(raw, name, options.encoding, options.words)
    if text.startswith(labview.SIGNATURE.encode()):
        sheet = labview.from_labview(text.decode(), name, options)
    else:
        unchanged = text is raw and path.is_file()
        sheet = from_text(text, name, options, labels, path if unchanged else None)
    sheet.facts = {"format": "text", "encoding": encoding, **sheet.facts}
    return sheet
