"""PhysioNet's WFDB records, through wfdb: a header, and the files that it names.

wfdb takes some paths for addresses or patterns, and opens whatever a header names. So it is given
only a private copy of the files, each of which was found in the header's own folder.
"""

import contextlib
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np

from jaxid.base import limits
from jaxid.base.errors import InputError
from jaxid.io.channels import Channel, Sampling, from_channels, refuse_sheet
from jaxid.io.foreign import require_library
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet
from jaxid.io.text import read_bytes

# name[/segments] signals [rate[/counter] [frames [time and date]]]
_RECORD = re.compile(
    r"[-\w]+(?P<segmented>/\d+)?\s+(?P<signals>\d+)"
    r"(\s+[\d.]+(/\S+)?(\s+(?P<frames>\d+)(\s.*)?)?)?"
)
# file format[xsamples][:skew][+offset], and then the gain and the rest
_SIGNAL = re.compile(r"\S+\s+\d+(x(?P<samples>\d+))?(:(?P<skew>\d+))?(\+\d+)?(\s.*)?")
_FILE_NAME = re.compile(r"[-\w]+(\.\w+)?")
_NO_FILE = "~"
_COPY = "the record"  # no header can name a file with a space, so none can replace this one


def header_of(path: Path) -> Path | None:
    """The header, given itself, the record's name, or a signal file that it names."""
    with contextlib.suppress(OSError, ValueError):
        header = path.with_suffix(".hea")
        if header.is_file() and is_header(raw := read_bytes(header)):
            named = [line.split()[0] for line in _lines(raw)[1:]]
            if path == header or path.name in named or not (path.suffix or path.exists()):
                return header
    return None


def is_header(raw: bytes) -> bool:
    lines = _lines(raw)
    return bool(lines) and _RECORD.fullmatch(lines[0]) is not None


def _lines(raw: bytes) -> list[str]:
    """In ASCII, since wfdb would drop the µ of µV."""
    text = re.sub(rb"\xc2\xb5|\xce\xbc|(?<=/)\xb5", b"u", raw).decode("ascii", "ignore")
    return [line for line in map(str.strip, text.splitlines()) if line and line[0] != "#"]


def from_wfdb(header: Path, options: Options) -> Sheet:
    """Each signal keeps all its samples, also where a frame has several. Invalid ones are NaN."""
    source = str(header)
    require_library("wfdb", source, "a WFDB record")
    refuse_sheet(source, "a WFDB record", options)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        import wfdb  # which itself draws warnings from pandas 3.1

        _copy(header, Path(folder, f"{_COPY}.hea"))
        record = wfdb.rdrecord(str(Path(folder, _COPY)), smooth_frames=False)
    if not record.n_sig:
        raise InputError(f"{source} is a WFDB record without signals.")
    signals = zip(
        record.sig_name, record.e_p_signal, record.units, record.samps_per_frame, strict=True
    )
    channels = [
        Channel(
            name or f"signal {i}", np.asarray(values), unit or "", Sampling(record.fs * samples)
        )
        for i, (name, values, unit, samples) in enumerate(signals)
    ]
    sheet = from_channels(channels, source, options)
    sheet.facts = {"format": "WFDB", **sheet.facts}
    return sheet


def _copy(header: Path, target: Path, *, is_segment: bool = False) -> int:
    """Copy a header and its files. The result is how many samples a frame has."""
    first, *rest = _lines(read_bytes(header))
    record = _RECORD.fullmatch(first)
    if record is None or (is_segment and record["segmented"]):
        raise ValueError(f"{header.name} does not start as a header does")
    target.write_text("\n".join([first, *rest, ""]))
    names = [name for name in dict.fromkeys(line.split()[0] for line in rest) if name != _NO_FILE]
    frames = int(record["frames"] or 0)
    if record["segmented"]:
        segments = [_beside(header, f"{name}.hea") for name in names]
        widths = [_copy(x, target.with_name(x.name), is_segment=True) for x in segments]
        width = max([int(record["signals"]), *widths])
        frames = max(frames, sum(int(line.split()[1]) for line in rest))
    else:
        signals = [found for line in rest if (found := _SIGNAL.fullmatch(line))]
        if not len(signals) == len(rest) == int(record["signals"]):
            raise ValueError(f"{header.name} does not describe each of its signals")
        width = sum(int(signal["samples"] or 1) for signal in signals)
        if any(name.casefold().endswith(".hea") for name in names):
            raise ValueError(f"{header.name} names a header as a signal file")
        files = [_beside(header, name) for name in names]
        # Without a stated length, the narrowest format has a byte to a sample.
        frames = frames or sum(file.stat().st_size for file in files) // max(width, 1)
        frames += max((int(signal["skew"] or 0) for signal in signals), default=0)
        for file in files:
            target.with_name(file.name).write_bytes(read_bytes(file))
    limits.require_readable(str(header), 8 * frames * width)
    return width


def _beside(header: Path, name: str) -> Path:
    path = header.parent / name
    if not _FILE_NAME.fullmatch(name) or path.resolve().parent != header.parent.resolve():
        raise InputError(
            f"{header} names {name[:80]!r}, which is not a plain file of its own folder. Copy the "
            "file there, and name it without a path."
        )
    if not path.is_file():
        raise InputError(f"{header} names {name}, which is not in its folder. Copy it there.")
    return path
