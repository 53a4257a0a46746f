"""The named numbers in the stacked results of a study."""

import re
from dataclasses import fields
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxid.base.errors import InputError, suggest
from jaxid.base.node import replaced
from jaxid.data.measurements import Data
from jaxid.data.prediction import Prediction
from jaxid.estimate.derived import Derived
from jaxid.estimate.result import Fit
from jaxid.model.params import entry_names, leaf_name


class Quantity(NamedTuple):
    """One number from every trial. Each array is `(n,)`."""

    values: np.ndarray
    usable: np.ndarray  # finite, and from no fit that failed
    own_name: str  # without the place of its fit in the result
    stderr: np.ndarray | None = None
    interval: tuple[np.ndarray, np.ndarray] | None = None  # each trial's own, at 95%


def _public(part: object) -> object:
    """Without our own bookkeeping, in which NaN is no failure."""
    if not isinstance(part, Data | Prediction):
        return part
    private = (f.name for f in fields(part) if f.name[0] == "_" and not f.metadata.get("static"))
    return replaced(part, **dict.fromkeys(private))


def summarised_parts(results: PyTree) -> list[tuple[tuple, object]]:
    """What is summarised: everything but the entries whose names start with an underscore."""
    whole = Data | Prediction | Fit | Derived
    results = jax.tree.map(_public, results, is_leaf=lambda x: isinstance(x, whole))
    parts = jax.tree.leaves_with_path(results, is_leaf=lambda x: isinstance(x, Fit | Derived))
    return [part for part in parts if not leaf_name(part[0]).startswith("_")] or parts


def _columns(tree: PyTree, bare: str) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if isinstance(leaf, jax.Array | np.ndarray):
            names = entry_names(leaf_name(path) if path else bare, leaf.shape[1:])
            for name, values in zip(names, np.asarray(leaf).reshape(len(leaf), -1).T, strict=True):
                if np.iscomplexobj(values):
                    columns |= {f"{name}.real": values.real, f"{name}.imag": values.imag}
                else:
                    columns[name] = values.astype(float)
    return columns


def causes(results: PyTree) -> np.ndarray:
    """Why each trial failed, or "": the status of its first failed fit, or else "non_finite"."""
    finite = np.all([np.isfinite(q.values) for q in quantities(results).values()], axis=0)
    found = np.where(finite, "", "non_finite")
    for _, part in reversed(summarised_parts(results)):
        if isinstance(part, Fit):
            found = np.where(part.ok, found, part.status)
    return found


def quantities(results: PyTree) -> dict[str, Quantity]:
    """Every free parameter of every fit, every derived value and every plain number, by name."""
    parts, found = summarised_parts(results), {}
    fits = [part for _, part in parts if isinstance(part, Fit)]
    # Nothing says which fit a plain number came from, so it counts only if all are ok.
    all_ok = np.all([fit.ok for fit in fits], axis=0)
    for path, part in parts:
        place = leaf_name(path) if path else "value"
        if not isinstance(part, Fit | Derived):
            for name, values in _columns(part, place).items():
                found[name] = Quantity(values, all_ok & np.isfinite(values), name)
            continue
        is_fit = isinstance(part, Fit)
        trees = part.params if isinstance(part, Fit) else part.value, part.stderr, *part.confint()
        value, error, lower, upper = (_columns(tree, "p" if is_fit else place) for tree in trees)
        ok = np.asarray(part.ok) if isinstance(part, Fit) else all_ok
        for name in part.names if isinstance(part, Fit) else value:
            # A tuple's places say nothing, so they enter a name only to keep it unique.
            placed = path and (not re.fullmatch(r"p(\[\d+\])+", place) or name in found)
            full = f"{place}.{name}" if placed and not name.startswith(place + "[") else name
            full = name if name == place and not is_fit else full
            usable, interval = ok & np.isfinite(value[name]), (lower[name], upper[name])
            found[full] = Quantity(value[name], usable, name, error[name], interval)
    return found


def true_values(truth: PyTree, results: PyTree) -> dict[str, float]:
    """The truth of each quantity that has one. A parameter's name serves every fit that has it."""

    def plain(name: str) -> str:
        return re.sub(r"^(p|value)(?=\[|$)", "", name.replace("][", ","))

    try:
        batch = jax.tree.map(lambda x: x if callable(x) else np.asarray(x, float)[None], truth)
    except (TypeError, ValueError):
        raise InputError(f"truth must hold numbers, not {truth!r}.") from None
    given = {name: float(values[0]) for name, values in _columns(batch, "value").items()}
    loose, found = {plain(name): value for name, value in given.items()}, quantities(results)
    known = [name for full, q in found.items() for name in (full, q.own_name)]
    fits = [part for _, part in summarised_parts(results) if isinstance(part, Fit)]
    known += [name for fit in fits for name in fit.model.space.layout.names]
    for name in given:
        if plain(name) not in map(plain, known):
            raise InputError(f"The trials have no quantity {name!r}. {suggest(name, found)}")
    matches = {
        name: given.get(name, loose.get(plain(name), loose.get(plain(q.own_name))))
        for name, q in found.items()
    }
    return {name: value for name, value in matches.items() if value is not None}
