"""`vmap` for programs that loop and branch, in which nobody waits for work that nobody wants.

JAX takes every branch for a whole batch. A member that has left an outer loop also goes on through
the inner ones, and the others wait for it there. Here each member carries a flag that says whether
its result is wanted. A loop ends, and a costly branch is skipped, when no such member needs it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jaxtyping import Array, Bool, Int, PyTree

from jaxid.numerics.trees import choose

_BATCH = "jaxid_lockstep"

# A device must tell its host which branch to take. Shorter loops than this cost less than that.
_LONG = 24

# A turn of a loop is lonely if at most one member in so many takes it.
_FEW = 32

# So many lonely turns are always allowed, since finishing a member elsewhere costs a compile.
_PATIENCE = 200

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr"}


class _Member(NamedTuple):
    wanted: Bool[Array, ""]  # it would run this code if it were alone
    dropped: Bool[Array, ""]
    lonely: Int[Array, ""]  # its turns in which most others waited
    crowded: Int[Array, ""]  # the batch's other turns


def lockstep(function: Callable[..., PyTree], in_axes: Any = 0) -> Callable[..., PyTree]:
    """`jax.vmap(function, in_axes)`."""
    batched = _batched(function, in_axes, drops=False)
    return lambda *args: batched(*args)[0]


def batch_of(size: Any, function: Callable[..., PyTree], in_axes: Any) -> Callable[..., PyTree]:
    """`lockstep`, unless the size is a symbol of `jax.export`, over which JAX cannot count."""
    return (jax.vmap if jax.export.is_symbolic_dim(size) else lockstep)(function, in_axes)


def without_stragglers(
    function: Callable[..., PyTree],
) -> Callable[..., tuple[PyTree, Bool[Array, " batch"]]]:
    """`lockstep`, which drops a member that would by itself double the turns of the batch.

    It also returns which were dropped. Their results mean nothing.
    """
    return _batched(function, 0, drops=True)


def in_lockstep(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, for which `jax.vmap` is `lockstep`. It has no reverse derivative."""

    def call(*args: PyTree) -> PyTree:
        closed, like = jax.make_jaxpr(function, return_shape=True)(*args)
        # What the function closes over may be batched too, so it must become an argument.
        flat = partial(_with_constants, _opened(closed), len(closed.consts))
        marked = custom_vmap(flat)

        @marked.def_vmap
        def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
            found = batch_of(size, flat, tuple(0 if b else None for b in batched))(*arrays)
            return found, [True] * len(found)

        found = marked(*closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(like), found)

    return call


def _with_constants(jaxpr: Any, count: int, *arrays: Array) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:])


def _batched(function: Callable[..., PyTree], in_axes: Any, drops: bool) -> Callable[..., Any]:
    def one(*args: PyTree) -> tuple[PyTree, Array]:
        closed, like = jax.make_jaxpr(function, return_shape=True)(*args)
        # A callback might act on what a dropped member leaves behind.
        pure = not closed.effects and not any("callback" in e.primitive.name for e in _all(closed))
        zero = jnp.zeros((), jnp.int32)
        member = _Member(jnp.array(True), jnp.array(False), zero, zero)
        member, found = _Masking(drops and pure).run(closed, member, jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(like), found), member.dropped

    return jax.vmap(one, in_axes, axis_name=_BATCH)


@dataclass(frozen=True)
class _Masking:
    """Runs one member's jaxpr, within a batch."""

    drops: bool

    def run(self, closed: Any, member: _Member, args: Sequence[Any]) -> tuple[_Member, list[Any]]:
        jaxpr = _opened(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            member, found = self._apply(equation, member, read(equation.invars))
            values.update(zip(equation.outvars, found, strict=True))
        return member, read(jaxpr.outvars)

    def _apply(self, equation: Any, member: _Member, args: list[Any]) -> tuple[_Member, list[Any]]:
        primitive, params = equation.primitive, equation.params
        if primitive.name == "while":
            return self._while(params, member, args)
        if _is_costly_choice(equation):
            return self._switch(equation, member, args)
        if primitive.name in ("scan", *_CALLS) and _diverges(equation):
            if primitive.name == "scan":
                return self._scan(equation, member, args)
            return self.run(params[_CALLS[primitive.name]], member, args)
        with equation.ctx.manager:
            found = primitive.bind(*args, **primitive.get_bind_params(params))
        return member, found if primitive.multiple_results else [found]

    def _while(self, params: Any, member: _Member, args: list[Any]) -> tuple[_Member, list[Any]]:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes(state: list[Any]) -> Bool[Array, "*batch"]:
            return core.jaxpr_as_fun(params["cond_jaxpr"])(*args[:first], *state)[0]

        def wanted(now: _Member, going: Array) -> Bool[Array, ""]:
            return member.wanted & ~now.dropped & jnp.any(going)

        def turn(carry: tuple[_Member, Array, list[Any]]) -> tuple[_Member, Array, list[Any]]:
            now, going, state = carry
            now = now._replace(wanted=wanted(now, going))
            now, stepped = self.run(params["body_jaxpr"], now, [*args[first:second], *state])
            stays = ~going if going.ndim else _stays(going)
            state = list(map(partial(_held, stays), state, stepped))
            return self._counted(now)._replace(wanted=member.wanted), goes(state), state

        start = member, goes(args[second:]), args[second:]
        end, _, state = lax.while_loop(lambda c: _count(wanted(c[0], c[1])) > 0, turn, start)
        return end._replace(wanted=member.wanted), state

    def _counted(self, member: _Member) -> _Member:
        """After one more turn of a loop."""
        if not self.drops:
            return member
        few = _FEW * _count(member.wanted) <= lax.axis_size(_BATCH)
        lonely, crowded = member.lonely + (few & member.wanted), member.crowded + ~few
        dropped = member.dropped | (lonely > crowded + _PATIENCE)
        return _Member(member.wanted, dropped, lonely, crowded)

    def _switch(self, equation: Any, member: _Member, args: list[Any]) -> tuple[_Member, list[Any]]:
        (index, *operands), outer = args, member.wanted
        blank = [jnp.zeros(v.aval.shape, v.aval.dtype) for v in equation.outvars]
        results = blank
        for number, branch in enumerate(equation.params["branches"]):
            member = member._replace(wanted=outer & ~member.dropped & (index == number))
            take = partial(self.run, branch, args=operands)
            if _is_costly(branch):
                needed = _count(member.wanted) > 0
                member, found = lax.cond(needed, take, lambda same: (same, blank), member)
            else:
                member, found = take(member)
            results = choose(index == number, found, results) if number else found
        return member._replace(wanted=outer), results

    def _scan(self, equation: Any, member: _Member, args: list[Any]) -> tuple[_Member, list[Any]]:
        params, body = equation.params, _opened(equation.params["jaxpr"])

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        end = unstacked(equation.invars, body.invars)
        carried = unstacked(equation.outvars, body.outvars)

        def turn(carry: tuple[_Member, list[Any]], rows: list[Any]) -> tuple[Any, list[Any]]:
            given = [*args[: end - carried], *carry[1], *rows]
            now, found = self.run(params["jaxpr"], carry[0], given)
            return (now, found[:carried]), found[carried:]

        start, how = (member, args[end - carried : end]), (params["length"], params["reverse"])
        (member, state), stacks = lax.scan(turn, start, args[end:], *how)
        return member, [*state, *stacks]


@custom_vmap
def _stays(going: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a member keeps its state. In a loop that all take alike, none is ever selected."""
    return jnp.array(False)


@_stays.def_vmap
def _stays_in_batch(size: int, batched: list[bool], going: Array) -> tuple[Array, bool]:
    return ~going, batched[0]


def _held(stays: Bool[Array, "*batch"], old: Array, new: Array) -> Array:
    return jnp.where(stays.reshape(stays.shape + (1,) * (jnp.ndim(new) - stays.ndim)), old, new)


def _count(flag: Bool[Array, ""]) -> Int[Array, ""]:
    return lax.psum(jnp.asarray(flag, jnp.int32), _BATCH)


def _opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _all(jaxpr: Any) -> Iterator[Any]:
    """Its equations, and all within them."""
    for equation in _opened(jaxpr).eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _all(inner)


def _is_costly(jaxpr: Any) -> bool:
    def is_long(equation: Any) -> bool:
        name = equation.primitive.name
        return name in ("while", "one_kernel") or (
            name == "scan" and equation.params["length"] >= _LONG
        )

    return any(map(is_long, _all(jaxpr)))


def _is_costly_choice(equation: Any) -> bool:
    if equation.primitive.name != "cond" or equation.params.get("branches_platforms"):
        return False
    return any(map(_is_costly, equation.params["branches"]))


def _diverges(equation: Any) -> bool:
    """Whether members may take different paths within it."""
    inside = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in _all(jaxpr))
    return any(e.primitive.name == "while" or _is_costly_choice(e) for e in inside)
