"""A program that turns an HDF5 file into a tree in JSON, followed by its arrays in NumPy's format.

The HDF5 library can crash, or loop for ever, on a damaged file, so it runs in a process of its
own. This imports nothing of jaxid, in order to start quickly. Its standard input is the file, and
its argument is a `Request` in JSON.
"""

import faulthandler
import io
import json
import sys
from typing import Any, NamedTuple

import numpy as np

# Far slower than any filter unpacks, so that only a stuck library runs out of time.
_SLOWEST_BYTES_A_SECOND = 10**6
_LEAST_NODE_BYTES = 1000  # what a node costs as Python objects
_DEEPEST = 64


class Request(NamedTuple):
    most_bytes: int
    patience: float  # the seconds that one group or small dataset may take
    is_matlab: bool


class TooLargeError(Exception):
    pass


class Walk:
    """Follows hard links and references only. Both stay inside the file."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.size = 0
        self.arrays: list[np.ndarray] = []

    def spend(self, size: int) -> None:
        """Count bytes before they are read, and allow time for them."""
        self.size += size
        if self.size > self.request.most_bytes:
            raise TooLargeError
        seconds = self.request.patience + size / _SLOWEST_BYTES_A_SECOND
        faulthandler.dump_traceback_later(seconds, exit=True)

    def node(self, item: Any, above: tuple[Any, ...] = ()) -> dict[str, Any]:
        import h5py

        self.spend(_LEAST_NODE_BYTES)
        if item.id in above or len(above) > _DEEPEST:
            return {"unread": "link"}
        above = (*above, item.id)
        attributes = {str(name): _attribute(item, name) for name in item.attrs}
        if isinstance(item, h5py.Dataset):
            return {"attributes": attributes, **self.dataset(item, above)}
        members = {}
        for name in item if isinstance(item, h5py.Group) else ():
            if self.request.is_matlab and name.startswith("#"):  # reached through references
                continue
            is_own = isinstance(item.get(name, getlink=True), h5py.HardLink)
            members[str(name)] = self.node(item[name], above) if is_own else {"unread": "link"}
        return {"attributes": attributes, "members": members}

    def dataset(self, item: Any, above: tuple[Any, ...]) -> dict[str, Any]:
        import h5py

        if item.is_virtual or item.external:  # even the shape of one may open other files
            return {"unread": "link"}
        creation = item.id.get_create_plist()
        filters = [creation.get_filter(i)[0] for i in range(creation.get_nfilters())]
        if not all(map(h5py.h5z.filter_avail, filters)):
            return {"unread": "filter"}
        dtype = _dtype(item)
        if dtype is None or item.shape is None or sum(n > 1 for n in item.shape) > 2:
            return {"unread": "kind"}
        is_cell = self.request.is_matlab and h5py.check_ref_dtype(dtype) is h5py.Reference
        is_text = h5py.check_string_dtype(dtype) is not None
        fields = [name for name in dtype.names or () if dtype[name].kind in "biufS"]
        if not (is_cell or is_text or fields or dtype.kind in "biuf"):
            return {"unread": "kind"}
        values = max(item.size, int(np.prod(item.chunks or 0, dtype=object)))
        self.spend(values * max(dtype.itemsize, 8))
        if is_cell:
            cells = [self.node(item.file[reference], above) for reference in np.ravel(item[()])]
            return {"cells": cells, "shape": item.shape}
        if is_text:
            texts = np.asarray(item.asstr("utf-8", "replace")[()], object)
            self.spend(4 * texts.size * max(map(len, texts.flat), default=0))
            array = texts.astype(str)
        else:
            array = np.asarray((item.fields(fields) if fields else item)[()])
        self.arrays.append(array.view(np.lib.format.drop_metadata(array.dtype)))
        return {"array": len(self.arrays) - 1}


def _dtype(item: Any) -> np.dtype | None:
    try:
        return item.dtype
    except TypeError:  # NumPy has no such type
        return None


def _attribute(item: Any, name: str) -> Any:
    """One number or text. Anything else is None."""
    try:
        if item.attrs.get_id(name).shape not in ((), (1,), (1, 1)):
            return None
        value = np.asarray(item.attrs[name]).item()
    except (OSError, TypeError, ValueError):
        return None
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value if isinstance(value, int | float | str) else None


def main() -> None:
    import h5py

    walk, raw = Walk(Request(*json.loads(sys.argv[1]))), sys.stdin.buffer.read()
    answer: dict[str, Any] = {}
    try:
        walk.spend(0)
        with h5py.File(io.BytesIO(raw)) as file:
            answer = {"root": walk.node(file), "arrays": len(walk.arrays)}
    except TooLargeError:
        pass
    except Exception as error:  # h5py raises all kinds on a damaged file
        answer = {"error": str(error) or type(error).__name__}
    faulthandler.cancel_dump_traceback_later()
    output = io.BytesIO()  # NumPy cannot write to a pipe
    output.write(json.dumps({**answer, "size": walk.size}).encode() + b"\n")
    for array in walk.arrays if "root" in answer else ():
        np.save(output, array, allow_pickle=False)
    sys.stdout.buffer.write(output.getbuffer())


if __name__ == "__main__":
    main()
