"""A grey box's function apart from its model, whose programs then depend only on sizes."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxid.base.arrays import real_array
from jaxid.execution.description import is_versioned
from jaxid.execution.program import program
from jaxid.execution.sockets import Plug, Socket
from jaxid.linear.matrices import Matrices
from jaxid.model.params import Layout

Function = Callable[[PyTree], Matrices]


@dataclass(frozen=True)
class StandIn:
    """For any function from these parameters to matrices of these shapes."""

    layout: Layout
    socket: Socket

    def __call__(self, params: PyTree) -> Matrices:
        return self.socket.result(*self.layout.arrays(params))


def split(function: Function, layout: Layout) -> tuple[StandIn, Plug] | None:
    """None for a function of jaxid's own, and for one whose matrices are functions themselves."""
    if is_versioned(function):
        return None
    like = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for _, shape in layout.leaves]
    matrices = _as_arrays.eval_shape(function, layout, *like)
    if matrices is None:
        return None
    return StandIn(layout, Socket.like(matrices)), partial(_as_arrays.function, function, layout)


@program(0, 1)
def _as_arrays(function: Function, layout: Layout, *arrays: Array) -> Matrices | None:
    raw = function(layout.build(arrays))
    if type(raw) is not Matrices:
        return None
    given = {f.name: x for f in fields(raw) if (x := getattr(raw, f.name)) is not None}
    if any(map(callable, given.values())):
        return None
    return Matrices(**{name: jnp.asarray(real_array(name, x)) for name, x in given.items()})
