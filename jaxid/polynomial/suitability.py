"""What polynomial models cannot take, and what can take it instead."""

import numpy as np

from jaxid.base.arrays import first_row, is_traced
from jaxid.base.errors import InputError
from jaxid.data.records import DataLike, Records, as_records


def require_one_output(ny: int) -> None:
    if ny != 1:
        raise InputError(
            f"This model has one output, but the data have {ny}. Fit them one at a time, with "
            "data.only(name), or together with jid.StateSpace."
        )


def without_gaps(data: DataLike | Records) -> Records:
    """The records; raises `InputError` if an output is known to be missing."""
    records = as_records(data)
    for (record, length, _), members in zip(records.stacks, records.members, strict=True):
        if is_traced((record.y, length)):
            continue
        missing = np.isnan(np.asarray(record.y).reshape(len(members), len(record), -1)).any(axis=2)
        real = np.arange(len(record)) < np.reshape(np.asarray(length), (-1, 1))
        if np.any(missing & real):
            place, row = first_row(missing & real)
            which = f" of record {members[place]}" if records.count > 1 else ""
            raise InputError(
                f"The output is missing at row {row}{which} (from 0), and a polynomial model takes "
                "no gaps. jid.ARIMA, jid.StateSpace and jid.LinearModel do; or split the record."
            )
    return records
