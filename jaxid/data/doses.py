"""Amounts that are added to a state, at once or at a steady rate."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxid.base import limits
from jaxid.base.arrays import array_module, is_traced, on_device, real_array
from jaxid.base.errors import InputError, require_count
from jaxid.base.node import Node, replaced
from jaxid.base.stored import storable
from jaxid.data import frames
from jaxid.data.arguments import Numbers


@storable
class Doses(Node):
    """A regimen. Each argument is one number for all the doses, or `(doses,)`.

    A measurement at the time of a dose comes before it. `a + b` holds the doses of both.

    Args:
        t: When each begins, in the record's time.
        amount: What it adds to the state.
        state: Which state, from 0.
        duration: Of an infusion; 0 for a bolus.
        repeat: How many times all this is given.
        every: The time from one repeat to the next.
    """

    t: Float[Array, " doses"]
    amount: Float[Array, " doses"]
    state: Int[Array, " doses"]
    duration: Float[Array, " doses"]
    # How many of the rows at its own time come after it, as an event table can say.
    _ahead: Int[Array, " doses"]

    def __init__(
        self,
        t: Numbers,
        amount: Numbers,
        state: Numbers = 0,
        duration: Numbers = 0,
        *,
        repeat: int = 1,
        every: float | None = None,
    ) -> None:
        given = _checked({"t": t, "amount": amount, "state": state, "duration": duration})
        repeat, xp = require_count("repeat", repeat), array_module(given)
        limits.require_at_most("The number of doses", repeat * len(given["t"]), limits.ROWS)
        if repeat > 1 and (every is None or not (is_traced(every) or 0 < every < np.inf)):
            raise InputError(f"Repeated doses need a positive time in every, not {every!r}.")
        if repeat == 1 and every is not None:
            raise InputError("every is given, but the doses are not repeated. Give repeat too.")
        later = np.repeat(np.arange(repeat), len(given["t"])) * (0 if every is None else every)
        given = {name: xp.tile(values, repeat) for name, values in given.items()}
        self.t, self.amount, self.duration = on_device(
            (given["t"] + later, given["amount"], given["duration"])
        )
        self.state, self._ahead = on_device((given["state"].astype(int), np.zeros(len(self), int)))

    def __len__(self) -> int:
        return self.t.shape[-1]

    def __add__(self, other: "Doses") -> "Doses":
        if not isinstance(other, Doses):
            return NotImplemented
        xp = array_module((self, other))
        joined = {k: xp.concatenate([x, vars(other)[k]]) for k, x in vars(self).items()}
        return replaced(self, **on_device(joined))

    def _padded(self, count: int) -> "Doses":
        """With empty doses at the time of the last. It may be a stack of regimens."""
        xp = array_module(self)
        widths = [(0, 0)] * (self.t.ndim - 1) + [(0, count - len(self))]
        modes = {"t": "edge"}
        more = {k: xp.pad(x, widths, modes.get(k, "constant")) for k, x in vars(self).items()}
        return replaced(self, **more)


def regimen(doses: Any) -> Doses | None:
    """None, one `Doses` or a list of them, as one."""
    parts = list(doses) if isinstance(doses, list | tuple) else [] if doses is None else [doses]
    if not all(isinstance(part, Doses) for part in parts):
        raise InputError(f"doses must be jid.Doses(t, amount), not {str(doses)[:60]}.")
    return sum(parts[1:], parts[0]) if parts else None


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    arrays = {name: real_array(name, frames.plain(value)) for name, value in given.items()}
    shapes = {array.shape for array in arrays.values()} - {(), (1,)}
    if len(shapes) > 1 or any(len(shape) > 1 or shape == (0,) for shape in shapes):
        found = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"Doses takes numbers, or vectors of one length above 0, not {found}.")
    for name, array in arrays.items():
        if is_traced(array):
            continue
        if not np.isfinite(array).all():
            raise InputError(f"A dose's {name} must be finite, but one is NaN or infinite.")
        if name in ("state", "duration") and (array < 0).any():
            raise InputError(f"A dose's {name} cannot be negative, as {array.min():g} is.")
        if name == "state" and (array % 1).any():
            raise InputError("A dose's state is the state's number, from 0.")
    xp, shape = array_module(arrays), next(iter(shapes), (1,))
    return {name: xp.broadcast_to(array, shape) for name, array in arrays.items()}
