"""Parquet files, through pyarrow."""

from typing import Any

from jaxid.base import limits
from jaxid.base.errors import InputError
from jaxid.io.arrays import from_frame, note_unread
from jaxid.io.channels import refuse_sheet
from jaxid.io.foreign import require_library
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet


def is_parquet(raw: bytes) -> bool:
    """A text file's first column may be called PAR1 too."""
    return raw.startswith(b"PAR1") and 0 in raw[:1024]


def from_parquet(raw: bytes, source: str, options: Options) -> Sheet:
    """As the DataFrame that it holds. A struct's fields are named `struct.field`."""
    require_library("pyarrow", source, "a Parquet file")
    refuse_sheet(source, "a Parquet file", options)
    import pyarrow as pa
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(pa.BufferReader(raw))
    _require_readable(metadata, source)
    # A long text that every row repeats is stored once, and stays so.
    texts = [x.path for x in metadata.schema if x.physical_type == "BYTE_ARRAY"]
    table = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=texts).read(use_threads=False)
    table.validate(full=True)
    if not table.num_rows:
        raise InputError(f"{source} has no rows.")
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    nested = [field.name for field in table.schema if pa.types.is_nested(field.type)]
    sheet = from_frame(table.drop_columns(nested).to_pandas(use_threads=False), options, source)
    note_unread(sheet, "Lists and maps are not read, so not", nested)
    sheet.facts = {"format": "Parquet", **sheet.facts}
    return sheet


def _require_readable(metadata: Any, source: str) -> None:
    size = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for i, chunk in enumerate(map(group.column, range(group.num_columns))):
            if chunk.file_path:
                raise InputError(f"{source} only lists other Parquet files. Read one of those.")
            width = max(metadata.schema.column(i).length or 0, 8)
            values = max(chunk.num_values, group.num_rows, 0)
            size += max(chunk.total_uncompressed_size, width * values)
    limits.require_readable(source, size)
