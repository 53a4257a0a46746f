"""Writing results so that a failure or a kill never leaves half a file."""

import csv
import io
import json
import math
import os
import re
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxid.base.errors import InputError

# Where a spreadsheet would see a formula start, whichever separator its locale splits on.
_FORMULA = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=[\s\"]*[=+\-@])")


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write every file under a temporary name, and only then rename them, in order."""
    temporary = {name: folder / f".{name[:100]}.{uuid.uuid4().hex}.partial" for name in files}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for name, content in files.items():
                with temporary[name].open("wb") as file:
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


def npz_bytes(arrays: Mapping[str, Any]) -> bytes:
    """A NumPy archive that loads without pickle."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **{name: np.asarray(a) for name, a in arrays.items()})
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
