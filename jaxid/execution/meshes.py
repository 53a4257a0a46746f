"""Programs on a mesh whose axes are part of each array's type.

JAX then wants every loop to say how its state lies on the mesh. A program has no collective
operation and need not know, so its arguments lose that part of their type. Its results regain it.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import ad, mlir
from jax.sharding import PartitionSpec

from jaxid.base.errors import InputError
from jaxid.execution.operations import opened
from jaxid.numerics.unstable import register_batching

_CLOSES_OVER = (
    "Under shard_map, a model's function cannot close over a value that differs between devices. "
    "Make it a fixed parameter, or pass check_vma=False."
)


def typed_mesh(leaves: list[Any]) -> Any | None:
    """The mesh of `shard_map` or of `make_mesh`, if these arguments or this call are on one."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [x.aval.sharding.mesh for x in leaves if isinstance(x, jax.Array)]
    return next(filter(_is_typed, meshes), None)


def _is_typed(mesh: Any) -> bool:
    if mesh.explicit_axes or not mesh.manual_axes:
        return bool(mesh.explicit_axes)
    # With check_vma=False, this cast does nothing.
    return bool(_varying(lax.pcast(np.zeros(()), mesh.manual_axes, to="varying")))


def on_mesh(mesh: Any, function: Callable[..., Any], leaves: list[Any]) -> Any:
    """`function(*leaves)`."""
    if mesh.explicit_axes:
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(function, out_sharding=PartitionSpec())
            return jax.jit(automatic)(*leaves)
    axes = frozenset().union(*map(_varying, leaves))
    return _on_each_device(function, leaves, axes) if axes else function(*leaves)


def _varying(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying


def _on_each_device(function: Callable[..., Any], leaves: list[Any], axes: frozenset[Any]) -> Any:
    def local(x: Any) -> Any:
        if not isinstance(x, jax.core.Tracer):
            return x
        # The reverse derivative of this cast sums over the devices, as a shared value's must.
        everywhere = lax.pcast(x, tuple(axes - _varying(x)), to="varying")
        return _retyped(everywhere, frozenset())

    leaves = list(map(local, leaves))
    try:
        closed, like = jax.make_jaxpr(lambda: function(*leaves), return_shape=True)()
    except TypeError as error:
        if "varying" not in str(error):
            raise
        raise InputError(_CLOSES_OVER) from error
    if any(map(_varying, closed.consts)):
        raise InputError(_CLOSES_OVER)
    own = set(map(id, leaves))
    constants = [x if id(x) in own else local(x) for x in closed.consts]
    results = jax.core.eval_jaxpr(opened(closed), constants)
    return jax.tree.unflatten(jax.tree.structure(like), [_retyped(x, axes) for x in results])


def _retyped(x: Any, axes: frozenset[Any]) -> Any:
    """The same numbers on each device, declared to vary along exactly these axes."""
    return _retype.bind(x, before=_varying(x), after=axes)[0]


def _type_after(x: Any, *, before: Any, after: Any) -> list[Any]:
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return [x.update(sharding=sharding, manual_axis_type=x.manual_axis_type.update(varying=after))]


def _transposed(cotangents: Any, x: Any, *, before: Any, after: Any) -> list[Any]:
    return _retype.bind(ad.instantiate_zeros(cotangents[0]), before=after, after=before)


_retype = core.Primitive("retype")
_retype.multiple_results = True
_retype.def_abstract_eval(_type_after)
ad.deflinear2(_retype, _transposed)
register_batching(_retype, lambda args, axes, **types: (_retype.bind(*args, **types), axes))
mlir.register_lowering(_retype, lambda context, x, **types: [x])
