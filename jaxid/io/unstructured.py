"""Results from a checkpoint of format 1, which kept each array's path but no classes or names."""

import re
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.estimate.derived import Derived
from jaxid.estimate.history import History
from jaxid.io.encoding import ForeignMethod, ForeignModel, build
from jaxid.model.params import ParameterSpace

# The entry with every array by its path. Its underscore keeps it out of the summary.
STORED = "_stored"

# The arrays of a fit in format 1.
_FIT = ("estimates", "loglik", "n_obs", "status_code", "on_bound", "distance", "dof", "dt")
_UNCERTAINTY = ("covariance", "null", "scale", "undetermined")
_MARK = ".uncertainty.covariance"


@storable
class ForeignHistory(History):
    """What is left of a history of unknown kind: the losses, and what intervals need."""

    factor_dof: Float[Array, ""] | None

    @property
    def error_dof(self) -> Float[Array, ""] | None:
        return self.factor_dof


def from_paths(stored: dict[str, np.ndarray]) -> dict[str, Any]:
    """Fits, derived values and plain arrays, each under the name of its place in the result."""
    results: dict[str, Any] = {}
    fits = [path.removesuffix(_MARK) for path in stored if path.endswith(_MARK)]
    used = {path for path in stored for fit in fits if path.startswith(f"{fit}.")}
    for place in fits:
        results[_name(place) or "fit"] = _fit(stored, place)
    for path in stored:
        parts = re.fullmatch(r"(.*?)\.value\b(.*)", path)
        if parts and (errors := f"{parts[1]}.stderr{parts[2]}") in stored:
            dof = f"{parts[1]}.dof"
            derived = Derived(stored[path], stored[errors], dof=stored.get(dof))  # type: ignore[arg-type]
            results[_name(parts[1] + parts[2]) or "value"] = derived
            used |= {path, errors, dof}
    results |= {_name(path) or "value": stored[path] for path in stored if path not in used}
    return results | {STORED: stored}


def _name(path: str) -> str:
    """`a.b[0]` for `['a'].b[0]`, as a summary names it."""
    name = re.sub(r"\['([^']*)'\]", r".\1", path).removeprefix(".")
    return f"result{name}" if name.startswith("[") else name


def _fit(stored: dict[str, np.ndarray], place: str) -> Any:
    """A fit whose free parameters are `p[0]`, `p[1]`, …"""

    def under(prefix: str, *names: str) -> dict[str, Any]:
        return {name: stored[f"{place}{prefix}.{name}"] for name in names}

    fields = under("", *_FIT, "checksum")
    estimates = fields["estimates"]
    unbounded = np.full_like(estimates, np.inf)
    vectors = {"start": estimates, "lower": -unbounded, "upper": unbounded}
    # Beside fixed entries, nothing says whose bounds are whose.
    if np.shape(stored.get(f"{place}.model.space.start", ())) == estimates.shape:
        vectors = under(".model.space", *vectors)
    space = replaced(ParameterSpace(np.zeros(estimates.shape[-1])), **vectors)
    history = under(".history", "iterations", "padded")
    history["factor_dof"] = stored.get(f"{place}.history.factor_dof")
    fields |= {
        "model": ForeignModel(space),
        "method": ForeignMethod("the method"),
        "uncertainty": build("Uncertainty", under(".uncertainty", *_UNCERTAINTY), 1),
        "history": build("ForeignHistory", history, 1),
    }
    return build("Fit", fields | {"outputs": (), "inputs": ()}, 1)
