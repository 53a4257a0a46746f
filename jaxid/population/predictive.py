"""The numbers of a visual predictive check."""

from typing import NamedTuple

import numpy as np

from jaxid.base.errors import InputError

PERCENTILES = 10, 50, 90

_MOST_BINS, _BIN_SIZE = 10, 20

# Predictions at one time count as differing among subjects beyond this share.
_ALIKE = 0.01


class Bands(NamedTuple):
    """Percentiles by bin, each `(3, bins)`: the data's, and the 95% range of simulated ones."""

    centres: np.ndarray
    measured: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    points: tuple[np.ndarray, np.ndarray]  # the data, as they were counted
    corrected: bool


def predictive_bands(
    at: np.ndarray,
    y: np.ndarray,
    censored: np.ndarray,
    simulated: np.ndarray,
    predicted: np.ndarray,
    bins: int | None,
    corrected: bool | None,
) -> Bands:
    """Of one output. `simulated` is `(studies, rows)`, and the other arrays are `(rows,)`.

    The data and the simulations alike are cut off at the widest of any censored values' limits.
    """
    kept = ~np.isnan(y)
    at, y, censored, predicted = at[kept], y[kept], censored[kept], predicted[kept]
    limits = np.max(y[censored > 0], initial=-np.inf), np.min(y[censored < 0], initial=np.inf)
    values = np.clip(np.vstack([y, simulated[:, kept]]), *limits)
    if corrected and (predicted < 0).any():
        raise InputError("A corrected check needs predictions that are not negative.")
    if corrected is None:
        corrected = not (predicted < 0).any() and _designs_differ(at, predicted)
    place = _bins(at, bins or int(np.clip(len(y) // _BIN_SIZE, min(3, len(y)), _MOST_BINS)))
    members = [place == i for i in range(place.max() + 1)]
    for own in members if corrected else ():
        scalable = own & (predicted > 0)
        values[:, scalable] *= np.median(predicted[own]) / predicted[scalable]
    found = np.stack([np.nanpercentile(values[:, own], PERCENTILES, axis=1) for own in members], -1)
    lower, upper = np.nanpercentile(found[:, 1:], [2.5, 97.5], axis=1)
    centres = np.array([np.median(at[own]) for own in members])
    return Bands(centres, found[:, 0], lower, upper, (at, values[0]), bool(corrected))


def _designs_differ(at: np.ndarray, predicted: np.ndarray) -> bool:
    """They do unless the subjects share their times, and have one prediction at each."""
    times, first, place = np.unique(at, return_index=True, return_inverse=True)
    return 2 * len(times) > len(at) or not np.allclose(
        predicted, predicted[first][place], _ALIKE, 0
    )


def _bins(at: np.ndarray, count: int) -> np.ndarray:
    """Each row's bin. Rows at one time stay together."""
    _, place, counts = np.unique(at, return_inverse=True, return_counts=True)
    middles = (np.cumsum(counts) - counts / 2) / len(at)
    return np.unique((count * middles).astype(int), return_inverse=True)[1][place]
