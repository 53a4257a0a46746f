"""Formats that need a library which may be absent, and formats that are only known by name."""

import importlib.util
import re
from collections.abc import Sequence

from jaxid.base.errors import InputError

_EXPORT = "Export it as CSV."
_UNPACK = "Unpack it."


def _through(call: str) -> str:
    return f"Open it with {call}, and give read the DataFrame."


# A signature that is all letters counts only with a byte that text cannot have.
_BINARY = rb"(?=.{0,500}?[\0-\x08])"
_SIGNATURES = (
    (rb"\xd0\xcf\x11\xe0", "an old or a protected Excel file", "Save it as .xlsx or as CSV."),
    (rb"ARROW1\0\0|FEA1\0", "a Feather or Arrow file", _through("pandas.read_feather")),
    (rb"PARE" + _BINARY, "an encrypted Parquet file", "Save it without encryption."),
    (rb"ORC\n" + _BINARY, "an ORC file", _through("pandas.read_orc")),
    (rb"Obj\x01", "an Avro file", _through("polars.read_avro")),
    (rb"SQLite format 3\0", "an SQLite database", _through("pandas.read_sql")),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "a Stata file", _through("pandas.read_stata")),
    (rb"\$FL[23]@\(#\)", "an SPSS file", _through("pandas.read_spss")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "a SAS file", _through("pandas.read_sas")),
    (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", "an R data file", "In R, save it with write.csv."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "It could run code. Save plain arrays, or CSV."),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "Convert it with nccopy -k nc4."),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", "Convert it with h4toh5."),
    (rb"TDSh" + _BINARY, "the index of a TDMS file", "Read the .tdms file beside it."),
    (rb"(MDF {5}|UnFinMF )\d\.\d", "an ASAM MDF file", _through("asammdf")),
    (rb"ABF[ 2]" + _BINARY, "an Axon ABF file", _EXPORT),
    (rb"GDF \d\.\d" + _BINARY, "a GDF file", "Export it as EDF."),
    (rb"(RIFF|RF64)....WAVE", "a WAV file", "Open it with scipy.io.wavfile, and make a Data."),
    (rb"fLaC[\0\x80]|OggS\0|ID3[\x02-\x04]", "an audio file", _EXPORT),
    (rb".{128}DICM" + _BINARY, "a DICOM file", _EXPORT),
    (rb"%PDF-\d", "a PDF document", "Copy its table into a CSV file."),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*", "an image", "Give a table of numbers."),
    (rb".{257}ustar(\0| +\0)", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard file", _UNPACK),
    (rb"\x04\x22\x4d\x18", "an LZ4 file", _UNPACK),
)
# A table may follow a line of JSON or XML, so these count only if the file also ends as they do.
_DOCUMENTS = (
    (rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', "a JSON file", _through("pandas.read_json")),
    (rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html))", "an XML or HTML file", _EXPORT),
)
_MEMBERS = {
    "xl/workbook.bin": ("a binary Excel workbook", "Save it as .xlsx or as CSV."),
    "META-INF/manifest.xml": ("an OpenDocument file", "Save it as .xlsx or as CSV."),
    "Index/Document.iwa": ("a Numbers file", "Export it as .xlsx or as CSV."),
    "word/document.xml": ("a Word document", "Copy its table into a CSV file."),
}


def require_library(module: str, source: str, kind: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"{source} is {kind}, which needs {module}. In a clone of jaxid, run "
            'pip install ".[formats]".'
        )


def refuse_known(raw: bytes, source: str) -> None:
    is_closed = raw[-1024:].rstrip().endswith((b"}", b"]", b">"))
    for signature, kind, remedy in _SIGNATURES + (_DOCUMENTS if is_closed else ()):
        if re.match(signature, raw[:1024], re.DOTALL):
            raise _refusal(source, kind, remedy)


def refuse_known_archive(members: Sequence[str], source: str) -> None:
    for member, (kind, remedy) in _MEMBERS.items():
        if member in members:
            raise _refusal(source, kind, remedy)


def _refusal(source: str, kind: str, remedy: str) -> InputError:
    return InputError(f"{source} is {kind}, which jaxid does not read. {remedy}")
