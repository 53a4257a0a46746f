"""XLA's slices, gathers and scatters in NumPy. An index out of range is held or dropped."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


def _window(shape: Sequence[int], starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = (
        min(max(int(i), 0), n - size) for i, n, size in zip(starts, shape, sizes, strict=True)
    )
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def dynamic_slice(sizes: Sequence[int], x: np.ndarray, *starts: Any) -> np.ndarray:
    return x[_window(x.shape, starts, sizes)]


def dynamic_update_slice(x: np.ndarray, update: np.ndarray, *starts: Any) -> np.ndarray:
    x = np.array(x)
    x[_window(x.shape, starts, update.shape)] = update
    return x


@dataclass(frozen=True, slots=True)
class Padding:
    """Where an array stands in a wider one, and what is kept of that."""

    wide: tuple[int, ...]
    inside: tuple[slice, ...]
    kept: tuple[slice, ...]

    @staticmethod
    def of(shape: Sequence[int], config: Sequence[tuple[int, int, int]]) -> "Padding":
        """Each axis gains entries before, after and between. The first two may be negative."""
        wide, inside, kept = [], [], []
        for length, (before, after, between) in zip(shape, config, strict=True):
            first, span = max(int(before), 0), length + max(length - 1, 0) * between
            wide.append(int(first + span + max(after, 0)))
            inside.append(slice(first, first + span, between + 1))
            kept.append(slice(max(-before, 0), wide[-1] + min(after, 0)))
        return Padding(tuple(wide), tuple(inside), tuple(kept))

    def __call__(self, x: np.ndarray, value: Any) -> np.ndarray:
        padded = np.empty(self.wide, x.dtype)
        padded.fill(value)
        padded[self.inside] = x
        return padded[self.kept]


class Windows(NamedTuple):
    """The windows that a gather reads or a scatter writes, laid out as its result or updates."""

    shape: tuple[int, ...]  # of that layout
    start_shape: tuple[int, ...]  # of a column of the indices, in that layout
    offsets: list[Any]  # for each axis of the operand, from a window's start
    indexed: tuple[int, ...]  # the axis of the operand for each column of the indices
    latest: tuple[int, ...]  # the last start that keeps the window inside, for each column
    clipped: bool  # a window that is outside moves inside, and is not dropped

    @staticmethod
    def of(
        operand: tuple[int, ...], shape: tuple[int, ...], numbers: Sequence[Any], clipped: bool
    ) -> "Windows":
        """`numbers` are the dimension numbers, which gathers and scatters order alike."""
        window_axes, collapsed, indexed, operand_batches, index_batches = numbers
        batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
        spanned = [a for a in range(len(operand)) if a not in (*collapsed, *operand_batches)]
        along = dict(zip(spanned, window_axes, strict=True))
        sizes = {axis: shape[place] for axis, place in along.items()}
        along |= {a: batch_axes[i] for a, i in zip(operand_batches, index_batches, strict=True)}
        grid = np.indices(shape, sparse=True)
        return Windows(
            shape,
            tuple(1 if axis in window_axes else size for axis, size in enumerate(shape)),
            [grid[along[axis]] if axis in along else 0 for axis in range(len(operand))],
            tuple(indexed),
            tuple(operand[axis] - sizes.get(axis, 1) for axis in indexed),
            clipped,
        )

    def places(self, indices: np.ndarray) -> tuple[tuple[Any, ...], Any]:
        """An index into the operand, and which of its entries count."""
        places, inside = list(self.offsets), np.True_
        for column, (axis, latest) in enumerate(zip(self.indexed, self.latest, strict=True)):
            start = indices[..., column].reshape(self.start_shape).astype(np.intp)
            held = np.minimum(np.maximum(start, 0), latest)
            places[axis] = places[axis] + held
            if not self.clipped:
                inside = inside & (held == start)
        return tuple(places), inside


def gather(windows: Windows, fill: Any, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    places, inside = windows.places(indices)
    found = x[places]
    if found.shape != windows.shape:
        found = np.broadcast_to(found, windows.shape)
    return found if inside.all() else np.where(inside, found, fill)


def scatter(
    windows: Windows, combine: Callable[..., None], x: np.ndarray, indices: np.ndarray, new: Any
) -> np.ndarray:
    """`combine(x, places, new)` changes x."""
    (places, inside), x = windows.places(indices), np.array(x)
    kept = np.broadcast_to(inside, windows.shape)
    combine(x, tuple(np.broadcast_to(p, windows.shape)[kept] for p in places), new[kept])
    return x


def set_row(x: np.ndarray, index: np.ndarray, row: Any) -> np.ndarray:
    """The commonest scatter, at a tenth of the cost."""
    x = x.copy()
    if 0 <= index[0] < len(x):
        x[index[0]] = row
    return x


def add_at(x: np.ndarray, places: tuple[np.ndarray, ...], new: np.ndarray) -> None:
    np.add.at(x, places, new)
