"""Numbers as text, to the digits that their errors justify."""

import math

_MOST_DIGITS = 15  # that a double holds

# Beyond these powers of ten, a number is easier to read with an exponent than with its zeros.
_COARSEST, _FINEST, _SMALLEST = 3, -6, -4


def _power(value: float, digits: int) -> int:
    """The power of ten of the first digit after rounding, so that 0.0996 counts as 0.10."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def last_place(error: float | None) -> int | None:
    """The power of ten of an error's second digit; None if the error says nothing of digits."""
    return _power(error, 2) - 1 if error is not None and 0 < error < math.inf else None


def plain(value: float) -> str:
    """Without an error to go by."""
    return "-" if math.isnan(value) else f"{value:z.5g}"


def to_place(value: float, place: int | None) -> str:
    """Rounded to a multiple of 10 to the power of `place`."""
    if place is None or not math.isfinite(value):
        return plain(value)
    if value:
        place = max(place, _power(value, _MOST_DIGITS) - _MOST_DIGITS + 1)
    rounded = round(float(value), -place)
    power = _power(rounded, _MOST_DIGITS) if rounded else place
    if place <= _COARSEST and (place >= _FINEST or power >= _SMALLEST):
        return f"{rounded:z.{max(-place, 0)}f}"
    return f"{rounded:.{power - place}e}" if rounded else "0"


def is_lost(value: float, place: int | None) -> bool:
    """Whether rounding would turn a value that is not 0 into 0."""
    return place is not None and value != 0 and round(float(value), -place) == 0


def never_zero(value: float, place: int | None) -> str:
    """`to_place`, but a value that its error dwarfs keeps its first digit."""
    return to_place(value, _power(value, 1) if is_lost(value, place) else place)


def with_error(value: float, error: float) -> str:
    """An estimate ± its error, for a sentence; the estimate alone if it has no error."""
    place = last_place(error := float(error))
    shown = never_zero(float(value), place)
    return f"{shown} ± {to_place(error, place)}" if error > 0 else shown
