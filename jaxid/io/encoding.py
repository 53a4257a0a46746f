"""Results as JSON and arrays, and back. Only classes marked `storable` are ever built."""

import dataclasses
from collections import OrderedDict
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.stored import STORABLE, Absent, storable
from jaxid.estimate.wrapper import Wrapper
from jaxid.io.migration import upgraded
from jaxid.model.interface import Method, Model
from jaxid.model.params import Layout, ParameterSpace, leaf_name

_USUAL_KEY = "threefry2x32"


@storable
class ForeignModel(Model):
    """What is left of a user's own kind of model: its parameters."""

    space: ParameterSpace
    name: str = eqx.field(static=True, default="", kw_only=True)  # of the class

    def _absent(self, *args: Any, **named: Any) -> Any:
        Absent("the model's class").refuse()

    loglik = simulate = predict = forecast = sample = default_method = sensitivity = _absent


@storable
class ForeignWrapper(ForeignModel):
    """What is left of a user's own wrapper: its parameters, and the model inside."""

    inner: Model


@storable
@dataclasses.dataclass(frozen=True)
class ForeignMethod(Method):
    name: str

    def estimate(self, *args: Any) -> Any:  # type: ignore[override]
        Absent(self.name).refuse()


def _fields(value: Any) -> dict[str, Any] | None:
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def _is_plain(tree: PyTree) -> bool:
    if type(tree) in (dict, OrderedDict):
        named = all(isinstance(key, str | int) for key in tree)
        return named and all(map(_is_plain, tree.values()))
    if type(tree) in (list, tuple):
        return all(map(_is_plain, tree))
    return tree is None or type(tree) is int


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """JSON for `value`. Its arrays are appended to `arrays`, and referred to by their places."""

    def each(items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    if isinstance(value, Array | np.ndarray | np.generic):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            key: Any = value
            kind, data = str(jax.random.key_impl(key)), encode(jax.random.key_data(key), arrays)
            return {"key": data} if kind == _USUAL_KEY else {"other key": [kind, data]}
        arrays.append(np.asarray(value))
        return {"array" if isinstance(value, Array) else "numpy": len(arrays) - 1}
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (list, tuple):
        return {type(value).__name__: each(value)}
    if isinstance(value, dict):
        kind = "ordered" if isinstance(value, OrderedDict) else "dict"
        return {kind: [each(pair) for pair in value.items()]}
    if isinstance(value, Layout):
        tree = value.structure.unflatten(range(len(value.constants)))
        plain = _is_plain(tree) and all(constant is None for constant in value.constants)
        return {"layout": each([tree if plain else None, value.leaves, value.free])}
    name, fields = getattr(value, "__name__", type(value).__name__), _fields(value)
    if STORABLE.get(name) is value:
        return {"function": name}
    if STORABLE.get(name) is type(value):
        assert fields is not None
        return {"class": name, "fields": dict(zip(fields, each(fields.values()), strict=True))}
    if isinstance(value, Wrapper):
        return encode(ForeignWrapper(value.space, value.inner, name=name), arrays)
    if isinstance(value, Model):
        return encode(ForeignModel(value.space, name=name), arrays)
    if isinstance(value, Method):
        return encode(ForeignMethod(name), arrays)
    # A user's own container of results is kept as a dict.
    has_arrays = any(isinstance(leaf, Array | np.ndarray) for leaf in jax.tree.leaves(value))
    if fields is None and has_arrays and not callable(value):
        fields = {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(value)}
    return encode(fields if fields is not None and has_arrays else Absent(name), arrays)


def decode(node: Any, arrays: Any, written: int) -> Any:
    """The inverse of `encode`, for a file of the format `written`.

    Anything unexpected raises KeyError, TypeError or ValueError.
    """
    if not isinstance(node, dict):
        return node
    if "class" in node:
        fields = {k: decode(v, arrays, written) for k, v in node["fields"].items()}
        return build(node["class"], fields, written)
    ((kind, content),) = node.items()
    if kind in ("array", "numpy"):
        return jnp.asarray(arrays[content]) if kind == "array" else arrays[content][()]
    if kind == "key":
        kind, content = "other key", [_USUAL_KEY, content]
    if kind == "other key":
        return jax.random.wrap_key_data(decode(content[1], arrays, written), impl=content[0])
    if kind in ("float", "function"):
        return float(content) if kind == "float" else STORABLE[content]
    if kind in ("dict", "ordered"):
        pairs = (
            (decode(key, arrays, written), decode(value, arrays, written)) for key, value in content
        )
        return dict(pairs) if kind == "dict" else OrderedDict(pairs)
    items = [decode(item, arrays, written) for item in content]
    if kind != "layout":
        return {"list": list, "tuple": tuple}[kind](items)
    # Parameters in a user's own classes come back by name, until the model is given.
    tree, leaves, free = items
    tree = OrderedDict((name, 0) for name, _ in leaves) if tree is None else tree
    return Layout(jax.tree.structure(tree), (None,) * len(leaves), leaves, free)


def build(name: str, fields: dict[str, Any], written: int) -> Any:
    """Today's form of a class that had this name and these fields in the format `written`."""
    name, fields = upgraded(name, fields, written)
    kind = STORABLE[name]
    if issubclass(kind, tuple):
        return kind(**fields)
    built = object.__new__(kind)
    for field in dataclasses.fields(kind):
        value = fields.pop(field.name, field.default)
        if value is dataclasses.MISSING:
            raise KeyError(field.name)
        object.__setattr__(built, field.name, value)
    if fields:
        raise KeyError(next(iter(fields)))
    return built
