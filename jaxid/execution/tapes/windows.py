"""Instructions for entries whose place is known only in a run. The array has its cells in a row."""

import math
from collections.abc import Sequence

import numpy as np

from jaxid.execution.indexing import Windows
from jaxid.execution.operations import Operation
from jaxid.execution.tapes.recorder import Cells, Recorder


def _shift(tape: Recorder, x: Cells, starts: dict[int, tuple[Cells, int]]) -> Cells:
    """From x's first cell to a window's. By axis, each start is held between 0 and its latest."""
    total = None
    for axis, (start, latest) in starts.items():
        if latest:
            stride = tape.constant(math.prod(x.shape[axis + 1 :]))
            term = tape.apply("offset", start, tape.constant(latest), stride)
            total = term if total is None else tape.apply("iadd", total, term)
    return tape.constant(0) if total is None else total


def _window(
    tape: Recorder, x: Cells, starts: Sequence[Cells], sizes: Sequence[int]
) -> tuple[Cells, Cells]:
    """The window at the origin, and its shift."""
    held = {axis: (start, x.shape[axis] - sizes[axis]) for axis, start in enumerate(starts)}
    return np.asarray(x[tuple(map(slice, sizes))]), _shift(tape, x, held)


def read(tape: Recorder, x: Cells, starts: Sequence[Cells], sizes: Sequence[int]) -> Cells:
    return tape.apply("read", *_window(tape, x, starts, sizes))


def write(tape: Recorder, x: Cells, starts: Sequence[Cells], new: Cells) -> Cells:
    """Changes x."""
    window, shift = _window(tape, x, starts, new.shape)
    tape.write("write", window, new, shift)
    return x


def _windows(
    tape: Recorder, operation: Operation, x: Cells, indices: Cells, shape: tuple[int, ...]
) -> tuple[Cells, Cells, Cells | None]:
    """The windows at the origin, their shifts, and which of them are dropped for being outside."""
    mode = operation.params["mode"].name
    clipped = mode != "FILL_OR_DROP" if operation.name == "gather" else mode == "CLIP"
    windows = Windows.of(x.shape, shape, operation.params["dimension_numbers"], clipped)
    starts, outside = {}, None
    for column, (axis, latest) in enumerate(zip(windows.indexed, windows.latest, strict=True)):
        start = indices[..., column].reshape(windows.start_shape)
        starts[axis] = start, latest
        if not clipped:
            beyond = tape.apply("outside", start, tape.constant(latest))
            outside = beyond if outside is None else tape.apply("ior", outside, beyond)
    origins = np.asarray(np.zeros(shape, x.dtype) + x[tuple(windows.offsets)])
    return origins, _shift(tape, x, starts), outside


def gather(tape: Recorder, operation: Operation, x: Cells, indices: Cells) -> Cells:
    (result,) = operation.outputs
    origins, shifts, outside = _windows(tape, operation, x, indices, result.shape)
    found = tape.apply("read", origins, shifts)
    if outside is None:
        return found
    fill = tape.constant(np.array(operation.params["fill_value"], result.dtype))
    return tape.apply("choose", outside, found, fill)


def scatter(tape: Recorder, operation: Operation, x: Cells, indices: Cells, new: Cells) -> Cells:
    """Changes x. What is dropped goes to a cell that nothing reads."""
    origins, shifts, outside = _windows(tape, operation, x, indices, new.shape)
    if outside is not None:
        shifts = tape.apply("choose", outside, shifts, tape.constant(tape.fresh(()) - origins))
    tape.write("write" if operation.name == "scatter" else "add_to", origins, new, shifts)
    return x
