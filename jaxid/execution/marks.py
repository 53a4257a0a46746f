"""What numerical code can tell the host about itself. In any other trace the marks do nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Float, Int

F = TypeVar("F", bound=Callable[..., Any])

ENGINE, NOTE, USUAL, BUSY = "jaxid_engine", "jaxid_note", "jaxid_usual", "jaxid_busy"

_for_host = ContextVar("for_host", default=False)


@contextmanager
def tracing_for(host: bool) -> Iterator[None]:
    token = _for_host.set(host)
    try:
        yield
    finally:
        _for_host.reset(token)


def is_for_host() -> bool:
    return _for_host.get()


def shared_size(size: int, step: int) -> int:
    """A size to pad to, so that its neighbours share the engine. Whole programs are not padded."""
    return -(-size // step) * step if is_for_host() else size


def engine(function: F) -> F:
    """Have the host compile a function whole, and once for all the places that call it."""

    def jaxid_engine(*args: Any) -> Any:
        return function(*args)

    marked = jax.jit(jaxid_engine)
    return lambda *args: (marked if is_for_host() else function)(*args)  # type: ignore[return-value]


def busy_engine(function: F) -> F:
    """An `engine` that would outgrow a tape, so that it compiles early, beside the others."""

    def jaxid_busy(*args: Any) -> Any:
        return function(*args)

    return engine(jax.jit(jaxid_busy)) if is_for_host() else function  # type: ignore[return-value]


def usual(branch: F) -> F:
    """Mark the branch of a `cond` that is nearly always taken, so that it compiles early."""

    def jaxid_usual(*args: Any) -> Any:
        return branch(*args)

    return jax.jit(jaxid_usual) if is_for_host() else branch  # type: ignore[return-value]


@jax.jit
def jaxid_note(iteration: Int[Array, ""], loss: Float[Array, ""]) -> tuple[Array, Array]:
    return iteration + 0, loss + 0


def note_progress(iteration: Int[Array, ""], loss: Float[Array, ""]) -> None:
    """Give the numbers that a slow search shows. The loop around this stays on the host."""
    if is_for_host():
        jaxid_note(*jax.lax.stop_gradient((iteration, loss)))
