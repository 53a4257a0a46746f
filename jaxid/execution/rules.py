"""JAX's primitives in NumPy. Whatever has no rule here is compiled.

A rule is a function of the operation's inputs that can be pickled, and never changes an input.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxid.execution import factorisations, indexing
from jaxid.execution.operations import Operation

Rule = Callable[..., Any]

# A larger broadcast is a view, which takes longer to make and no memory.
_COPIED = 2048


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _logistic(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


def _clamp(lower: Any, x: Any, upper: Any) -> Any:
    return np.minimum(np.maximum(x, lower), upper)


def _complex(real: Any, imaginary: Any) -> Any:
    z = np.array(real + 0j * np.zeros_like(imaginary))
    z.imag = imaginary
    return z


def _truncated_quotient(a: Any, b: Any) -> Any:
    return (a - np.fmod(a, b)) // b


# Python's operators are ten times as fast as ufuncs on single numbers.
_OPERATORS = "abs add sub mul neg eq ne lt le gt ge xor"
_UFUNCS = "ceil floor sign sqrt cbrt square exp exp2 expm1 log log2 log1p sin cos tan tanh"
_ELEMENTWISE: dict[str, Rule] = {
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    **{
        name: getattr(np, name)
        for name in (*_UFUNCS.split(), "sinh", "cosh", "real", "imag", "conj")
    },
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2", "sinh")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": np.maximum,
    "min": np.minimum,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "shift_right_arithmetic": np.right_shift,
    "rsqrt": _rsqrt,
    "logistic": _logistic,
    "clamp": _clamp,
    "complex": _complex,
}
_REDUCTIONS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_REDUCTIONS |= {"and": np.bitwise_and, "or": np.bitwise_or}


def rule_for(operation: Operation) -> Rule | None:
    """The NumPy function that does what this operation does, if there is one."""
    values, name = (*operation.inputs, *operation.outputs), operation.name
    if not all(value.is_plain for value in values) or operation.params.get("out_dtype"):
        return None
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    for prefix, maker in (("reduce_", _reduction), ("cum", _accumulation)):
        if name.removeprefix(prefix) in _REDUCTIONS:
            return maker(operation, name.removeprefix(prefix))
    try:
        return _MAKERS[name](operation, **operation.params)
    except (KeyError, TypeError):  # another version of JAX may have other parameters
        return None


def _reduction(operation: Operation, kind: str) -> Rule | None:
    if kind in ("max", "min") and not operation.inputs[0].size:
        return None
    if operation.inputs[0].size == operation.outputs[0].size:
        return _reshaping(operation)
    axes, dtype = tuple(operation.params["axes"]), operation.outputs[0].dtype
    return partial(_REDUCTIONS[kind].reduce, axis=axes, dtype=dtype)


def _accumulation(operation: Operation, kind: str) -> Rule:
    params = operation.params
    return partial(_accumulate, _REDUCTIONS[kind], params["axis"], params["reverse"])


def _accumulate(function: np.ufunc, axis: int, reverse: bool, x: np.ndarray) -> np.ndarray:
    if reverse:
        return np.flip(function.accumulate(np.flip(x, axis), axis, x.dtype), axis)
    return function.accumulate(x, axis, x.dtype)


def _broadcasting(operation: Operation, broadcast_dimensions: Sequence[int], **_: Any) -> Rule:
    given, result = operation.inputs[0], operation.outputs[0]
    if given.size == result.size:
        return _reshaping(operation)
    sizes = dict(zip(broadcast_dimensions, given.shape, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(result.shape)))
    return partial(_filled if result.size <= _COPIED else _spread, aligned, result.shape)


def _filled(aligned: tuple[int, ...], shape: tuple[int, ...], x: Any) -> np.ndarray:
    filled = np.empty(shape, x.dtype)
    filled[...] = x.reshape(aligned) if x.ndim else x
    return filled


def _spread(aligned: tuple[int, ...], shape: tuple[int, ...], x: Any) -> np.ndarray:
    return np.broadcast_to(x.reshape(aligned), shape)


def _reshaping(operation: Operation, **_: Any) -> Rule:
    given, shape = operation.inputs[0].shape, operation.outputs[0].shape
    return (
        operator.methodcaller("reshape", shape) if shape else operator.itemgetter((0,) * len(given))
    )


def _converting(operation: Operation, **_: Any) -> Rule:
    given, dtype = operation.inputs[0].dtype, operation.outputs[0].dtype
    if given.kind == "f" and dtype.kind in "iu":
        return partial(_saturated, dtype)
    if given.kind == "c" and dtype.kind != "c":
        return partial(_real_part, dtype)
    return operator.methodcaller("astype", dtype)


def _saturated(dtype: np.dtype, x: Any) -> Any:
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    whole = np.where((x > least) & (x < most), x, 0).astype(dtype)
    return np.where(x >= most, dtype.type(most), np.where(x <= least, dtype.type(least), whole))


def _real_part(dtype: np.dtype, x: Any) -> Any:
    return x.real.astype(dtype)


def _selecting(operation: Operation) -> Rule:
    of_two = operation.inputs[0].dtype == bool and len(operation.inputs) == 3
    if not operation.inputs[0].shape:
        return either if of_two else _pick
    return where if of_two else _choose


def either(which: np.bool_, no: Any, yes: Any) -> Any:
    return yes if which else no


def _pick(which: Any, *cases: Any) -> Any:
    return cases[int(which)]


def where(which: np.ndarray, no: np.ndarray, yes: np.ndarray) -> np.ndarray:
    return np.where(which, yes, no)


def _choose(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(which, cases, mode="clip")


def _power(x: Any, exponent: Any) -> Any:
    return np.power(x, exponent.astype(x.dtype))


def _integer_power(exponent: int, x: Any) -> Any:
    return x * x if exponent == 2 else x**exponent


def _iota(shape: tuple[int, ...], dtype: np.dtype, axis: int) -> np.ndarray:
    return np.broadcast_to(np.indices(shape, dtype, sparse=True)[axis], shape)


def _joined(join: Rule, axis: int, *parts: Any) -> np.ndarray:
    return join(parts, axis)


def _unstacked(axis: int, x: np.ndarray) -> list[Any]:
    return list(np.moveaxis(x, axis, 0) if axis else x)


def _splitting(operation: Operation, sizes: Sequence[int], axis: int) -> Rule:
    ends, whole = np.cumsum(sizes).tolist(), (slice(None),) * axis
    parts = [(*whole, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)]
    return partial(_parts, parts)


def _parts(parts: list[tuple[slice, ...]], x: np.ndarray) -> list[np.ndarray]:
    return [x[part] for part in parts]


def _slicing(operation: Operation, start_indices: Any, limit_indices: Any, strides: Any) -> Rule:
    steps = strides or [None] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _extreme(find: Rule, axis: int, dtype: np.dtype, x: np.ndarray) -> Any:
    return find(x, axis).astype(dtype)


def _multiplying(operation: Operation, dimension_numbers: Any, **_: Any) -> Rule | None:
    """Any contraction is a stack of matrix products."""
    if np.result_type(*(value.dtype for value in operation.inputs)) != operation.outputs[0].dtype:
        return None
    if all(len(value.shape) == 1 for value in operation.inputs) and not operation.outputs[0].shape:
        return np.dot
    arrangements = []
    for side, (value, summed, stacked) in enumerate(
        zip(operation.inputs, *dimension_numbers, strict=True)
    ):
        own = [axis for axis in range(len(value.shape)) if axis not in (*summed, *stacked)]
        groups = (stacked, summed, own) if side else (stacked, own, summed)
        shape = tuple(math.prod(value.shape[axis] for axis in group) for group in groups)
        arrangements.append(([int(axis) for group in groups for axis in group], shape))
    return partial(_product, arrangements[0], arrangements[1], operation.outputs[0].shape)


def _product(left: Any, right: Any, shape: tuple[int, ...], a: Any, b: Any) -> Any:
    a, b = a.transpose(left[0]).reshape(left[1]), b.transpose(right[0]).reshape(right[1])
    return (a @ b).reshape(shape)[()]


def _gathering(
    operation: Operation, dimension_numbers: Any, mode: Any, fill_value: Any, **_: Any
) -> Rule | None:
    operand, result = operation.inputs[0], operation.outputs[0]
    clipped = mode.name != "FILL_OR_DROP"
    windows = indexing.Windows.of(operand.shape, result.shape, dimension_numbers, clipped)
    fill = None if clipped else np.array(fill_value, result.dtype)
    return partial(indexing.gather, windows, fill) if operand.size else None


def _scattering(
    combine: Rule, operation: Operation, dimension_numbers: Any, mode: Any, **_: Any
) -> Rule | None:
    operand, indices, updates = operation.inputs
    clipped = mode.name == "CLIP"
    windows = indexing.Windows.of(operand.shape, updates.shape, dimension_numbers, clipped)
    replaces = operation.params["update_jaxpr"] is None
    one_row = (indices.shape, updates.shape) == ((1,), operand.shape[1:])
    if replaces and one_row and not clipped and tuple(dimension_numbers)[1:3] == ((0,), (0,)):
        return indexing.set_row
    known = operand.shape and (replaces or combine is indexing.add_at)
    return partial(indexing.scatter, windows, combine) if known else None


def _transforming(operation: Operation, fft_type: Any, fft_lengths: Sequence[int]) -> Rule:
    transform = getattr(np.fft, fft_type.name.lower() + "n")
    return partial(transform, s=fft_lengths, axes=tuple(range(-len(fft_lengths), 0)))


def _for_one_matrix(rule: Rule, operation: Operation) -> Rule | None:
    simple = (len(x.shape) == 2 and x.size and x.dtype.char in "fd" for x in operation.inputs)
    return rule if all(simple) else None


def _solving(
    operation: Operation,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Rule | None:
    flags = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return _for_one_matrix(partial(factorisations.triangular_solve, flags), operation)


def _eigenvectors(operation: Operation, lower: bool, subset_by_index: Any, **_: Any) -> Rule | None:
    rule = partial(factorisations.eigh, lower)
    return None if subset_by_index else _for_one_matrix(rule, operation)


def _singular_vectors(operation: Operation, full_matrices: bool, **_: Any) -> Rule | None:
    whole = operation.params["compute_uv"] and not operation.params["subset_by_index"]
    return _for_one_matrix(partial(factorisations.svd, full_matrices), operation) if whole else None


def _reversing(operation: Operation, dimensions: Sequence[int]) -> Rule:
    axes = range(len(operation.inputs[0].shape))
    return operator.itemgetter(tuple(slice(None, None, -1 if a in dimensions else 1) for a in axes))


def _reinterpreting(operation: Operation, new_dtype: np.dtype) -> Rule | None:
    same = operation.inputs[0].shape == operation.outputs[0].shape
    return operator.methodcaller("view", new_dtype) if same else None


_MAKERS: dict[str, Callable[..., Rule | None]] = {
    "argmax": lambda _, axes, index_dtype: partial(_extreme, np.argmax, axes[0], index_dtype),
    "argmin": lambda _, axes, index_dtype: partial(_extreme, np.argmin, axes[0], index_dtype),
    "bitcast_convert_type": _reinterpreting,
    "broadcast_in_dim": _broadcasting,
    "cholesky": partial(_for_one_matrix, factorisations.cholesky),
    "concatenate": lambda _, dimension: partial(_joined, np.concatenate, dimension),
    "convert_element_type": _converting,
    "div": lambda op: _truncated_quotient if op.outputs[0].dtype.kind in "iu" else operator.truediv,
    "dot_general": _multiplying,
    "dynamic_slice": lambda _, slice_sizes: partial(indexing.dynamic_slice, slice_sizes),
    "dynamic_update_slice": lambda _: indexing.dynamic_update_slice,
    "eigh": _eigenvectors,
    "empty2": lambda op, **_: partial(np.zeros, op.outputs[0].shape, op.outputs[0].dtype),
    "fft": _transforming,
    "gather": _gathering,
    "integer_pow": lambda _, y: partial(_integer_power, y),
    "iota": lambda _, shape, dtype, dimension, **__: partial(_iota, shape, dtype, dimension),
    "lu": partial(_for_one_matrix, factorisations.lu),
    "pad": lambda op, padding_config: indexing.Padding.of(op.inputs[0].shape, padding_config),
    "pow": lambda _: _power,
    "reshape": lambda op, dimensions, **_: _reshaping(op) if dimensions is None else None,
    "rev": _reversing,
    "round": lambda _, rounding_method: np.rint if "EVEN" in rounding_method.name else None,
    "scatter": partial(_scattering, operator.setitem),
    "scatter-add": partial(_scattering, indexing.add_at),
    "select_n": _selecting,
    "slice": _slicing,
    "split": _splitting,
    "squeeze": _reshaping,
    "stack": lambda _, axis: partial(_joined, np.stack, axis),
    "svd": _singular_vectors,
    "tile": lambda _, reps: partial(np.tile, reps=reps),
    "transpose": lambda _, permutation: operator.methodcaller("transpose", permutation),
    "triangular_solve": _solving,
    "unstack": lambda _, axis: partial(_unstacked, axis),
}
