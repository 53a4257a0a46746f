"""Times that were even before they were printed, or stored in single precision."""

import numpy as np
from jaxtyping import Float

Times = Float[np.ndarray, " rows"]

# Coarser digits cannot tell rounding from a schedule, such as days 0, 3, 7, 10, 14.
_COARSEST = 0.1  # of the spacing
# Fewer times than this lie near some line too easily for their digits to be evidence.
_FEWEST_ROWS = 8
_DOUBLE_DIGITS, _SINGLE_DIGITS = 15, 9  # that a double always keeps; that print any single
_BISECTIONS = 40  # narrow a bracket of one rounding error to a 1e-12th of it
_NOISE = 4 * np.finfo(float).eps  # of parsing a decimal and scaling it


def spacing_before_rounding(t: Times) -> float | None:
    """The spacing of an even grid that rounds to the increasing `t`, or None if there is none."""
    if len(t) < _FEWEST_ROWS:
        return None
    mean = (t[-1] - t[0]) / (len(t) - 1)
    if np.ptp(np.diff(t)) > 2 * _COARSEST * mean:
        return None
    for error in _rounding_errors(t):
        if 2 * error.max() <= _COARSEST * mean and (dt := _spacing_within(t, error)):
            return dt
    return None


def _rounding_errors(t: Times) -> list[Times]:
    """How far each time may have moved: by printing, and then by single precision too."""
    size = np.abs(t)
    leading = 10.0 ** np.floor(np.log10(np.where(size > 0, size, size[size > 0].min())))
    significant = _digits(t / leading)
    last_place = np.maximum(
        leading * 10.0 ** (1 - significant),
        leading.max() * 10.0 ** (1 - _digits(t / leading.max())),
    )
    printed = last_place / 2 + _NOISE * size.max()
    with np.errstate(over="ignore"):
        single = significant <= _SINGLE_DIGITS or (np.abs(t - t.astype("f4")) <= printed).all()
    return [printed, printed + np.finfo("f4").eps * size.max()] if single else [printed]


def _digits(x: Times) -> int:
    """How many digits write all these numbers, which have one before the point."""
    for digits in range(1, _DOUBLE_DIGITS):
        scaled = x * 10.0 ** (digits - 1)
        if (np.abs(scaled - np.round(scaled)) <= _NOISE * np.abs(scaled)).all():
            return digits
    return _DOUBLE_DIGITS


def _spacing_within(t: Times, error: Times) -> float | None:
    """The simplest slope of a line that passes within `error` of every time."""
    rows, t = np.arange(len(t)), t - t[0]

    def miss(dt: float) -> tuple[float, int]:
        """By how much no such line exists, which is convex in dt; and its derivative."""
        lowest, highest = t - error - rows * dt, t + error - rows * dt
        above, below = int(lowest.argmax()), int(highest.argmin())
        return lowest[above] - highest[below], below - above

    low, high = (t[-1] + np.array([-2, 2]) * error.max()) / rows[-1]
    for _ in range(_BISECTIONS):
        dt = float(low + high) / 2
        low, high = (low, dt) if miss(dt)[1] > 0 else (dt, high)
    if miss(dt)[0] > 0:
        return None
    # People set a round spacing or a round rate.
    for digits in range(1, _DOUBLE_DIGITS):
        for simple in (float(f"{dt:.{digits}g}"), 1 / float(f"{1 / dt:.{digits}g}")):
            if miss(simple)[0] <= 0:
                return simple
    return dt
