"""Run a loop of small operations as one compiled CPU kernel, under every JAX transformation.

XLA's CPU runtime dispatches each operation of each step separately, which costs far more than
the arithmetic of a small filter. A hint makes it compile a whole call as one kernel. The hint
has to enclose each derivative as well, and cannot be used around library calls. So the function
becomes a primitive whose derivatives and batches are the same primitive again, and the hint is
decided last, when the platform and the final operations are known.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, mlir
from jaxtyping import Array, PyTree

from jaxid.numerics.lockstep import batch_of
from jaxid.numerics.unstable import register_batching, set_xla_metadata, tracing_flag

# XLA hands larger sums and products to a library.
LARGEST_REDUCTION, _LARGEST_DOT = 4095, 512

# From JAX 0.12 on, XLA finds such loops by itself.
_NEEDS_HINT = jax.__version_info__[:2] < (0, 12) and set_xla_metadata is not None

# Operations that XLA compiles inline. With any other, the function runs without the hint.
_INLINE = frozenset(
    "abs add add_any and broadcast_in_dim ceil checkpoint closed_call concatenate cond "  # noqa: SIM905
    "convert_element_type copy copy_p div dynamic_slice dynamic_update_slice empty empty2 eq exp "
    "exp2 floor ge gt integer_pow iota is_finite jit le log lt max min mul ne neg not or pad pow "
    "reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum remat2 reshape rev "
    "round rsqrt scan select_n sign slice split sqrt square squeeze stack stop_gradient sub "
    "transpose unstack while clamp sin cos tanh logistic log1p expm1 custom_jvp_call "
    "custom_vjp_call nonbatchable unvmap_all unvmap_any unvmap_max select_if_vmap maybe_set "
    "nondifferentiable nondifferentiable_backward nextafter".split()
)

# Within `forward_only(True)` functions are traced as they are, for a caller that takes derivatives
# of high order in forward mode. Each order would repeat a kernel's work for every direction.
forward_only = tracing_flag()

_Flat = Callable[..., list[Array]]
_kernel = core.Primitive("one_kernel")
_kernel.multiple_results = True


def one_kernel(
    function: Callable[..., PyTree],
    loops: bool = True,
    *,
    on_device: Callable[..., PyTree] | None = None,
    pullback: Callable[..., PyTree] | None = None,
) -> Callable[..., PyTree]:
    """Decorate a pure function whose arguments and results are pytrees of arrays.

    The function must not close over traced values. Under `vmap` it is looped on a CPU, so its
    `lax.cond`s still skip work, and vectorised elsewhere. The host runs one without `loops` in
    NumPy, and compiles any other.

    Args:
        function: What a CPU runs.
        loops: Whether it has a loop that is worth compiling.
        on_device: The same for other platforms. Its first argument is the size of the batch.
        pullback: From the arguments and the result's cotangent to the arguments' cotangents, for a
            function that JAX cannot reverse. Higher derivatives then come from `on_device`.
    """

    def call(*args: PyTree) -> PyTree:
        if forward_only.value:
            return function(*args)
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with jax.disable_jit(False):  # or its loops would be unrolled, only to find the shapes
                return call(*args)
        leaves, structure = jax.tree.flatten(args)
        results, result_structure = jax.tree.flatten(jax.eval_shape(function, *args))
        shapes = tuple(jax.core.ShapedArray(r.shape, r.dtype) for r in results)
        flat = _Flattened(function, structure, loops, on_device, pullback)
        return jax.tree.unflatten(result_structure, bound_kernel(flat, shapes, *leaves))

    call.__wrapped__ = function  # type: ignore[attr-defined]
    return call


def one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`one_kernel` for a function without loops, which a CPU should not take in batches."""
    return one_kernel(function, loops=False)


def bound_kernel(function: _Flat, shapes: Any, *arrays: Array) -> list[Array]:
    """A function of arrays to a list of them, which is not traced until it is lowered."""
    return _kernel.bind(*arrays, function=function, shapes=shapes)


def origin(function: Any) -> Any:
    """The function of which a kernel's is a derivative or a batch, or else that itself."""
    derived = isinstance(function, _Pushforward | _Pullback | _Vectorised)
    return origin(function.function) if derived else function


def _select(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return [item for item, chosen in zip(items, mask, strict=True) if chosen]


def _replace(items: Sequence[Any], mask: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    supply = iter(new)
    return [next(supply) if chosen else item for item, chosen in zip(items, mask, strict=True)]


def _restrict(function: _Flat, args: Sequence[Any], moving: Sequence[bool]) -> _Flat:
    """The function of the moving arguments alone, with its floating-point results alone."""

    def restricted(*chosen: Array) -> list[Array]:
        return [r for r in function(*_replace(args, moving, chosen)) if _has_derivative(r)]

    return restricted


def _has_derivative(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))


# These are classes, not closures, so that equal functions hit JAX's caches.
@dataclass(frozen=True)
class _Flattened:
    function: Callable[..., PyTree]
    structure: Any
    loops: bool
    on_device: Callable[..., PyTree] | None = None
    pullback: Callable[..., PyTree] | None = None

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(self.function(*self.structure.unflatten(leaves)))

    def pulled_back(self, leaves: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        assert self.pullback is not None
        args = self.structure.unflatten(leaves)
        result = jax.tree.structure(jax.eval_shape(self.function, *args))
        return jax.tree.leaves(self.pullback(*args, jax.tree.unflatten(result, cotangents)))


@dataclass(frozen=True)
class _Pushforward:
    """(arguments, tangents of the moving ones) -> tangents of the results."""

    function: _Flat
    moving: tuple[bool, ...]

    def __call__(self, *flat: Array) -> list[Array]:
        args, tangents = flat[: len(self.moving)], flat[len(self.moving) :]
        restricted = _restrict(self.function, args, self.moving)
        return jax.jvp(restricted, _select(args, self.moving), list(tangents))[1]


@dataclass(frozen=True)
class _Pullback:
    """(arguments, cotangents of the results) -> cotangents of the moving arguments."""

    function: _Flat
    moving: tuple[bool, ...]

    def __call__(self, *flat: Array) -> list[Array]:
        args, cotangents = flat[: len(self.moving)], flat[len(self.moving) :]
        function = self.function
        if getattr(origin(function), "pullback", None) is not None:
            if isinstance(function, _Flattened):
                return _select(function.pulled_back(args, cotangents), self.moving)
            function = _off_cpu(function, math.inf)
        restricted = _restrict(function, args, self.moving)
        return list(jax.vjp(restricted, *_select(args, self.moving))[1](list(cotangents)))


@dataclass(frozen=True)
class _Vectorised:
    function: _Flat
    batched: tuple[bool, ...]
    size: int

    def __call__(self, *args: Array) -> list[Array]:
        return batch_of(self.size, self.function, tuple(0 if b else None for b in self.batched))(
            *args
        )


def _off_cpu(function: Any, batch: float = 1) -> _Flat:
    """The same derivative or batch, of the function that other platforms run."""
    if function is not origin(function):
        size = getattr(function, "size", 1)
        inner = _off_cpu(
            function.function, math.inf if jax.export.is_symbolic_dim(size) else batch * size
        )
        return replace(function, function=inner)
    if getattr(function, "on_device", None) is None:
        return function
    return _Flattened(partial(function.on_device, batch), function.structure, function.loops)


def _differentiate(args: Any, tangents: Any, *, function: _Flat, shapes: Any) -> tuple[Any, Any]:
    moving = tuple(not isinstance(t, ad.Zero) for t in tangents)
    smooth = [_has_derivative(shape) for shape in shapes]
    results = _kernel.bind(*args, function=function, shapes=shapes)
    pushed = _kernel.bind(
        *args,
        *_select(tangents, moving),
        function=_Pushforward(function, moving),
        shapes=tuple(_select(shapes, smooth)),
    )
    return results, _replace([ad.Zero(s.to_tangent_aval()) for s in shapes], smooth, pushed)


def _transpose(cotangents: Any, *flat: Any, function: _Flat, shapes: Any) -> list[Any]:
    linear = tuple(ad.is_undefined_primal(x) for x in flat)
    if isinstance(function, _Pushforward):
        args, pullback = flat[: len(function.moving)], _Pullback(function.function, function.moving)
        wanted = linear[len(args) :]
    else:
        # A linear function has the same derivative everywhere, so take it at zero.
        zeros = [jnp.zeros(x.aval.shape, x.aval.dtype) for x in _select(flat, linear)]
        args, pullback = tuple(_replace(flat, linear, zeros)), _Pullback(function, linear)
        wanted = (True,) * len(zeros)
    moving = map(jax.typeof, _select(args, pullback.moving))
    pulled = _kernel.bind(
        *args,
        *map(ad.instantiate_zeros, cotangents),
        function=pullback,
        shapes=tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in moving),
    )
    return _replace([None] * len(flat), linear, _select(pulled, wanted))


def _batch(args: Any, axes: Any, *, function: _Flat, shapes: Any) -> tuple[Any, list[int]]:
    batched = tuple(axis is not None for axis in axes)
    args = [a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(args, axes, strict=True)]
    size = _select(args, batched)[0].shape[0]  # a symbol, under `jax.export`

    def looped(*args: Array) -> list[Array]:
        def one(chosen: list[Array]) -> list[Array]:
            return _kernel.bind(*_replace(args, batched, chosen), function=function, shapes=shapes)

        return lax.map(one, _select(args, batched))

    def vectorised(*args: Array) -> list[Array]:
        stacked = tuple(jax.core.ShapedArray((size, *s.shape), s.dtype) for s in shapes)
        return _kernel.bind(*args, function=_Vectorised(function, batched, size), shapes=stacked)

    return lax.platform_dependent(*args, cpu=looped, default=vectorised), [0] * len(shapes)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_inline(equation: Any) -> bool:
    # Equinox's `vprim` is a batch of another primitive.
    name = equation.params.get("prim", equation.primitive).name
    too_large = name.startswith("reduce_") and equation.invars[0].aval.size > LARGEST_REDUCTION
    if (
        name == "dot_general"
    ):  # small ones too are written out, as a solver's sums of its stages are
        batched = equation.params["dimension_numbers"][1][0]
        return not batched and all(v.aval.size <= _LARGEST_DOT for v in equation.invars)
    if name == "scatter":  # XLA turns one with a single place into an update
        return equation.invars[1].aval.ndim == 1
    return name in _INLINE and not too_large


def _on_cpu(*args: Array, function: _Flat, shapes: Any) -> list[Array]:
    if not _NEEDS_HINT:
        return function(*args)
    filled = [arg.size > 0 for arg in args]
    empty = [None if arg.size else np.zeros(arg.shape, arg.dtype) for arg in args]

    # XLA aborts the process if a hinted call has an unused argument. So empty arrays stay
    # outside, an extra result reads one entry of each of the others, and a barrier keeps XLA
    # from moving the constant ones inside.
    @jax.jit
    def hinted(*chosen: Array) -> tuple[list[Array], Array]:
        witness = sum((arg.ravel()[0].real.astype(float) for arg in chosen), jnp.zeros(()))
        return function(*_replace(empty, filled, chosen)), witness

    args = lax.optimization_barrier(tuple(_select(args, filled)))
    results, witness = hinted(*args)
    if all(map(_is_inline, _equations(hinted.trace(*args).jaxpr.jaxpr))):
        set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return results


def _on_device(*args: Array, function: _Flat, shapes: Any) -> list[Array]:
    return _off_cpu(function)(*args)


def _result_types(*args: Any, function: _Flat, shapes: Any) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return shapes
    return [s.update(sharding=s.sharding.update(mesh=mesh)) for s in shapes]


_compiled = jax.jit(_kernel.bind, static_argnames=("function", "shapes"))


def _eagerly(*args: Array, function: _Flat, shapes: Any) -> list[Array]:
    """A kernel is always compiled. JAX's debugging modes would call it again, without end."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return _compiled(*args, function=function, shapes=shapes)


_kernel.def_impl(_eagerly)
_kernel.def_abstract_eval(_result_types)
ad.primitive_jvps[_kernel] = _differentiate
ad.primitive_transposes[_kernel] = _transpose
register_batching(_kernel, _batch)
mlir.register_lowering(_kernel, mlir.lower_fun(_on_device))
mlir.register_lowering(_kernel, mlir.lower_fun(_on_cpu), platform="cpu")
