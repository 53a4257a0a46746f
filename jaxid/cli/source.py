"""Objects from the user's own Python files, and the errors inside them."""

import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax

from jaxid.base.errors import InputError, suggest
from jaxid.io.text import read_text

_loaded: set[str] = set()


def split_source(source: str) -> tuple[Path, str]:
    """The file and the name in `file.py:name`."""
    file, colon, name = source.rpartition(":")
    if not colon or not name.isidentifier():
        raise InputError(
            f"A source is written file.py:name, as in insulin.py:model, not {source!r}."
        )
    return Path(file).resolve(), name


def load_source(source: str) -> Any:
    """The object that `file.py:name` names. The file runs once, and may import its neighbours."""
    path, name = split_source(source)
    _loaded.add(str(path))
    names = _execute(path, read_text(path))
    if name not in names:
        public = [other for other in names if not other.startswith("_")]
        raise InputError(f"{path} defines no {name!r}. {suggest(name, public)}")
    return names[name]


@cache
def _execute(path: Path, text: str) -> dict[str, Any]:
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    # Dataclasses look their module up while it runs. After that it is unlisted, so that its
    # functions travel to a cluster's workers by value.
    module = sys.modules["_jaxid_source"] = types.ModuleType("_jaxid_source")
    module.__file__ = str(path)
    try:
        exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
    finally:
        del sys.modules["_jaxid_source"]
    return vars(module)


@contextmanager
def blaming() -> Iterator[None]:
    """Turn an exception from a loaded source's code into one message with its file and line.

    JAX calls a model function long after its file was loaded, so this wraps a whole run.
    """
    try:
        yield
    except SyntaxError as error:
        raise InputError(
            f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}."
        ) from None
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in _loaded]
        if not frames:
            raise
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        what = (str(error).strip().splitlines() or [""])[0].rstrip(".")
        if isinstance(error, jax.errors.JAXTypeError):
            what += (
                ". Parameters are traced by JAX: use jax.numpy in place of numpy and math, and "
                "jnp.where in place of if"
            )
        frame = frames[-1]
        raise InputError(
            f"{frame.filename}, line {frame.lineno}: {kind}{what}.\n    {frame.line}"
        ) from None
