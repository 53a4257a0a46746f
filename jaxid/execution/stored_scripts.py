"""Scripts on disk, which spare a later process the tracing."""

import io
import pickle
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.tree_util import PyTreeDef

from jaxid.execution import cache
from jaxid.execution.description import is_marker
from jaxid.execution.script import Script


class Translated(NamedTuple):
    script: Script
    structure: PyTreeDef  # of the result


class _Unset(eqx.Module):
    field: None = eqx.field(static=True)


class _Pickler(pickle.Pickler):
    """A copy of Equinox's marker would not equal it."""

    def reducer_override(self, value: Any) -> Any:
        return (_marker, ()) if is_marker(value) else NotImplemented


def _marker() -> Any:
    structure: Any = jax.tree.structure(object.__new__(_Unset))
    _, static = structure.node_data()
    return next(filter(is_marker, jax.tree.leaves(static, is_marker)))


def _pickled(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def write_script(key: str, translated: Translated) -> None:
    """Unless it would not come back as it is."""
    if cache.folder() is None:
        return
    try:
        if pickle.loads(_pickled(translated.structure)) != translated.structure:
            return
        content = _pickled(translated)
    except Exception:  # pickle has no one error for what it cannot store
        return
    cache.write(key, content)


def read_script(key: str) -> Translated | None:
    content = cache.read(key)
    try:
        return None if content is None else pickle.loads(content)
    except Exception:  # whatever is wrong with it, tracing mends
        return None
