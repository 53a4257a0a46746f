"""Dates and clock times as instants."""

import calendar
import itertools
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

import numpy as np

from jaxid.base.errors import InputError
from jaxid.io import cells
from jaxid.io.options import Options

Where = Callable[[int], str]
Parsed = tuple[np.ndarray, np.ndarray | None]
Instants = tuple[list[int], list[int] | None]  # nanoseconds; also on the local clock, from 1970

_PARTS = re.compile(rf"(?:({cells.DATE})(?:T|,? +|$))?({cells.CLOCK})?")
_CLOCK = re.compile(
    r"(\d+):(\d\d)(?::(\d\d))?(?:[.,](\d+))? ?([ap]m)? ?(?:z|utc|([+-])(\d\d):?(\d\d)?)?"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?")
_ZONE = re.compile(r"[+-]\d")
_SHORT_DATE = re.compile(r"\d\d[-/.]\d\d[-/.]\d\d")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_HAS_YEAR = re.compile(r"%[YyGcx]")
# Dates without separators, by their number of digits. A number drops the 0 of a first day or month.
_COMPACT = {
    6: ("%Y%m", "%y%m%d"),
    7: ("%d%m%Y", "%m%d%Y"),
    8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"),
    10: ("%Y%m%d%H",),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}
_EPOCH = datetime(1970, 1, 1).toordinal()
_DAY, _SECOND = 86400, 10**9


def elapsed(texts: Sequence[str], options: Options, where: Where) -> np.ndarray:
    """The nanoseconds from the first row to each."""
    return parse(texts, options, where)[0]


def parse(texts: Sequence[str], options: Options, where: Where) -> Parsed:
    """The nanoseconds from the first row to each, and the local dates if the texts settle them."""
    found = None if options.time_format or len(texts) < 1000 else _standard(texts)
    if found is not None:
        return found
    if options.time_format:
        instants, local = _formatted(texts, options.time_format, where)
    else:
        instants, local = _parsed(texts, options.dayfirst, where)
    since = np.array([instant - instants[0] for instant in instants], float)
    return since, None if local is None else np.array([x // 1000 for x in local], "M8[us]")


def compact_formats(values: np.ndarray) -> str:
    """As options, the patterns under which all these numbers are dates, as 20240131 is."""
    if not len(values) or not np.isfinite(values).all() or (values % 1).any():
        return ""
    patterns = _COMPACT.get(len(f"{values[0]:.0f}"), ())
    fitting = (x for x in patterns if all(_is_date(f"{value:.0f}", x) for value in values))
    return " or ".join(f'time_format="{pattern}"' for pattern in fitting)


def _is_date(digits: str, pattern: str) -> bool:
    try:
        moment = datetime.strptime(digits := _padded(digits, pattern), pattern)
    except ValueError:
        return False
    return 1900 <= moment.year < 2100 and moment.strftime(pattern) == digits


def _padded(text: str, pattern: str) -> str:
    """With the leading zero that 093000 loses where it is stored as a number."""
    if not text.isdigit() or not re.fullmatch(r"(%[YymdHMS]){2,}", pattern):
        return text
    width = len(pattern) + 2 * pattern.count("Y")
    return text if pattern.startswith("%Y") else text.zfill(width)


def _standard(texts: Sequence[str]) -> Parsed | None:
    """ISO 8601 times at pandas' speed, or None."""
    import pandas as pd

    first = _ISO.fullmatch(texts[0])
    if not first or len(set(map(len, texts))) > 1:
        return None
    try:
        found = pd.to_datetime(texts, format="ISO8601", utc=True).as_unit("ns")
        local = [text[: -len(first[4])] for text in texts] if first[4] else None
        dates = found.tz_convert(None) if local is None else pd.to_datetime(local, format="ISO8601")
    except ValueError:
        return None
    if found.hasnans or int(found.asi8.max()) - int(found.asi8.min()) >= 2**63:
        return None
    return found.asi8 - found.asi8[0], dates.to_numpy().astype("M8[us]")


def _formatted(texts: Sequence[str], pattern: str, where: Where) -> Instants:
    instants, local = [], []
    for row, text in enumerate(texts):
        try:
            moment = datetime.strptime(_padded(text, pattern), pattern)
        except (ValueError, re.error):
            raise InputError(
                f"{where(row)}: {text!r} does not match time_format {pattern!r}."
            ) from None
        seconds = calendar.timegm(moment.replace(tzinfo=moment.tzinfo or UTC).utctimetuple())
        instants.append(seconds * _SECOND + 1000 * moment.microsecond)
        local.append(calendar.timegm(moment.timetuple()) * _SECOND + 1000 * moment.microsecond)
    return instants, local if _HAS_YEAR.search(pattern) else None


def _parsed(texts: Sequence[str], dayfirst: bool | None, where: Where) -> Instants:
    def refusal(
        row: int, advice: str = "Write it like 2024-03-31 14:05:09, or give time_format."
    ) -> InputError:
        return InputError(f"{where(row)}: {texts[row]!r} is not a time like the others. {advice}")

    dates, clocks, zones = list[str](), [], []
    for row, text in enumerate(texts):
        parts = _PARTS.fullmatch(text)
        if not text or parts is None or (dates and (parts[1] is None) != (dates[0] is None)):
            raise refusal(row)
        dates.append(parts[1])
        clocks.append(_clock(parts[2], parts[1] is not None))
        zones.append(_zone(parts[2]))
        if clocks[-1] is None:
            raise refusal(
                row, 'Write hours as 48:00:00. For minutes and seconds, give time_format="%M:%S".'
            )
    nanoseconds = [clock for clock in clocks if clock is not None]
    if dates[0] is None and max(nanoseconds) > _DAY * _SECOND and not _ZONE.search(texts[0]):
        return nanoseconds, None  # durations
    if dates[0] is None:  # a clock that falls back by half a day has passed midnight
        passed = [b - a < -_DAY * _SECOND // 2 for a, b in itertools.pairwise(nanoseconds)]
        days = np.cumsum([0, *passed]).tolist()
        return _instants(days, nanoseconds), None

    orders = [dayfirst] if dayfirst is not None else [True] if "." in dates[0] else [True, False]
    tables = [{date: _day(date, order) for date in set(dates)} for order in orders]
    readings = [[table[date] for date in dates] for table in tables]
    valid = [[day - days[0] for day in days] for days in readings if 0 not in days]
    if dayfirst is None and (change := _year_may_lead(dates, valid)):
        raise InputError(
            f"{where(change)}: {texts[change]!r} may have the year first. If so, give a "
            'time_format such as "%y/%m/%d %H:%M:%S"; if not, give dayfirst=True or False.'
        )
    if not valid:
        raise refusal(max(days.index(0) for days in readings))
    if valid[0] != valid[-1]:
        row = next(i for i, (a, b) in enumerate(zip(*valid, strict=True)) if a != b)
        raise InputError(
            f"{where(row)}: {texts[row]!r} may have the day or the month first. Give "
            "dayfirst=True or False."
        )
    instants = _instants(valid[0], nanoseconds)
    starts = {days[0] for days in readings if 0 not in days}
    if len(starts) > 1 or dates[0].endswith("days"):  # 01/02/2024 throughout, or durations
        return instants, None
    start = (starts.pop() - _EPOCH) * _DAY * _SECOND
    return instants, [start + x + zone for x, zone in zip(instants, zones, strict=True)]


def _instants(days: Sequence[int], clocks: Sequence[int]) -> list[int]:
    return [day * _DAY * _SECOND + clock for day, clock in zip(days, clocks, strict=True)]


def _zone(text: str | None) -> int:
    """The nanoseconds by which a clock time is ahead of UTC."""
    parts = _CLOCK.fullmatch((text or "0:00").lower())
    assert parts is not None
    minutes = 60 * int(parts[7] or 0) + int(parts[8] or 0)
    return (-1 if parts[6] == "-" else 1) * 60 * minutes * _SECOND


def _year_may_lead(dates: Sequence[str], readings: list[list[int]]) -> int | None:
    """The first change of date, if 24/03/15 as a year first spans less time than otherwise."""
    if not readings or not all(map(_SHORT_DATE.fullmatch, set(dates))):
        return None
    days = {_day("20" + date, dayfirst=False) for date in set(dates)}
    if 0 in days or max(days) - min(days) >= min(map(np.ptp, readings)):
        return None
    return next(row for row, date in enumerate(dates) if date != dates[0])


def _clock(text: str | None, dated: bool) -> int | None:
    """Nanoseconds from midnight, in UTC if a zone is given; None if this is no time."""
    parts = _CLOCK.fullmatch((text or "0:00").lower())
    assert parts is not None
    hour, minute, second = (int((parts[i] or "0")[:12]) for i in (1, 2, 3))
    if parts[3] is None and parts[4] and not dated:  # only seconds have a fraction
        hour, minute, second = *divmod(hour, 60), minute
    elif dated and (hour, minute, second) == (24, 0, 0) and not parts[5]:
        pass  # the midnight that ends a logger's day
    elif hour > (12 if parts[5] else 23) and (dated or parts[5] or parts[3] is None):
        return None
    if max(minute, second) > 59:
        return None
    hour = hour % 12 + 12 * (parts[5] == "pm") if parts[5] else hour
    fraction = int((parts[4] or "")[:9].ljust(9, "0"))
    return (60 * (60 * hour + minute) + second) * _SECOND + fraction - _zone(text)


def _day(text: str, dayfirst: bool) -> int:
    """The number of the day, or 0 if there is no such day."""
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if parts[-1] == "days":  # a duration, as pandas writes it
        return int(parts[0]) + 1
    if parts[1] in ("Q", "q"):
        year, month, day = parts[0], str(3 * int(parts[2]) - 2), "1"
    elif parts[0] in ("Q", "q"):
        year, month, day = parts[2], str(3 * int(parts[1]) - 2), "1"
    elif len(parts) == 2 and not parts[0].isdigit():
        month, year, day = *parts, "1"
    elif len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = [*parts, "1"][:3]
    elif parts[0].isdigit() and (dayfirst or not parts[1].isdigit()):
        day, month, year = parts
    else:
        month, day, year = parts
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
        century = 0 if len(year) > 2 else 2000 if int(year) < 69 else 1900
        return datetime(int(year) + century, number, int(day)).toordinal()
    except ValueError:
        return 0
