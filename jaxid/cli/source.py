"""Objects from the user's own Python files, and the errors inside them."""

import hashlib
import sys
import traceback
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from jaxid.core.errors import InputError, suggest
from jaxid.io.text import read_text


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
    text = read_text(path)
    module_name = "_jaxid_source_" + hashlib.sha256(f"{path}\0{text}".encode()).hexdigest()[:16]
    if module_name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        module = sys.modules[module_name] = types.ModuleType(module_name)
        module.__file__ = str(path)
        try:
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[module_name]
            raise
    names = vars(sys.modules[module_name])
    if name not in names:
        public = [other for other in names if not other.startswith("_")]
        raise InputError(f"{path} defines no {name!r}. {suggest(name, public)}")
    return names[name]


@contextmanager
def blaming(sources: list[str]) -> Iterator[None]:
    """Turn an exception from these sources' code into one message with its file and line.

    JAX calls a model function long after its file was loaded, so this wraps a whole run.
    """
    files = {str(split_source(source)[0]) for source in sources}
    try:
        yield
    except SyntaxError as error:
        raise InputError(
            f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}."
        ) from None
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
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
