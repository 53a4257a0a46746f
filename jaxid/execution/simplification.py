"""Fewer steps for the same function, which is the least that a compiler would do."""

from functools import cache
from typing import Any

import numpy as np
from jax import lax

from jaxid.execution.operations import Listing, Operation, Value, opened, traced
from jaxid.execution.rules import rule_for

# A constant with more entries is made when it is needed, and not kept.
LARGEST_CONSTANT = 4096


def simplified(listing: Listing) -> Listing:
    """With constants worked out, nothing done twice, and no detours through other shapes."""
    makers: dict[Value, Operation] = {}
    equals: dict[Value, Value] = {}
    done: dict[Any, tuple[Value, ...]] = {}
    operations = []
    for operation in listing.operations:
        inputs = tuple(equals.get(value, value) for value in operation.inputs)
        operation = _direct(operation._replace(inputs=inputs), makers)
        if rule_for(operation) is not None:
            if _work_out(operation):
                continue
            same = _passed_on(operation) or done.setdefault(_key(operation), operation.outputs)
            if same is not operation.outputs:
                equals.update(zip(operation.outputs, same, strict=True))
                continue
        makers.update(dict.fromkeys(operation.outputs, operation))
        operations.append(operation)
    outputs = [equals.get(value, value) for value in listing.outputs]
    return Listing(listing.inputs, operations, outputs).pruned()


def _direct(operation: Operation, makers: dict[Value, Operation]) -> Operation:
    """A choice needs no flag spread over an array, and a change of shape no earlier one."""
    maker = makers.get(operation.inputs[0]) if operation.inputs else None
    if maker is None:
        return operation
    spread = maker.name == "broadcast_in_dim" and not maker.inputs[0].shape
    if operation.name == "select_n" and spread:
        return operation._replace(inputs=(maker.inputs[0], *operation.inputs[1:]))
    if _reshapes(operation) and _reshapes(maker):
        given, result = maker.inputs[0], operation.outputs[0]
        return Operation(_reshape(result.shape, result.dtype), (given,), (result,))
    return operation


@cache
def _reshape(shape: tuple[int, ...], dtype: Any) -> Any:
    """An equation that gives any array of the right size this shape."""
    like = Value((1, *shape), dtype)
    return opened(traced(lambda x: lax.reshape(x, shape), [like])).eqns[0]


def _reshapes(operation: Operation) -> bool:
    """Whether it keeps the entries and their order."""
    if operation.name == "reshape":
        return operation.params["dimensions"] is None
    kinds = "squeeze", "broadcast_in_dim", "reduce_sum"
    return operation.name in kinds and operation.inputs[0].size == operation.outputs[0].size


def _passed_on(operation: Operation) -> tuple[Value, ...] | None:
    """The input that is also the result, if there is one."""
    first = operation.inputs[0] if operation.inputs else None
    if first is not None and _reshapes(operation) and first.shape == operation.outputs[0].shape:
        return (first,)
    if first is not None and operation.name == "select_n" and first.known is not None:
        which = np.unique(first.known)
        return (operation.inputs[1 + int(which[0])],) if len(which) == 1 else None
    return None


def _key(operation: Operation) -> Any:
    inputs = (x if x.known is None or x.shape else repr(x.known) for x in operation.inputs)
    return operation.name, repr(operation.params), *inputs


def _work_out(operation: Operation) -> bool:
    known = [value.known for value in operation.inputs]
    if any(x is None for x in known) or any(x.size > LARGEST_CONSTANT for x in operation.outputs):
        return False
    with np.errstate(all="ignore"):
        found = rule_for(operation)(*known)  # type: ignore[misc]
    found = found if operation.equation.primitive.multiple_results else [found]
    for value, result in zip(operation.outputs, found, strict=True):
        value.known = result
    return True
