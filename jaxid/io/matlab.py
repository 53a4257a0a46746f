"""MATLAB files of versions 4 to 7.3: vectors, matrices, structs and iddata objects."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxid.base import limits
from jaxid.base.errors import InputError
from jaxid.io import hdf5
from jaxid.io.arrays import from_arrays
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet, matches

_MATRIX, _COMPRESSED, _OPAQUE = 14, 15, 17
_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, _COMPRESSED, 16, 17, 18}


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        small = kind >> 16  # the size, where up to four bytes share the tag
        kind, size, begin = (kind & 0xFFFF, small, place + 4) if small else (kind, size, place + 8)
        if kind not in _TYPES or begin + size > len(data) or small > 4:
            raise ValueError("an element has an impossible type or size")
        yield kind, data[begin : begin + size]
        place = place + 8 if small else begin + size + (0 if kind == _COMPRESSED else -size % 8)


def _check(data: bytes, order: str, source: str, unpacked: int = 0) -> int:
    """Walk the file's structure, since scipy's reader can crash the process on a damaged one.

    The result is the count of `unpacked` bytes, with those of these elements added.
    """
    for kind, content in _elements(data, order):
        if kind == _COMPRESSED:
            room = max(limits.readable_bytes() - unpacked, 0)
            content = zlib.decompressobj().decompress(content, room + 1)
            limits.require_readable(source, unpacked + len(content))
            unpacked = _check(content, order, source, unpacked + len(content))
        elif kind == _MATRIX and content:
            parts = list(_elements(content, order))
            flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
            group, complex_part = flags & 0xFF, bool(flags & 0x800)
            if not 0 < group <= _OPAQUE or len(parts[0][1]) != 8:
                raise ValueError("an array has an impossible class")
            if group not in (5, _OPAQUE):  # a sparse matrix may be mostly empty
                size = np.prod(np.frombuffer(parts[1][1], f"{order}i4"), dtype=float)
                if not 0 <= size <= len(content):
                    raise ValueError("an array is larger than its data")
            numbers = [kind for kind, _ in parts[3:] if kind not in (_MATRIX, _COMPRESSED)]
            if 4 <= group <= 15 and len(numbers) != (3 if group == 5 else 1) + complex_part:
                raise ValueError("an array lacks its data")
            unpacked = _check(content, order, source, unpacked)
    return unpacked


def is_matlab(raw: bytes) -> bool:
    """Version 4 has no signature, but starts with a matrix's type, size and name."""
    if raw.startswith(b"MATLAB") and raw[126:128] in (b"IM", b"MI"):
        return True
    for order in "<>":
        kind, _, _, imaginary, length = struct.unpack(f"{order}5I", raw[:20].ljust(20))
        named = 1 < length < 256 and re.fullmatch(rb"[^\0]+\0+", raw[20 : 20 + length])
        if re.fullmatch("[01]0[0-5][0-2]", f"{kind:04}") and imaginary < 2 and named:
            return True
    return False


def _from_hdf5(node: hdf5.Node) -> Any:
    """A variable of a version 7.3 file, as scipy gives one of an older file."""
    kind = node.attributes.get("MATLAB_class")
    is_opaque = "MATLAB_object_decode" in node.attributes and not node.members
    if node.unread or is_opaque or "MATLAB_sparse" in node.attributes:
        return None
    if node.attributes.get("MATLAB_empty"):  # its data are its dimensions
        return np.zeros(0, str if kind == "char" else float)
    if node.values is None:
        return _struct(node)
    values = node.values.T  # MATLAB's first index is HDF5's last
    if values.dtype == object:
        return np.fromiter(map(_from_hdf5, values.flat), object).reshape(values.shape)
    if kind == "char":
        rows = values.astype("<u2").reshape(len(values), -1)
        return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _struct(node: hdf5.Node) -> np.ndarray:
    """In an array of structs, each field is a list of references without a class."""
    fields = {name: _from_hdf5(member) for name, member in node.members.items()}
    several = fields and all("MATLAB_class" not in x.attributes for x in node.members.values())
    shape = np.shape(next(iter(fields.values()))) if several else (1, 1)
    struct = np.empty(shape, [(name, object) for name in fields])
    for name, value in fields.items():
        struct[name] = value if several else np.fromiter([value], object)
    return struct


def _variables(raw: bytes, source: str) -> dict[str, Any]:
    if hdf5.is_hdf5(raw) or raw.startswith(b"MATLAB 7.3"):
        members = hdf5.tree(raw, source, "a version 7.3 MAT-file").members
        return {name: _from_hdf5(node) for name, node in members.items()}
    from scipy.io import loadmat

    if raw.startswith(b"MATLAB"):
        _check(raw[128:], "<" if raw[126:128] == b"IM" else ">", source)
    with warnings.catch_warnings(action="ignore"):
        return loadmat(io.BytesIO(raw))


def _is_text(value: Any) -> bool:
    return getattr(value, "dtype", np.dtype(float)).kind == "U"


def _text(value: Any) -> str:
    while isinstance(value, np.ndarray) and value.size:
        value = value.flat[0]
    return value.strip() if isinstance(value, str) else ""


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each array by its path. An iddata object, or a struct of its properties, stays whole."""
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if not isinstance(value, np.ndarray) or type(value).__name__ == "MatlabOpaque":
        yield name, None
    elif fields and "OutputData" in fields and value.size == 1:
        yield name, {field: value.flat[0][field] for field in fields}
    elif fields:
        for i, entry in enumerate(value.flat):
            index = f"({i + 1})" if value.size > 1 else ""
            for field in fields:
                yield from _flattened(f"{name}{index}.{field}", entry[field])
    elif value.dtype == object and all(map(_is_text, value.flat)):
        yield name, np.array([_text(x) for x in value.flat], str)
    elif value.dtype == object:
        for i, entry in enumerate(value.flat):
            yield from _flattened(f"{name}{{{i + 1}}}", entry)
    else:
        yield name, value


def _from_iddata(found: dict[str, Any], source: str, options: Options) -> Sheet:
    """Its channels, times and experiments are the default arguments of `read`."""

    def listed(field: str) -> list[Any]:
        value = found.get(field, np.zeros(0))
        return list(value.flat) if value.dtype == object else [value]

    def of_experiment(field: str, i: int) -> np.ndarray:
        """One value may serve all the experiments."""
        values = listed(field) or [[]]
        return np.ravel(values[i % len(values)])

    if _text(found.get("Domain")).lower().startswith("f"):
        raise InputError(
            f"{source} holds frequency-domain data. Only time-domain data can be read."
        )
    sheet = Sheet(source, [], [], options)
    lengths = [len(y) for y in listed("OutputData")]
    for role, letter in (("Output", "y"), ("Input", "u")):
        parts = listed(f"{role}Data")
        block = np.zeros((0, 0))
        if parts and parts[0].size:
            block = np.vstack(parts).astype(float, casting="same_kind")
        labels, units = (
            [*map(_text, found.get(f"{role}{x}", np.zeros(0)).flat), *[""] * block.shape[1]]
            for x in ("Name", "Unit")
        )
        first = len(sheet.names)
        sheet.defaults[f"{role.lower()}s"] = list(range(first, first + block.shape[1]))
        for i, column in enumerate(block.T):
            sheet.units[len(sheet.names)] = units[i]
            sheet.names.append(labels[i] or f"{letter}{i + 1}")
            sheet.columns.append(column)

    times = []
    for i, rows in enumerate(lengths):
        instants, step, start = (of_experiment(x, i) for x in ("SamplingInstants", "Ts", "Tstart"))
        if len(instants) == rows and not len(step):
            times.append(instants)
        else:
            times.append((start if len(start) else step)[0] + step[0] * np.arange(rows))
    sheet.units[len(sheet.names)] = _text(found.get("TimeUnit"))
    sheet.defaults["time"] = len(sheet.names)
    sheet.names += ["time", "experiment"]
    sheet.columns += [np.concatenate(times), np.repeat(np.arange(len(lengths)) + 1, lengths)]
    sheet.defaults |= {"record": len(sheet.names) - 1} if len(lengths) > 1 else {}
    _note_intersample(sheet, found.get("InterSample"))
    return sheet


def _note_intersample(sheet: Sheet, stated: Any) -> None:
    """How an input moves between rows is a model's `hold`, which data cannot set."""
    kinds = {_text(x).lower() for x in getattr(stated, "flat", ())} - {""}
    if not sheet.defaults["inputs"] or not kinds:
        return
    sheet.facts["InterSample"] = ", ".join(sorted(kinds))
    if kinds != {"zoh"}:
        sheet.facts["caution"] = (
            f"{sheet.source} has InterSample {sheet.facts['InterSample']}, but a model holds each "
            'input until the next row. Give a continuous-time model hold="linear", which is foh '
            "for all its inputs and the nearest to bl. A discrete model needs no change."
        )


def from_matlab(raw: bytes, source: str, options: Options) -> Sheet:
    """`sheet` may name one variable."""
    stored = _variables(raw, source)
    names = [name for name in stored if not name.startswith("__")]
    if options.sheet is not None:
        chosen = [names[i] for i in matches(str(options.sheet), names)]
        if not chosen:
            raise InputError(
                f"{source} has no variable {options.sheet!r}. It has {', '.join(names)}."
            )
        names = chosen
    found = {path: value for name in names for path, value in _flattened(name, stored[name])}
    objects = [name for name, value in found.items() if isinstance(value, dict)]
    arrays = {name: value for name, value in found.items() if isinstance(value, np.ndarray)}
    wants_arrays = options.words and all(matches(word, list(arrays)) for word in options.words)
    if objects and not wants_arrays:
        if len(objects) > 1:
            raise InputError(
                f"{source} holds the iddata objects {', '.join(objects)}. Name one with sheet."
            )
        sheet = _from_iddata(found[objects[0]], source, options)
    else:
        sheet = from_arrays(arrays, source, options)
    if any(value is None for value in found.values()):
        sheet.facts["unread"] = (
            "It holds an object or a sparse matrix that only MATLAB can open. Save plain arrays; "
            "for an iddata object z, save s = get(z), and for a table t, table2struct(t, "
            "'ToScalar', true)."
        )
    sheet.facts["format"] = "MATLAB"
    return sheet
