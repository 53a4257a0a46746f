"""A record's dates, held as arrays so that records of other dates stack and share programs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxid.base.arrays import on_device
from jaxid.base.stored import storable
from jaxid.data.calendars import SECOND, Calendar, Step, duration, find_calendar

# A logger's stamps wander a little. An interval this far from the usual one lost or gained a row.
_JITTER = 0.5


class Stamps(NamedTuple):
    """Times as a user gave them."""

    seconds: np.ndarray  # elapsed from the first row
    dates: np.ndarray | None = None  # on the local clock; None for durations and times of day
    stated: Calendar | None = None  # by a pandas index's freq

    def calendar(self) -> Calendar:
        """The rule that was stated, or else the one that the dates follow."""
        if self.stated is not None and self.stated.step != Step.UNKNOWN:
            return self.stated
        return Calendar() if self.dates is None else find_calendar(self.dates, self.seconds)

    def disorder(self, spacing_given: bool) -> str:
        """Why rows with this index are not a sequence of even steps, or "" if they are."""
        gaps = np.diff(self.seconds)
        if (gaps < 0).any():
            return "order"
        if spacing_given or self.stated is not None or not len(gaps):
            return ""
        step = self.calendar().step
        if step != Step.UNKNOWN:
            # Only a freq tells a market's week from a daily process that lost its weekends.
            return "weekends" if step == Step.WORKDAYS else ""
        return "" if (np.abs(gaps - np.median(gaps)) < _JITTER * np.median(gaps)).all() else "gaps"


def from_dates(dates: np.ndarray) -> Stamps:
    """The stamps of dates without a zone."""
    return Stamps((dates - dates[0]) / SECOND, dates.astype("M8[us]"))


@storable
class Dates(NamedTuple):
    """Local dates and their calendar. All are floats that single precision holds exactly."""

    parts: Float[Array, "rows 3"]  # days from 1970, seconds and microseconds
    rule: Float[Array, " 4"]  # a calendar's step, size and anchor, and `unit`
    holidays: Float[Array, " holidays"]

    @property
    def values(self) -> np.ndarray:
        """As `datetime64`, `(rows,)`."""
        parts = np.asarray(self.parts).astype(np.int64)
        return (parts @ np.array([86400 * 10**6, 10**6, 1])).astype("M8[us]")

    @property
    def calendar(self) -> Calendar:
        step, size, anchor, _ = np.asarray(self.rule).tolist()
        holidays = tuple(np.asarray(self.holidays).astype(int).tolist())
        return Calendar(Step(int(step)), size, int(anchor), holidays)

    @property
    def unit(self) -> float:
        """The seconds in a unit of the record's `t`; 0 if the dates only label its rows."""
        return float(np.asarray(self.rule)[3])


def pack(dates: np.ndarray, calendar: Calendar, unit: float) -> Dates:
    """`Dates` from `datetime64` values."""
    seconds, microseconds = np.divmod(dates.astype("M8[us]").astype(np.int64), 10**6)
    parts = np.column_stack([*np.divmod(seconds, 86400), microseconds])
    fields = parts, [*calendar[:3], unit], calendar.holidays
    return Dates(*on_device([np.asarray(field, float) for field in fields]))


def interpolated(dates: np.ndarray, t: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The dates at times among `t`, which has these `dates`."""
    return dates[0] + duration(np.interp(at, t, (dates - dates[0]) / SECOND))


def written(dates: np.ndarray) -> list[str]:
    """ISO 8601 text, as short as all the dates allow."""
    unit = next(u for u in ("D", "s", "ms", "us") if (dates.astype(f"M8[{u}]") == dates).all())
    return [text.replace("T", " ") for text in np.datetime_as_string(dates.astype(f"M8[{unit}]"))]
