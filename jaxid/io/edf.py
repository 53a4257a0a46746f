"""EDF and EDF+ recordings, and BioSemi's BDF, through edfio."""

import io
import re
import warnings
from typing import Any

from jaxid.base import limits
from jaxid.base.errors import InputError
from jaxid.io.arrays import note_unread
from jaxid.io.channels import Channel, Sampling, from_channels, refuse_sheet
from jaxid.io.foreign import require_library
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet

# The version, the patient and the recording, and then the date and time of the start.
_HEADER = re.compile(rb"(0 {7}|\xffBIOSEMI)[^\n]{160}([ \d]{2}\D[ \d]{2}\D[ \dy]{2}){2}")
_VARIANT, _RECORDS = slice(192, 197), slice(236, 244)
_STILL_RECORDING = -1


def is_edf(raw: bytes) -> bool:
    return _HEADER.match(raw) is not None


def from_edf(raw: bytes, source: str, options: Options) -> Sheet:
    """Annotations are left out."""
    is_bdf = raw.startswith(b"\xff")
    kind = "a BDF recording" if is_bdf else "an EDF recording"
    require_library("edfio", source, kind)
    refuse_sheet(source, kind, options)
    import edfio

    limits.require_readable(source, 8 * len(raw) // (3 if is_bdf else 2))  # samples become doubles
    read = edfio.read_bdf if is_bdf else edfio.read_edf
    with warnings.catch_warnings(action="ignore"):  # of the count of records, which is checked here
        recording = read(io.BytesIO(raw), header_encoding="latin-1")
    stated = int(raw[_RECORDS])
    if stated not in (_STILL_RECORDING, recording.num_data_records):
        raise ValueError(f"it states {stated} data records, and has {recording.num_data_records}")
    if raw[_VARIANT].endswith(b"+D") and not recording.is_continuous:
        raise InputError(
            f"{source} is {kind} with interruptions, which jaxid does not read. Split it into "
            "continuous recordings."
        )
    channels = [
        Channel(x.label.strip(), x.data, _unit(x), Sampling(x.sampling_frequency))
        for x in recording.signals
        if _is_calibrated(x)
    ]
    sheet = from_channels(channels, source, options)
    unread = [x.label for x in recording.signals if not _is_calibrated(x)]
    note_unread(sheet, "Its header gives no scale for", unread)
    sheet.facts = {"format": "BDF" if is_bdf else "EDF", **sheet.facts}
    return sheet


def _unit(signal: Any) -> str:
    """The standard asks for ASCII, but writers put µ and ° in Latin-1 or in UTF-8."""
    unit = signal.physical_dimension.strip()
    try:
        return unit.encode("latin-1").decode()
    except UnicodeError:
        return unit


def _is_calibrated(signal: Any) -> bool:
    """Otherwise edfio would give the converter's counts in place of physical values."""
    try:
        return signal.digital_min != signal.digital_max and (
            abs(signal.physical_max - signal.physical_min) > 0
        )
    except ValueError:
        return False
