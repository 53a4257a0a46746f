"""National Instruments' TDMS files, through npTDMS."""

import contextlib
import io
import logging
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxid.base import limits
from jaxid.base.errors import InputError, suggest
from jaxid.io.arrays import note_unread
from jaxid.io.channels import Channel, Sampling, from_channels
from jaxid.io.foreign import require_library
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet, matches

# LabVIEW counts from 1904. A start that early is a relative time, or none.
_EPOCH, _EARLIEST_DATE = np.datetime64("1904-01-01"), np.datetime64("1905-01-01")
_MOST_SCALES = 1000  # a channel has a few, each applied to the result of another


def is_tdms(raw: bytes) -> bool:
    return raw.startswith(b"TDSm") and 0 in raw[4:28]


def from_tdms(raw: bytes, source: str, options: Options) -> Sheet:
    """A channel is named `group.channel`. `sheet` may name one group."""
    require_library("nptdms", source, "a TDMS file")
    from nptdms import TdmsFile

    channels, unread = [], []
    with _complaints() as complaints, np.errstate(all="ignore"):
        stated = TdmsFile.read_metadata(io.BytesIO(raw))
        limits.require_readable(source, 8 * sum(map(len, _channels(stated))))
        _check_scales(stated)
        file = TdmsFile.read(io.BytesIO(raw))
        origin = min(filter(None, map(_date, _channels(file))), default=None)
        for channel in _channels(file, _groups(file, source, options)):
            name, values = f"{channel.group_name}.{channel.name}", channel[:]
            is_unscaled = any("scale type" in complaint for complaint in complaints)
            complaints[:] = [complaint for complaint in complaints if "scale type" not in complaint]
            if is_unscaled or values.dtype.kind not in "biufMO":
                unread.append(name)
            else:
                unit = str(channel.properties.get("unit_string", ""))
                channels.append(Channel(name, values, unit, _sampling(channel, origin)))
    if not channels and not unread:
        raise InputError(f"{source} is a TDMS file without values.")
    sheet = from_channels(channels, source, options)
    note_unread(sheet, "Complex values and unknown kinds of scale are not read, so not", unread)
    sheet.facts = {"format": "TDMS", **sheet.facts}
    if complaints:
        sheet.facts["caution"] = f"{source} may lack its last rows. npTDMS says: {complaints[0]}."
    return sheet


def _check_scales(file: Any) -> None:
    """npTDMS builds as many scales as a file states, be that billions."""
    for item in (file, *file.groups(), *_channels(file)):
        numbers = re.findall(r"NI_Scale\[(\d+)\]", " ".join(item.properties))
        if max(map(int, [item.properties.get("NI_Number_Of_Scales", 0), *numbers])) > _MOST_SCALES:
            raise ValueError("it states an impossible number of scales")


def _groups(file: Any, source: str, options: Options) -> list[Any]:
    groups = file.groups()
    if options.sheet is None:
        return groups
    names, asked = [group.name for group in groups], str(options.sheet)
    if found := matches(asked, names):
        return [groups[i] for i in found]
    raise InputError(f"{source} has no group {asked!r}. {suggest(asked, names)}")


def _channels(file: Any, groups: list[Any] | None = None) -> list[Any]:
    return [x for group in groups or file.groups() for x in group.channels() if len(x)]


def _date(channel: Any) -> np.datetime64 | None:
    began = channel.properties.get("wf_start_time")
    return began if isinstance(began, np.datetime64) and began >= _EARLIEST_DATE else None


def _sampling(channel: Any, origin: np.datetime64 | None) -> Sampling | None:
    """Times count from the file's earliest start, so that channels read apart still agree."""
    properties = channel.properties
    if not properties.get("wf_increment"):
        return None
    start, began = float(properties.get("wf_start_offset", 0)), properties.get("wf_start_time")
    if isinstance(began, np.datetime64):
        since = _EPOCH if origin is None or began < _EARLIEST_DATE else origin
        start += float((began - since) / np.timedelta64(1, "s"))
    unit = str(properties.get("wf_xunit_string") or "s")
    return Sampling(1 / float(properties["wf_increment"]), start, unit)


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """npTDMS only logs that a file is cut short, or that it left values unscaled."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and "decoding string" not in str(record.msg):
            messages.append(record.getMessage())
        return record.levelno < logging.WARNING

    names = [name for name in logging.root.manager.loggerDict if name.startswith("nptdms.")]
    for name in names:
        logging.getLogger(name).addFilter(keep)
    try:
        yield messages
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(keep)
