"""Writing results so that a failure or a kill never leaves half a file."""

import csv
import io
import json
import math
import os
import re
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxid.base.errors import InputError
from jaxid.io.permissions import created_like

# Where a spreadsheet would see a formula start, whichever separator its locale splits on.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@])")


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write every file under a temporary name, and only then rename them, in order.

    A file that is replaced keeps its permissions.
    """
    # No part of the file's own name, which may already be as long as a name can be.
    temporary = {name: folder / f".{uuid.uuid4().hex}.partial" for name in files}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for name, content in files.items():
                with created_like(temporary[name], folder / name) as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            for name, path in temporary.items():
                path.replace(folder / name)
        finally:
            for path in temporary.values():
                path.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot write to {folder}: {getattr(error, 'strerror', None) or error}."
        ) from None


def write_file(path: Path, content: bytes) -> None:
    """Write one file whole or not at all. A link keeps pointing at it."""
    try:
        if path.is_fifo() or path.is_char_device():  # a rename would put a file in its place
            path.write_bytes(content)
            return
        is_folder, path = path.is_dir(), path.resolve() if path.is_symlink() else path
    except (OSError, RuntimeError) as error:  # a name that is too long, or a loop of links
        raise InputError(f"Cannot write to {path}: {error}.") from None
    if is_folder:
        raise InputError(f"{path} is a folder. The path must name a file.")
    write_files(path.parent, {path.name: content})


def json_bytes(value: Any) -> bytes:
    """Strict JSON: arrays become lists, and NaN and infinities become null."""

    def plain(item: Any) -> Any:
        if hasattr(item, "tolist"):
            item = item.tolist()
        if isinstance(item, Mapping):
            return {str(key): plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return (json.dumps(plain(value), indent=2, allow_nan=False) + "\n").encode()


def add_arrays(archive: zipfile.ZipFile, arrays: Mapping[str, Any]) -> None:
    """Add each array as NAME.npy, without pickle."""
    for name, array in arrays.items():
        with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
            np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    """A NumPy archive that loads without pickle."""
    buffer = io.BytesIO()
    # `np.savez` takes names as keywords, and so cannot tell them from its own options.
    with zipfile.ZipFile(buffer, "w") as archive:
        add_arrays(archive, arrays)
    return buffer.getvalue()


def csv_bytes(columns: Sequence[tuple[str, Any]]) -> bytes:
    """Named columns as CSV. A missing number is empty, and no text can pass for a formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return _FORMULA.sub("'", value)
        return "" if math.isnan(value) else value

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([cell(name) for name, _ in columns])
    cells = (map(cell, np.asarray(values).tolist()) for _, values in columns)
    writer.writerows(zip(*cells, strict=True))
    return buffer.getvalue().encode()
