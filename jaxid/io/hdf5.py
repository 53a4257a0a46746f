"""HDF5 files, among them NetCDF-4, NWB and MATLAB's version 7.3, through h5py."""

import io
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxid.base import limits
from jaxid.base.errors import InputError, suggest
from jaxid.io import hdf5_process
from jaxid.io.arrays import from_arrays, note_unread
from jaxid.io.channels import Sampling, with_times
from jaxid.io.foreign import require_library
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet, matches

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PATIENCE = 30.0  # seconds, for a step that takes a millisecond in a sound file
_RATES = ("sampling_rate", "sample_rate", "sampling_frequency", "fs")
_UNREAD = {
    "link": "Links, and data that other files hold, are never followed, so not",
    "filter": "h5py lacks the compression (h5repack -f GZIP=4 changes it) of",
    "kind": "Only real vectors and matrices are read, so not",
}


class Node(NamedTuple):
    """A group with `members`, a dataset with `values`, or something that is `unread`, and why.

    The values of one of MATLAB's cell arrays are nodes.
    """

    attributes: dict[str, Any]
    members: dict[str, "Node"]
    values: np.ndarray | None
    unread: str


def is_hdf5(raw: bytes) -> bool:
    """A block of the user's own may come first, of 512 bytes times a power of two."""
    return any(raw.startswith(_SIGNATURE, place) for place in (0, *(2**n for n in range(9, 32))))


def tree(raw: bytes, source: str, kind: str) -> Node:
    """The file's root group."""
    require_library("h5py", source, kind)
    request = hdf5_process.Request(limits.readable_bytes(), _PATIENCE, raw.startswith(b"MATLAB"))
    command = [sys.executable, "-P", hdf5_process.__file__, json.dumps(request)]
    # "::" is HDF5's word for loading no plug-in, whichever a file asks for.
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "HDF5_PLUGIN_PRELOAD": "::"}
    done = subprocess.run(command, input=raw, capture_output=True, env=os.environ | settings)
    if done.returncode:
        complaint = done.stderr.decode(errors="replace").strip()
        if complaint.startswith("Traceback"):  # outside the reading, as in importing h5py
            raise InputError(f"h5py could not be run on {source}: {complaint.splitlines()[-1]}")
        raise ValueError("the HDF5 library crashed or got stuck on it")
    output = io.BytesIO(done.stdout)
    answer = json.loads(output.readline())
    if "error" in answer:
        raise ValueError(answer["error"])
    limits.require_readable(source, answer["size"])
    arrays = [np.load(output, allow_pickle=False) for _ in range(answer["arrays"])]
    return _node(answer["root"], arrays)


def _node(entry: dict[str, Any], arrays: list[np.ndarray]) -> Node:
    values = arrays[entry["array"]] if "array" in entry else None
    if "cells" in entry:
        cells = (_node(cell, arrays) for cell in entry["cells"])
        values = np.fromiter(cells, object).reshape(entry["shape"])
    members = {name: _node(member, arrays) for name, member in entry.get("members", {}).items()}
    return Node(entry.get("attributes", {}), members, values, entry.get("unread", ""))


def from_hdf5(raw: bytes, source: str, options: Options) -> Sheet:
    """The dataset /run/level is named `run.level`. `sheet` may name one group."""
    root = tree(raw, source, "an HDF5 file")
    if any("pandas_type" in node.attributes for _, node, _ in _descendants(root)):
        raise InputError(
            f"{source} is a store of pandas, which jaxid does not read. Open it with "
            "pandas.read_hdf, and give read the DataFrame."
        )
    entries = list(_descendants(_group(root, source, options)))
    arrays: dict[str, np.ndarray] = {}
    described: dict[str, tuple[str, Sampling | None]] = {}
    for name, node, group in entries:
        if node.values is None:
            continue
        fields = node.values.dtype.names
        parts = {f"{name}.{x}": node.values[x] for x in fields or ()} or {name: node.values}
        for part, values in parts.items():
            if part in arrays:
                raise InputError(f"{source} has two datasets named {part!r}. Give sheet a group.")
            arrays[part] = _physical(values, node.attributes)
            if name.rpartition(".")[2] == "data" and "channel_conversion" in group.members:
                arrays[part] = arrays[part] * group.members["channel_conversion"].values  # NWB
            unit = node.attributes.get("units") or node.attributes.get("unit") or ""
            described[part] = str(unit), _sampling(node, group) if values.size > 1 else None
    sheet = from_arrays(arrays, source, options)
    samplings: dict[int, Sampling] = {}
    first = 0
    for name, array in arrays.items():  # every one that has values has become columns, in order
        width = len(sheet.matrices[name]) if name in sheet.matrices else min(array.size, 1)
        unit, sampling = described[name]
        columns, first = range(first, first + width), first + width
        sheet.units |= dict.fromkeys(columns, unit)
        samplings |= dict.fromkeys(columns, sampling) if sampling else {}
    for cause, reason in _UNREAD.items():
        note_unread(sheet, reason, [name for name, node, _ in entries if node.unread == cause])
    sheet.facts = {"format": "HDF5", **sheet.facts}
    return with_times(sheet, samplings)


def _descendants(group: Node, prefix: str = "") -> Iterator[tuple[str, Node, Node]]:
    """Each by its name, with its own group."""
    for name, node in group.members.items():
        yield prefix + name, node, group
        yield from _descendants(node, f"{prefix}{name}.")


def _group(root: Node, source: str, options: Options) -> Node:
    if options.sheet is None:
        return root
    groups = {name: node for name, node, _ in _descendants(root) if node.members}
    asked, names = str(options.sheet).strip("/").replace("/", "."), list(groups)
    found = matches(asked, names)
    if len(found) != 1:
        raise InputError(f"{source} has no one group {asked!r}. {suggest(asked, names[:50])}")
    return groups[names[found[0]]]


def _numbers(attributes: dict[str, Any]) -> dict[str, float]:
    return {name: x for name, x in attributes.items() if isinstance(x, int | float)}


def _physical(values: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """By the conventions of NetCDF (CF) and of NWB. HDF5 itself has none."""
    stated = _numbers(attributes)
    if values.dtype.kind not in "iuf":
        return values
    gaps = [stated[name] for name in ("_FillValue", "missing_value") if name in stated]
    gain, offset = stated.get("scale_factor", 1), stated.get("add_offset", 0)
    if "conversion" in stated:
        gain, offset = stated["conversion"], stated.get("offset", 0)
    if not gaps and (gain, offset) == (1, 0):
        return values
    with np.errstate(all="ignore"):
        return np.where(np.isin(values, gaps), np.nan, values.astype(float) * gain + offset)


def _sampling(node: Node, group: Node) -> Sampling | None:
    """NWB states the rate on a dataset of the start. Other files name it as an attribute."""
    start = group.members.get("starting_time")
    if start and start.values is not None and "rate" in _numbers(start.attributes):
        return Sampling(start.attributes["rate"], float(start.values.item()))
    for stated in map(_numbers, (node.attributes, group.attributes)):
        if rates := [x for name, x in stated.items() if name.casefold() in _RATES and x > 0]:
            return Sampling(rates[0])
    return None
