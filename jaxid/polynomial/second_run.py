"""APR's second run among narrower lags: section III.F of Perrott & Cohen (1996).

Input terms that span a whole impulse response can stand in for AR terms, so a generous first run
finds too few of those. The paper leaves the narrower lags, and what change of shape is too much,
to the eye. The thresholds below are ours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError
from jaxid.estimate.result import Fit
from jaxid.linear.responses import impulse_response

# The narrower lags hold this share of a response's energy. The tail that is left to the AR terms
# is then a fifth of the response's size: enough to be missed without them.
_SPANNED = 0.95

# Lags stay if chance would make their terms as strong less often than this. Keeping too many costs
# little, since the run still drops terms, but a true lag that is cut cannot come back.
_LEVEL = 0.05

# A response that moves by less than this share of its size looks the same in a plot.
_DRAMATIC = 0.1


class Change(NamedTuple):
    """Of each input's impulse response, from the first run to the second."""

    share: Float[np.ndarray, " nu"]  # the norm of the difference over that of the larger response
    dramatic: Bool[np.ndarray, " nu"]


def lasting(fit: Fit) -> int:
    """The steps from lag 0 that cover a fit's lags and six of its time constants."""
    return round(float(np.asarray(impulse_response(fit).t)[-1] / float(fit.dt))) + 1


def narrower_lags(
    first: Fit, maximal: Fit, searched: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """Each input's lags, cut where its response has mostly passed and no later term is needed.

    An idle input keeps all.
    """
    if is_traced(first):
        raise InputError("Inside jit or vmap, give narrow the lags themselves.")
    response = impulse_response(first)
    lags = np.round(np.asarray(response.t) / float(first.dt)).astype(int)
    energies = np.cumsum(np.asarray(response.value)[:, 0] ** 2, axis=0).T
    pairs, stop = [], len(maximal.params["a"])
    for (start, end), energy in zip(searched, energies, strict=True):
        stop += end - start + 1  # this input's terms end here among the estimates
        passed = int(lags[np.argmax(energy >= _SPANNED * energy[-1])]) if energy[-1] > 0 else end
        enough = (
            last
            for last in range(passed, end)
            if not _needed(maximal, slice(stop - (end - last), stop))
        )
        pairs.append((start, next(enough, end)))
    return pairs


def _needed(maximal: Fit, terms: slice) -> bool:
    """Wald's test of these terms together, while all the AR terms may stand in for them."""
    from scipy.special import chdtrc

    values = np.asarray(maximal.estimates)[terms]
    covariance = np.asarray(maximal.uncertainty.covariance)[terms, terms]
    return bool(chdtrc(len(values), values @ np.linalg.lstsq(covariance, values)[0]) < _LEVEL)


def response_change(first: Fit, second: Fit, maximal: Fit) -> Change:
    """A change is dramatic if it is large, and beyond the error of the first `maximal` model."""
    steps = max(lasting(first), lasting(second))
    before, after = (np.asarray(impulse_response(x, steps).value)[:, 0] for x in (first, second))
    after = np.pad(after, ((len(before) - len(after), 0), (0, 0)))  # it may start at a later lag
    moved = np.linalg.norm(after - before, axis=0)
    size = np.maximum(*np.linalg.norm([before, after], axis=1))
    error = np.linalg.norm(np.asarray(impulse_response(maximal, steps).stderr)[:, 0], axis=0)
    share = moved / np.where(size > 0, size, 1)
    # An input that excites too little leaves the maximal model without errors to compare with.
    return Change(share, (share > _DRAMATIC) & ~(np.isfinite(error) & (moved <= error)))
