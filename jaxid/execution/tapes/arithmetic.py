"""JAX's primitives as instructions. Each gives its result in fresh cells."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxid.execution.operations import Operation
from jaxid.execution.tapes.recorder import Cells, Recorder
from jaxid.execution.tapes.routines import CODES

_COMBINATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}

# A product with more terms is left to the host's BLAS.
_MOST_TERMS = 2**13


def computed(tape: Recorder, operation: Operation, given: list[Cells]) -> Cells | None:
    """None if the machine has no instructions for it."""
    name, kind = operation.name, _kind(operation)
    name = "add" if name == "add_any" else name
    result: Cells | None
    if kind + name in CODES and len({_kind(operation, i) for i in range(len(given))}) == 1:
        result = tape.apply(kind + name, *given)
    elif name.removeprefix("reduce_") in _COMBINATIONS:
        routine = kind + _COMBINATIONS[name.removeprefix("reduce_")]
        result = _reduced(tape, routine, given[0], operation.params["axes"])
    elif name in _MAKERS:
        result = _MAKERS[name](tape, operation, *given)
    else:
        return None
    may_overflow = kind == "i" and name not in ("select_n", "max", "min", "rem")
    if result is not None and may_overflow and operation.outputs[0].dtype == np.int32:
        tape.write("wrap", result, result)
    return result


def _kind(operation: Operation, place: int = 0) -> str:
    return "f" if operation.inputs and operation.inputs[place].dtype.kind == "f" else "i"


def _reduced(tape: Recorder, routine: str, x: Cells, axes: Sequence[int]) -> Cells | None:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    result = tape.fresh(tuple(x.shape[axis] for axis in kept))
    if not x.size:
        return tape.write("copy", result, tape.constant(0)) if routine.endswith("add") else None
    terms = x.transpose(*axes, *kept).reshape(-1, *result.shape)
    if len(terms) == 1:
        return tape.write("copy", result, terms)
    totals = result[None].repeat(len(terms) - 1, 0)
    tape.write(routine, totals, np.concatenate([terms[:1], totals[1:]]), terms[1:])
    return result


def _product(tape: Recorder, operation: Operation, a: Cells, b: Cells) -> Cells | None:
    summed, stacked = operation.params["dimension_numbers"]
    shape, length = operation.outputs[0].shape, math.prod(a.shape[axis] for axis in summed[0])
    real = _kind(operation, 0) == _kind(operation, 1) == "f"
    if not (real and 0 < length * math.prod(shape) <= _MOST_TERMS):
        return None

    def arranged(x: Cells, side: int) -> Cells:
        """By term, stack and entry."""
        own = [axis for axis in range(x.ndim) if axis not in (*summed[side], *stacked[side])]
        entries = math.prod(x.shape[axis] for axis in own)
        return x.transpose(*summed[side], *stacked[side], *own).reshape(length, -1, entries)

    a, b, result = arranged(a, 0)[..., None], arranged(b, 1)[:, :, None], tape.fresh(shape)
    totals = result.reshape(np.broadcast(a[:1], b[:1]).shape).repeat(length, 0)
    so_far = totals.copy()
    so_far[0] = tape.constant(0.0)
    tape.write("accumulate", totals, a, b, so_far)
    return result


def _converted(tape: Recorder, operation: Operation, x: Cells) -> Cells:
    kind, dtype = _kind(operation), operation.outputs[0].dtype
    if dtype.kind == "b":
        return tape.apply(kind + "ne", x, tape.constant(0))
    if (kind == "f") == (dtype.kind == "f"):
        return tape.apply("copy", x)
    return tape.apply("to_double" if kind == "i" else f"to_{dtype.name}", x)


def _chosen(tape: Recorder, operation: Operation, which: Cells, *cases: Cells) -> Cells | None:
    of_two = operation.inputs[0].dtype == bool and len(cases) == 2
    return tape.apply("choose", which, *cases) if of_two else None


def _power(tape: Recorder, operation: Operation, x: Cells) -> Cells | None:
    exponent, kind = operation.params.get("y", 2), _kind(operation)
    if not 0 < abs(exponent) <= 4:
        return None
    power = tape.apply("copy", x) if exponent == 1 else x
    for _ in range(abs(exponent) - 1):
        power = tape.apply(kind + "mul", power, x)
    return power if exponent > 0 else tape.apply("fdiv", tape.constant(1.0), power)


def _clamped(tape: Recorder, operation: Operation, lower: Cells, x: Cells, upper: Cells) -> Cells:
    kind = _kind(operation)
    return tape.apply(kind + "min", tape.apply(kind + "max", x, lower), upper)


def _inverted(tape: Recorder, operation: Operation, x: Cells) -> Cells:
    return tape.apply("ixor", x, tape.constant(1 if operation.inputs[0].dtype == bool else -1))


_MAKERS: dict[str, Callable[..., Any]] = {
    "clamp": _clamped,
    "convert_element_type": _converted,
    "dot_general": _product,
    "integer_pow": _power,
    "neg": lambda tape, _, x: tape.apply("isub", tape.constant(0), x),
    "not": _inverted,
    "select_n": _chosen,
    "square": _power,
}
