"""Parquet files, through pyarrow."""

from typing import Any

from jaxid.base import limits
from jaxid.base.errors import InputError
from jaxid.io.arrays import from_frame, note_unread
from jaxid.io.channels import refuse_sheet
from jaxid.io.foreign import require_library
from jaxid.io.options import Options
from jaxid.io.sheet import Sheet

_BATCH_ROWS = 4096
_FRAME_BYTES = 12  # the signature at each end, and the length of the footer


def is_parquet(raw: bytes) -> bool:
    """A text file's first column may be called PAR1 too."""
    return raw.startswith(b"PAR1") and 0 in raw[:1024]


def from_parquet(raw: bytes, source: str, options: Options) -> Sheet:
    """As the DataFrame that it holds. A struct's fields are named `struct.field`."""
    require_library("pyarrow", source, "a Parquet file")
    refuse_sheet(source, "a Parquet file", options)
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(raw))
    if not file.metadata.num_rows:
        raise InputError(f"{source} has no rows.")
    if file.metadata.serialized_size + _FRAME_BYTES >= len(raw):
        raise InputError(f"{source} only lists other Parquet files. Read one of those.")
    # A list in `a` has its values in a column such as a.list.element.
    lists = [x.path.rsplit(".", 2)[0] for x in file.schema if x.max_repetition_level]
    plain = [x.path for x in file.schema if not x.max_repetition_level]
    if not plain:
        raise InputError(f"{source} holds only lists. Save it with a row for each sample.")
    table = pa.Table.from_batches(_batches(file, list(dict.fromkeys(plain)), source))
    table.validate(full=True)
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    sheet = from_frame(table.to_pandas(use_threads=False), options, source)
    note_unread(sheet, "Lists and maps are not read, so not", list(dict.fromkeys(lists)))
    sheet.facts = {"format": "Parquet", **sheet.facts}
    return sheet


def _batches(file: Any, columns: list[str], source: str) -> list[Any]:
    """The size is counted as the rows come, since a text that they repeat is stored only once.

    The columns' own metadata are left alone: pyarrow aborts the process if those are damaged.
    """
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    stated = sum(group.total_byte_size for group in groups)
    limits.require_readable(source, max(stated, 8 * file.metadata.num_rows * len(columns)))
    batches, size, most = [], 0, limits.readable_bytes()
    for batch in file.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
        batches.append(batch)
        size += max(batch.nbytes, 8 * batch.num_rows * len(columns))
        if size > most:
            limits.require_readable(source, size)
    rows = sum(batch.num_rows for batch in batches)
    if rows != file.metadata.num_rows:
        raise ValueError(f"it states {file.metadata.num_rows} rows, and has {rows}")
    return batches
