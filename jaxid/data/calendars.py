"""The rule that leads from one date to the next: a fixed time, months, or working days."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

SECOND, DAY = np.timedelta64(1, "s"), np.timedelta64(1, "D")
_SECONDS_A_DAY = 86400
_DAYS_A_MONTH = 365.25 / 12
_MONDAY_TO_FRIDAY = 0b1111100
# Days of the month besides 1 to 31, of which 31 is every month's last.
_FIRST_WEEKDAY, _LAST_WEEKDAY = 0, 32


class Step(IntEnum):
    """What a calendar counts. Saved files hold these numbers."""

    UNKNOWN = 0
    SECONDS = 1
    MONTHS = 2
    WORKDAYS = 3


class Calendar(NamedTuple):
    """Rows `size` steps apart. `anchor` is the day of the month, or the working week's bits."""

    step: Step = Step.UNKNOWN
    size: float = 0
    anchor: int = 0
    holidays: tuple[int, ...] = ()  # days from 1970

    @property
    def seconds(self) -> float:
        """The nominal spacing, the same for every stretch. A working day counts as a day."""
        days = {Step.MONTHS: _DAYS_A_MONTH, Step.WORKDAYS: 1}.get(self.step)
        return self.size if days is None else self.size * days * _SECONDS_A_DAY

    def after(self, last: np.datetime64, steps: int) -> np.ndarray:
        """The next dates, at the same time of day. The step must be known."""
        ahead, day = np.arange(1, steps + 1) * self.size, last.astype("M8[D]")
        if self.step == Step.SECONDS:
            return last + duration(ahead)
        if self.step == Step.MONTHS:
            days = _day_in(day.astype("M8[M]") + ahead.astype("m8[M]"), self.anchor)
        else:
            week, holidays = f"{self.anchor:07b}", np.array(self.holidays, int).astype("M8[D]")
            days = np.busday_offset(day, ahead.astype(int), "backward", week, holidays)
        return days + (last - day)


def duration(seconds: np.ndarray) -> np.ndarray:
    """Seconds as NumPy's durations, to the microsecond."""
    return np.round(np.asarray(seconds, float) * 1e6).astype("m8[us]")


def working_days(size: int, days: np.busdaycalendar) -> Calendar:
    """Every `size`th working day of this week with these holidays."""
    week = int("".join(str(int(day)) for day in days.weekmask), 2)
    return Calendar(Step.WORKDAYS, size, week, tuple(days.holidays.astype(int).tolist()))


def find_calendar(dates: np.ndarray, seconds: np.ndarray) -> Calendar:
    """The rule that these local dates follow. `seconds` is the time that truly elapsed."""
    if len(dates) < 2 or (np.diff(seconds) <= 0).any():
        return Calendar()
    days = dates.astype("M8[D]")
    if _is_constant(dates - days):
        months = days.astype("M8[M]")
        if _is_constant(np.diff(months)) and months[1] > months[0]:
            latest = int(((days - months) / DAY).max()) + 1
            for anchor in (31, latest, _FIRST_WEEKDAY, _LAST_WEEKDAY):
                if (days == _day_in(months, anchor)).all():
                    return Calendar(Step.MONTHS, int(np.diff(months).astype(int)[0]), anchor)
        if _is_constant(np.diff(days)) and days[1] > days[0]:
            return Calendar(Step.SECONDS, float((days[1] - days[0]) / SECOND))
        if np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all():
            return Calendar(Step.WORKDAYS, 1, _MONDAY_TO_FRIDAY)
    if _is_constant(duration(np.diff(seconds))):
        return Calendar(Step.SECONDS, float(seconds[1] - seconds[0]))
    return Calendar()


def _is_constant(values: np.ndarray) -> bool:
    return bool((values == values[0]).all())


def _day_in(months: np.ndarray, anchor: int) -> np.ndarray:
    first, last = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]") - DAY
    if anchor == _FIRST_WEEKDAY:
        return np.busday_offset(first, 0, "forward")
    if anchor == _LAST_WEEKDAY:
        return np.busday_offset(last, 0, "backward")
    return np.minimum(first + (anchor - 1) * DAY, last)
