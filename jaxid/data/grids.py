"""Finer rows than a record's own, on which to draw or integrate a simulation."""

import numpy as np

from jaxid.base.arrays import on_device
from jaxid.base.node import replaced
from jaxid.data.measurements import Data, carried


def subdivided(data: Data, parts: int, interpolate: bool) -> Data:
    """Rows without measurements that split each interval into `parts`, without `sigma`.

    Doses divide intervals too, and a bolus has a row on each side.
    """
    own = np.asarray(data.t)
    if parts < 2 or (len(data) < 2 and data.doses is None):
        return replaced(data, deviation=None, censored=None)
    given, doses = np.zeros(0), data.doses
    if doses is not None:
        starts, durations = np.asarray(doses.t), np.asarray(doses.duration)
        given = np.unique(np.concatenate([starts, starts + durations]))
        given, doses = (
            given[given <= own[-1]],
            replaced(doses, _ahead=on_device(np.ones_like(starts, int))),
        )
    corners = np.union1d(own, given)
    parts = max(parts * len(own) // len(corners), 2)
    position = np.arange((len(corners) - 1) * parts + 1) / parts
    t = np.sort(np.concatenate([np.interp(position, np.arange(len(corners)), corners), given]))
    y = np.full((len(t), len(data.outputs)), np.nan)
    named = {"outputs": data.outputs, "inputs": data.inputs, "units": dict(data.units)}
    finer = Data(y, _inputs_at(data, t, interpolate), t, **named)  # type: ignore[arg-type]
    return replaced(carried(finer, data), doses=doses)


def _inputs_at(data: Data, t: np.ndarray, interpolate: bool) -> np.ndarray:
    own, u = np.asarray(data.t), np.asarray(data.u)
    row = np.searchsorted(own, t, side="right") - 1
    length = np.diff(own, append=np.inf)[row]
    change = ((t - own[row]) / length)[:, None] * np.diff(u, axis=0, append=u[-1:])[row]
    before = np.zeros(u.shape[1]) if data.input_before is None else np.asarray(data.input_before)
    return np.where((row < 0)[:, None], before, u[row] + interpolate * change)
