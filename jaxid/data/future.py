"""A record followed by the rows that a forecast fills."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid.base.arrays import array_module, is_traced
from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.data import frames
from jaxid.data.calendars import SECOND, Step, duration
from jaxid.data.channels import places
from jaxid.data.clock import Clock
from jaxid.data.dates import Stamps, pack
from jaxid.data.measurements import Data, Numbers, carried

# The share of a step by which given times may miss the calendar's, as printed ones do.
_SLACK = 0.1


def extend(
    data: Data,
    steps: int,
    u: Numbers | None,
    t: Numbers | None,
    sigma: Numbers | None,
    discrete: bool = False,
) -> Data:
    """`data` followed by `steps` future rows whose outputs are missing.

    Without `t` the last interval repeats, but the rows of a `discrete` model follow the calendar.
    """
    stamps = frames.stamps_of(t)
    given = t if stamps is None else _times_of(data, stamps)
    future = _future(data, steps, u, given, sigma)

    def joined(before: Any, after: Any) -> Any:
        return array_module((before, after)).concatenate([before, after])

    deviations = [jnp.zeros(d.y.shape) if d.sigma is None else d.sigma for d in (data, future)]
    known = None if data.sigma is None and sigma is None else joined(*deviations)
    arguments = joined(data.y, future.y), joined(data.u, future.u)
    usual = _usual_times(data, steps, discrete)
    if t is None:
        whole = _continued(Data(*arguments, sigma=known), data, usual)
    else:
        whole = Data(*arguments, t=joined(data.t, future.t), sigma=known)
        if data._step is not None and _agree(future.t, _usual_times(data, steps, True), data):
            whole = replaced(whole, irregular=False, _step=data._step)
    whole = replaced(carried(whole, data), outputs=data.outputs, inputs=data.inputs)
    if data.censored is not None:
        whole = replaced(whole, censored=jnp.pad(data.censored, ((0, steps), (0, 0))))
    dates = _dates_ahead(data, usual if t is None else future.t, discrete)
    if dates is None or data._dates is None:
        return whole
    dates = np.concatenate([data._dates.values, dates if stamps is None else stamps.dates])
    return replaced(whole, _dates=pack(dates, data._dates.calendar, data._dates.unit))


def _future(data: Data, steps: int, u: Any, t: Any, sigma: Any) -> Data:
    ny, nu = data.y.shape[1], data.u.shape[1]
    if u is None and nu:
        raise InputError(f"A forecast needs the future inputs: give u, of shape {(steps, nu)}.")
    names = frames.labels(u)
    if names and nu and len(u.shape) == 2 and len(names) >= nu:
        u = u[[names[place] for place in places("input", names, data.inputs)]]
    sigma = frames.by_channel(sigma, data.outputs)
    future = Data(np.full((steps, ny), np.nan), u, t, sigma=sigma)
    if future.u.shape[1] != nu:
        raise InputError(f"The future u has shape {future.u.shape}; it must be {(steps, nu)}.")
    if future._disorder == "order":
        raise InputError("The index of the future u is not in order of time. Use .sort_index().")
    return future


def _times_of(data: Data, stamps: Stamps) -> np.ndarray:
    """Future dates as times of the record."""
    own = None if is_traced((data._dates, data.t)) else data._dates
    if own is None or not own.unit or stamps.dates is None:
        raise InputError(
            "The future t holds dates or durations, but the data's times do not count from a date. "
            "Give numbers, or leave t out."
        )
    return np.asarray(data.t)[-1] + (stamps.dates - own.values[-1]) / SECOND / own.unit


def _usual_times(data: Data, steps: int, discrete: bool) -> Any:
    xp, own = array_module((data.clock, data._step)), data._dates
    times, slots = xp.asarray(data.t), data.clock.slots
    last = xp.asarray(data.clock.intervals)[0 if slots is None else xp.asarray(slots)[-1]]
    if data._repeats and not is_traced(last) and last == 0:
        raise InputError("The last two rows share a time, so a forecast needs its own times t.")
    if discrete and data._step is not None:
        if own is not None and not is_traced(own) and own.unit and own.calendar.step:
            end = own.values[-1]
            return times[-1] + (own.calendar.after(end, steps) - end) / SECOND / own.unit
        last = xp.asarray(data._step)
    return times[-1] + last * np.arange(1, steps + 1)


def _continued(whole: Data, data: Data, ahead: Any) -> Data:
    """With the clock of `data`, whose last interval repeats. A discrete model ignores it."""
    (times, intervals, slots), steps = data.clock, len(ahead)
    if slots is not None:
        intervals, slots = jnp.pad(intervals, (0, steps)), jnp.pad(slots, (0, steps), "edge")
    clock = Clock(jnp.concatenate([times, ahead]), intervals, slots)
    return replaced(
        whole, clock=clock, irregular=data.irregular, _step=data._step, _repeats=data._repeats
    )


def _agree(t: Any, usual: Any, data: Data) -> bool:
    if is_traced((t, usual, data.clock, data._step)) or data.dt is None:
        return False
    return bool(np.abs(np.asarray(t) - usual).max() <= _SLACK * float(np.asarray(data.dt)))


def _dates_ahead(data: Data, t: Any, discrete: bool) -> np.ndarray | None:
    """The dates of these future times, where they can be known."""
    own = data._dates
    if own is None or is_traced((own, t, data.clock)):
        return None
    end = own.values[-1]
    by_calendar = own.calendar.step != Step.UNKNOWN and (discrete or not own.unit)
    if by_calendar and _agree(t, _usual_times(data, len(t), True), data):
        return own.calendar.after(end, len(t))
    if not own.unit:
        return None
    return end + duration((np.asarray(t) - np.asarray(data.t)[-1]) * own.unit)
