"""A workbook's dates and times, which are stored as days since its epoch."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

_DAY = 86_400e6  # in microseconds, as all times are here
_RESOLUTIONS = (1000, 100, 10, 1)
# Spreadsheets write 15 digits, which leave a date of our time uncertain by some microseconds.
_PRECISION = 2e-15
# A column that was filled by adding a step drifts, by far less than this share of the step.
_DRIFT = 1e-3
# A cell that shows only a clock has counted hours, unless it holds this many days: ten years.
_LONGEST_RUN = 3653
# Excel counts a 29 February 1900, so that no earlier serial is a true date.
_FIRST_DATE = 61
_LITERALS = re.compile(r'"[^"]*"|\\.|\[(?![hms]+\])[^\]]*\]|am/pm')


def as_texts(serials: Sequence[float], formats: Sequence[str], epoch: datetime) -> list[str]:
    """One column's cells as dates, clock times or durations, as their formats say."""
    exact = np.array(serials, float) * _DAY
    steps = np.diff(np.unique(exact))
    tolerance = np.maximum(_PRECISION * abs(exact), _DRIFT * np.median(steps) if len(steps) else 0)
    for resolution in _RESOLUTIONS:
        rounded = np.round(exact / resolution) * resolution
        if (abs(rounded - exact) <= tolerance).all():
            break
    codes = {form: _LITERALS.sub("", form.lower()) for form in set(formats)}
    return [_text(x, codes[form], epoch) for x, form in zip(rounded.tolist(), formats, strict=True)]


def _text(microseconds: float, code: str, epoch: datetime) -> str:
    days, elapsed = microseconds / _DAY, "[" in code
    clock_only = bool(re.search("[hs]", code)) and not re.search("[dy]", code)
    undated = _LONGEST_RUN if clock_only else _FIRST_DATE if epoch.year < 1904 else 1
    try:
        span = timedelta(microseconds=microseconds)
        if not elapsed and 0 <= days < 1:
            return (datetime.min + span).time().isoformat()
        if not elapsed and not 0 <= days < undated:
            return (epoch + span).isoformat()
    except (OverflowError, ValueError):
        return "#VALUE!"
    minutes, seconds = divmod(abs(span).total_seconds(), 60)
    return f"{'-' if days < 0 else ''}{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
