"""The import paths under `jaxid.core` that version 0.1.0 had. New code uses `jaxid.extend`."""

import importlib
import sys
from types import ModuleType

_KEPT_THEIR_NAMES = {
    "base": "arrays errors limits node progress status stored table",
    "numerics": "information kernel small",
    "data": "clock records",
    "optimise": "coordinates descent",
    "model": "params",
    "estimate": "comparison criteria derived fitting history long_run maximum_likelihood minimiser "
    "prediction_error profile result summary uncertainty",
}
_HOMES = {
    name: f"{folder}.{name}"
    for folder, names in _KEPT_THEIR_NAMES.items()
    for name in names.split()
} | {
    "ascent": "optimise.damped",
    "data": "data.future data.grids data.measurements",
    "dense": "numerics.lapack",
    "minimise": "optimise.objective optimise.search",
    "model": "numerics.information model.description model.interface",
    "noise": "numerics.random_numbers",
}

__path__: list[str] = []  # which makes this module a package

for _name, _homes in _HOMES.items():
    _module = ModuleType(f"{__name__}.{_name}")
    for _home in _homes.split():
        _members = vars(importlib.import_module(f"jaxid.{_home}"))
        vars(_module).update({key: x for key, x in _members.items() if not key.startswith("_")})
    sys.modules[_module.__name__] = globals()[_name] = _module
