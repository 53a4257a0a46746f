"""A stepwise walk among ARIMA orders, after Hyndman & Khandakar (2008)."""

from collections.abc import Callable, Sequence

import numpy as np

# The walk begins with the candidates nearest to these. Each has any drift, but for the last.
_FIRST: tuple[dict[str, int], ...] = (
    {"p": 2, "q": 2, "P": 1, "Q": 1, "drift": 1},
    {"p": 1, "P": 1, "drift": 1},
    {"q": 1, "Q": 1, "drift": 1},
    {"drift": 1},
    {},
)

# A step changes one order by one place, or both of a pair.
_PAIRS = {"p", "q"}, {"P", "Q"}

Score = tuple[bool, float]  # whether the fit failed, and its criterion


def walk(candidates: Sequence[dict[str, int]], score: Callable[[int], Score]) -> None:
    """Call `score` once for each place visited, until the best has no better neighbour."""
    names = list(candidates[0])
    orders = np.array([list(candidate.values()) for candidate in candidates], int)
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in orders.T])

    def nearest(wanted: dict[str, int]) -> int:
        return int(np.argmin(np.abs(orders - [wanted.get(name, 0) for name in names]).sum(axis=1)))

    def neighbours(place: int) -> list[int]:
        """From the smallest model, which is the quickest to fit."""
        moves, found = np.abs(ranks - ranks[place]), []
        for other in np.flatnonzero(moves.max(axis=1) == 1).tolist():
            changed = {name for name, move in zip(names, moves[other], strict=True) if move}
            if len(changed) == 1 or changed in _PAIRS:
                found.append(other)
        return sorted(found, key=lambda other: orders[other].sum())

    scores = {place: score(place) for place in dict.fromkeys(map(nearest, _FIRST))}
    while True:
        best = min(scores, key=scores.__getitem__)
        untried = [place for place in neighbours(best) if place not in scores]
        if not untried:
            return
        scores[untried[0]] = score(untried[0])
