"""One sentence for a user's function that JAX cannot trace."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from jaxid.base.errors import InputError

_LIBRARIES = ("jax", "jaxlib", "jaxid", "numpy", "scipy", "equinox", "diffrax", "contextlib")

_FAULTS = {
    jax.errors.TracerBoolConversionError: (
        "branches in Python on a value that JAX traces: use jnp.where in place of if, min or max"
    ),
    jax.errors.TracerArrayConversionError: (
        "calls numpy or scipy on a value that JAX traces: use jax.numpy in place of numpy"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a plain number where JAX traces one: use jax.numpy in place of numpy, math or float"
    ),
}


@contextmanager
def explaining_tracers() -> Iterator[None]:
    """Turn JAX's error into an `InputError` that names the user's line."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        # NumPy raises its own error from JAX's, when an entry of an array is set.
        fault = _FAULTS.get(type(error)) or _FAULTS.get(type(error.__cause__))  # type: ignore[arg-type]
        places = [
            f"{frame.f_code.co_name} ({Path(frame.f_code.co_filename).name}, line {line})"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
        ]
        if not (fault and places):
            raise
        raise InputError(f"The function {places[-1]} {fault}.") from None
