"""`save` and `load`: a zip file of `jaxid.json` and numbered .npy arrays."""

import io
import json
import warnings
import zipfile
from dataclasses import replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxid.base import limits
from jaxid.base.arrays import is_traced
from jaxid.base.errors import FitWarning, InputError
from jaxid.base.node import replaced
from jaxid.base.stored import STORABLE
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import Wrapper
from jaxid.io.encoding import ForeignModel, ForeignWrapper, decode, encode
from jaxid.io.finished import checkpoint_folders, finished_trials
from jaxid.io.migration import FORMAT, UnknownClass
from jaxid.io.soundness import Unsound, require_sound
from jaxid.io.text import read_bytes
from jaxid.io.unstructured import STORED
from jaxid.io.writing import add_arrays, write_file
from jaxid.model.interface import Model

_INDEX = "jaxid.json"
_SAVED = ("Fit", "Selection", "OrderSearch", "Study", "Preparation")


def archive_bytes(result: Any, preparation: Any = None) -> bytes:
    """The content of the file that `save` writes, with any `preparation` that its data had."""
    name = type(result).__name__
    if STORABLE.get(name) is not type(result) or name not in _SAVED:
        raise InputError(f"save takes a fit, a selection or a study first, not {name}.")
    if is_traced(result):
        raise InputError("A result cannot be saved inside jit or vmap. Return it, then save it.")
    arrays: list[np.ndarray] = []
    index = {"format": FORMAT, "jaxid": version("jaxid"), "result": encode(result, arrays)}
    if preparation is not None:
        index["preparation"] = encode(preparation, arrays)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_INDEX, json.dumps(index, allow_nan=False))
        add_arrays(archive, {str(number): array for number, array in enumerate(arrays)})
    return buffer.getvalue()


def save(result: Any, path: str | PathLike[str]) -> None:
    """Store a fit, a selection or a study. An earlier file is replaced whole, or not at all."""
    content, path = archive_bytes(result), _as_path(path)
    write_file(path, content)


def load(path: str | PathLike[str], model: Model | None = None) -> Any:
    """What `save` stored, or a checkpoint's finished trials. No code in the file is run.

    Args:
        path: The file, the folder of a `jaxid run`, or a study's checkpoint.
        model: The user's own model that was fitted. Without it such a fit has all its numbers,
            but cannot simulate or predict. Built-in models need none.
    """
    path = _as_path(path)
    unsaved = path.is_dir() and not _stored_at(path).exists()
    folders = checkpoint_folders(path) if unsaved else []
    result = finished_trials(folders) if folders else _read(_stored_at(path))[0]
    if model is None:
        return result
    if not isinstance(model, Model):
        raise InputError(f"model must be a jaxid model, not {type(model).__name__}.")
    if folders and isinstance(result.results, dict) and STORED in result.results:
        raise InputError(f"{path} has format 1, which keeps no models. Load it without model.")
    problems: list[str | None] = []

    def joined(part: Any) -> Any:
        if not isinstance(part, Fit):
            return part
        problems.append(_difference(part.model, model))
        return part if problems[-1] else replace(part, model=_with_code(part.model, model))

    def within(tree: Any) -> Any:
        return jax.tree.map(joined, tree, is_leaf=lambda part: isinstance(part, Fit))

    if hasattr(result, "results"):
        result = replace(result, results=within(result.results))
    else:
        result = within(result)
    if None not in problems:
        reason = problems[0] if problems else "it holds no fit"
        raise InputError(f"{path} was not made with this model: {reason}.")
    return result


def load_preparation(path: str | PathLike[str]) -> Any:
    """How `jaxid run` prepared the data of a stored fit, or None."""
    return _read(_stored_at(path))[1]


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | PathLike) or path == "":
        raise InputError(f"The path must name a file, such as 'fit.jaxid', not {str(path)[:60]!r}.")
    return Path(path).expanduser()


def _stored_at(path: Any) -> Path:
    path = _as_path(path)
    return path / "result.jaxid" if path.is_dir() else path


def _read(path: Path) -> tuple[Any, Any]:
    raw = read_bytes(path)
    if _INDEX.encode() not in raw:
        raise InputError(f"{path} is not a file that jid.save wrote.")
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        size = sum(entry.file_size for entry in archive.infolist())
        limits.require_memory(f"Loading {path}", size, "It may be damaged.")
        index = json.loads(archive.read(_INDEX))
        if index["format"] > FORMAT:
            raise InputError(
                f"{path} has format {index['format']}, from jaxid {index.get('jaxid')}, and this "
                f"version reads up to {FORMAT}. Upgrade jaxid to open it."
            )
        files = (archive.read(f"{number}.npy") for number in range(len(archive.namelist()) - 1))
        arrays = [np.load(io.BytesIO(content), allow_pickle=False) for content in files]
        result, preparation = (
            decode(x, arrays, index["format"]) for x in (index["result"], index.get("preparation"))
        )
        if type(result).__name__ not in _SAVED:
            raise TypeError("it holds no result")
        if preparation is not None and type(preparation).__name__ != "Preparation":
            raise Unsound(f"preparation must be a Preparation, not {type(preparation).__name__}")
        require_sound(result)
        require_sound(preparation, "preparation")
    except InputError:
        raise
    except Unsound as fault:
        raise InputError(
            f"{path} is damaged or was edited: {fault}. Restore the file, or save the result again."
        ) from None
    except UnknownClass as error:
        raise InputError(
            f"{path} is damaged, or holds a class of someone's own: {error.args[0]!r}. Import the "
            "code that marks that class as storable, then load the file again."
        ) from None
    except Exception as error:  # zipfile, zlib, json and numpy each have their own
        raise InputError(
            f"{path} is damaged or cut short ({type(error).__name__}: {error})."
        ) from None
    return result, preparation


def _difference(stored: Model, given: Model) -> str | None:
    if not isinstance(stored, ForeignModel) and type(stored) is not type(given):
        return f"it holds a {type(stored).__name__}, not a {type(given).__name__}"
    if isinstance(stored, Wrapper | ForeignWrapper):
        if not isinstance(given, Wrapper):
            return f"it holds a wrapper of a model, not a {type(given).__name__}"
        inside = _difference(stored.inner, given.inner)
        if inside or given._shared:
            return inside
    if (name := stored._nested) and (
        inside := _difference(getattr(stored, name), getattr(given, name))
    ):
        return inside
    if isinstance(stored, ForeignModel) or stored.code:
        names, own = stored.space.layout.names, given.like(stored).space.layout.names
        if names != own:
            return f"its parameters are {', '.join(names)}, not {', '.join(own)}"
    for name in stored.settings:
        if getattr(stored, name) != getattr(given, name):
            return f"its {name} is {getattr(stored, name)}, not {getattr(given, name)}"
    return None


def _with_code(stored: Model, given: Model) -> Model:
    """The stored values and bounds, with the given model's functions and classes."""
    if isinstance(stored, Wrapper | ForeignWrapper) and isinstance(given, Wrapper):
        inner = _with_code(stored.inner, given.inner)
        given = given._around(inner)
        stored = stored._around(inner) if isinstance(stored, Wrapper) else stored
    if name := stored._nested:
        stored = replaced(stored, **{name: _with_code(getattr(stored, name), getattr(given, name))})
    if not (isinstance(stored, ForeignModel) or stored.code):
        return stored
    layout = replace(given.like(stored).space.layout, free=stored.space.layout.free)
    space = replaced(stored.space, layout=layout)
    if isinstance(stored, ForeignModel):
        if stored.name not in ("", type(given).__name__):
            message = f"This fit was made with {stored.name}, but {type(given).__name__} was given."
            warnings.warn(message, FitWarning, stacklevel=2)
        return replaced(given, space=space)
    return replaced(stored, space=space, **{name: getattr(given, name) for name in stored.code})
