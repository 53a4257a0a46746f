"""Where the breaths of a flow signal begin."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError

_PEAK = 95  # the percentile of the flow in one direction that stands for its peak, despite coughs
_UNDER_WAY = 0.25  # of the peak: more than noise or the heartbeat moves
_AT_REST = 0.05  # of the peak: more than a flow meter's usual offset


def breath_starts(breaths: Any, flow: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " breaths"]:
    """The first row of each breath, from 0. `breaths` is True, or a label for each row."""
    if is_traced(flow if breaths is True else breaths):
        raise InputError(
            "Inside jit or vmap the number of breaths must be known. Give breaths a NumPy array "
            "with a label for each row."
        )
    if breaths is True:
        return _onsets(np.asarray(flow))
    labels = np.asarray(breaths)
    if labels.shape not in (flow.shape, (*flow.shape, 1)):
        raise InputError(
            f"breaths must be True, False or a label for each of the {len(flow)} rows, but has "
            f"shape {labels.shape}."
        )
    labels = labels.reshape(-1)
    if (labels != labels).any():
        raise InputError(f"breaths has no label at row {np.argmax(labels != labels)} (from 0).")
    return np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))


def _onsets(flow: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " breaths"]:
    """Row 0, and the last row at rest before each inspiration that follows an expiration."""
    if not flow.min() < 0 < flow.max():
        raise InputError("flow never changes its sign, so it has no breaths. Remove its offset.")
    inward, outward = (np.percentile(side[side > 0], _PEAK) for side in (flow, -flow))
    moving = np.flatnonzero((flow > _UNDER_WAY * inward) | (flow < -_UNDER_WAY * outward))
    inspiring = flow[moving] > 0
    rises = moving[1:][inspiring[1:] & ~inspiring[:-1]]
    resting = np.flatnonzero(flow <= _AT_REST * inward)
    return np.union1d([0], resting[np.searchsorted(resting, rises) - 1]).astype(int)
