"""What a regimen comes to under a fitted model: the curve's area, peak and half-life."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_choice
from jaxid.data.grids import subdivided
from jaxid.data.measurements import Data
from jaxid.data.records import Records
from jaxid.estimate.derived import Derived
from jaxid.estimate.result import Fit

_POINTS = 2000  # of the curve. The area's error falls with their square.


def exposure(fit: Fit, data: Data, output: str | None = None) -> Derived:
    """AUC, Cmax and half-life of the noise-free curve for one record's doses, with their errors.

    "AUC" runs from the first dose or row to the last row. "half-life" is from the curve's slope
    there, so let the record end in the terminal phase, and "AUC to infinity" goes on at that rate.
    Those two are NaN if the curve is not falling.

    Args:
        fit: Of a model in continuous time.
        data: The regimen and its last time. The measurements are not used.
        output: Which one; by default the first.
    """
    fit.require_single("exposure")
    if not isinstance(data, Data) or is_traced(data):
        raise InputError("exposure takes one record, outside jit.")
    if not fit.model.dynamic or fit.model.discrete:
        raise InputError("exposure needs a model in continuous time.")
    data = fit._matched(data)
    require_choice("output", output or data.outputs[0], data.outputs)
    model = getattr(fit.model, "individual", fit.model)
    hold = getattr(getattr(model, "form", model), "hold", "zero")
    grid = subdivided(data, max(_POINTS // len(data), 2), hold != "zero")
    t = np.asarray(grid.t)
    if t[-1] == t[0]:
        raise InputError("exposure needs a row after the first dose.")
    last = np.searchsorted(t, t[-1])  # before any dose at the very end
    channel = data.outputs.index(output or data.outputs[0])
    return fit.derived(partial(_figures, fit, fit.model.records(grid), t[: last + 1], channel))


def _figures(
    fit: Fit, grid: Records, t: np.ndarray, channel: int, params: PyTree
) -> dict[str, Array]:
    mean, var = (x[0, : len(t), channel] for x in _moments(fit, params, grid))
    curve = mean
    if fit.model._is_log_normal(grid):  # its median
        curve = mean / jnp.sqrt(1 + var / jnp.where(mean > 0, mean, 1) ** 2)
    area = jnp.trapezoid(curve, t)
    earlier = np.searchsorted(t, t[-1]) - 1
    rate = jnp.log(curve[earlier] / curve[-1]) / (t[-1] - t[earlier])
    rate = rate * jnp.where(rate > 0, 1, jnp.nan)
    return {
        "AUC": area,
        "AUC to infinity": area + curve[-1] / rate,
        "Cmax": jnp.max(curve),
        "half-life": np.log(2) / rate,
    }


def _moments(fit: Fit, params: PyTree, grid: Records) -> tuple[Array, Array]:
    (found,) = fit.model._expected(params, grid, True)
    return found.mean, found.var
