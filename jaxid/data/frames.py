"""The names, indexes and dates of pandas and polars objects. Neither library is imported here."""

import datetime
import re
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxid.base.errors import InputError
from jaxid.data.calendars import SECOND, Calendar, Step, working_days
from jaxid.data.dates import Stamps, from_dates

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?)?")


def is_from(library: str, value: Any, kinds: Sequence[str] = ("Series", "DataFrame")) -> bool:
    """Whether this is one of a library's objects, which it cannot be before that is imported."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in kinds))


def labels(value: Any) -> tuple[str, ...] | None:
    """The names of a Series or of a frame's columns, if they are distinct words."""
    if not (is_from("pandas", value) or is_from("polars", value)):
        return None
    names = list(value.columns) if len(value.shape) == 2 else [value.name]
    if all(isinstance(name, str) and name for name in names) and len(set(names)) == len(names):
        # These are what polars calls the columns of an unnamed array.
        unnamed = names == [f"column_{i}" for i in range(len(names))]
        return None if unnamed else tuple(map(str, names))
    return None


def plain(value: Any) -> Any:
    """A Series or a frame as an array, with NaN for its nulls. Anything else is unchanged."""
    if is_from("polars", value):
        return value.to_numpy()
    if not is_from("pandas", value):
        return value
    array = value.to_numpy()
    return np.where(value.isna().to_numpy(), np.nan, array) if array.dtype == object else array


def by_channel(value: Any, names: Sequence[str] | None) -> Any:
    """A frame with these columns, or a Series with this index, as an array in their order."""
    indexed = is_from("pandas", value, ["Series"])
    own = list(value.index[: len(names or ()) + 1]) if indexed else labels(value)
    if not names or own is None or len(own) != len(names) or set(own) != set(names):
        return value
    order = [own.index(name) for name in names]
    if is_from("pandas", value, ["DataFrame"]):  # its index is still to be aligned
        return value.iloc[:, order]
    return plain(value)[..., order] if indexed or len(names) > 1 else value


def aligned(given: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """The arguments with the rows of pandas objects in one order, and the index of that order."""
    indexed = {name: value for name, value in given.items() if is_from("pandas", value)}
    if not indexed:
        return dict(given), None
    first = next(iter(indexed))
    index, found = indexed[first].index, dict(given)
    for name, value in indexed.items():
        other = value.index
        if len(other) != len(index) or other.equals(index):  # lengths have their own error
            continue
        shared = np.asarray(other.isin(index)) if other.nlevels == index.nlevels else np.zeros(1)
        counted = _only_counts(index) or _only_counts(other)
        if counted and not shared.any():
            if _only_counts(index):
                first, index = name, other
        # A count may be labels from before a sort, or a new Series' mere positions.
        elif shared.all() and index.is_unique and other.is_unique and not counted:
            found[name] = value.iloc[other.get_indexer(index)]
        else:
            row = next((i for i, (a, b) in enumerate(zip(index, other, strict=True)) if a != b), 0)
            raise InputError(
                f"The indexes of {first} and {name} disagree: row {row} (from 0) is {index[row]} "
                f"in one and {other[row]} in the other. To pair rows by label, take both from one "
                "frame, as pd.concat(..., axis=1) makes. To pair them by position, give "
                ".to_numpy()."
            )
    return found, index


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def runs_backwards(index: Any) -> bool:
    """Whether an index of numbers falls. Row numbers do so when a frame was put in order."""
    measured = index.dtype.kind == "f" or (index.dtype.kind in "iu" and index.name is not None)
    return measured and len(index) > 1 and index.is_monotonic_decreasing and index.is_unique


def stamps_of(value: Any) -> Stamps | None:
    """The stamps of dates, periods or durations, NaN where one is missing; otherwise None."""
    if is_from("polars", value, ["Series"]) and getattr(value.dtype, "time_zone", None):
        local = value.dt.replace_time_zone(None).to_numpy().astype("M8[us]")
        return from_dates(value.to_numpy())._replace(dates=local)
    if is_from("pandas", value, ["Series", "Index"]):
        return _of_index(sys.modules["pandas"].Index(value))
    if is_from("polars", value, ["Series"]):
        value = value.to_numpy()
    listed = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    if listed and len(value) and isinstance(value[0], datetime.date | np.datetime64):
        return _of_objects(value)
    if not isinstance(value, np.ndarray) or value.ndim != 1 or not len(value):
        return None
    if value.dtype.kind == "m":
        return Stamps((value - value[0]) / SECOND)
    if value.dtype.kind != "M":
        return None
    return from_dates(value.astype("M8[D]") if value.dtype in ("M8[M]", "M8[Y]") else value)


def _of_objects(values: Any) -> Stamps | None:
    try:
        zoned = [getattr(x, "tzinfo", None) is not None for x in values]
        pairs = list(zip(values, zoned, strict=True))
        local = np.array([x.replace(tzinfo=None) if z else x for x, z in pairs], "M8[us]")
        offsets = np.array(
            [x.utcoffset() if z else datetime.timedelta() for x, z in pairs], "m8[us]"
        )
    except (TypeError, ValueError):
        return None
    return from_dates(local - offsets)._replace(dates=local)


def _of_index(index: Any) -> Stamps | None:
    pd = sys.modules["pandas"]
    if not len(index):
        return None
    if isinstance(index, pd.PeriodIndex):  # by ordinals, since nanoseconds span only 584 years
        return from_dates(index.asfreq("us", "start").asi8.astype("M8[us]"))
    if isinstance(index, pd.DatetimeIndex):
        instants = index if index.tz is None else index.tz_convert(None)
        seconds = from_dates(instants.to_numpy()).seconds
        return Stamps(seconds, index.tz_localize(None).to_numpy().astype("M8[us]"), _stated(index))
    if index.dtype.kind == "M":  # backed by Arrow
        return _of_objects(index.tolist())
    return stamps_of(index.to_numpy())


def index_stamps(index: Any) -> Stamps | None:
    """As `stamps_of`, but an index may also hold ISO dates that nobody parsed."""
    if isinstance(index[0], str) and all(_ISO_DATE.fullmatch(str(x)) for x in index):
        return _of_objects(index.tolist())
    return stamps_of(index)


def _stated(index: Any) -> Calendar | None:
    freq, offsets = index.freq, sys.modules["pandas"].offsets
    if freq is None or freq.n < 1:
        return None
    if isinstance(freq, offsets.BusinessDay):
        return working_days(freq.n, getattr(freq, "calendar", None) or np.busdaycalendar())
    if isinstance(freq, offsets.Tick | offsets.Day) and len(index) == 1:
        return Calendar(Step.SECONDS, freq.nanos / 1e9)
    return Calendar()
