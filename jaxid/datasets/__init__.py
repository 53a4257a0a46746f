"""The small tables that the papers print, and simulated ones for the starter projects."""

from pathlib import Path
from typing import Any

from jaxid.base.errors import require_choice
from jaxid.data.measurements import Data
from jaxid.io.reading import read

_MINUTES = {"time": "min"}
_SECONDS = {"time": "s"}
_COUNTS: dict[str, Any] = {"outputs": "count", "inputs": ["dose", "concentration"]}
_TABLES: dict[str, dict[str, Any]] = {
    "insulin": {"outputs": "y", "inputs": "u", "time": "t", "sigma": "sd", "units": _MINUTES},
    "plaques": {"outputs": "mean", "inputs": ["dilution", "plates"]},
    "e_coli": _COUNTS | {"units": {"dose": "4,000 rad"}},
    "stem_cells": _COUNTS | {"units": {"dose": "Gy"}},
    "heart_rate": {"outputs": "HR", "inputs": ["ILV", "ABP"], "dt": 2 / 3, "units": _SECONDS},
    "pressure_flow": {"outputs": "flow", "inputs": "pressure", "dt": 1 / 240, "units": _MINUTES},
    "oral_doses": {"layout": "nonmem", "units": {"time": "h", "DV": "mg/L"}},
    "oral_population": {"layout": "nonmem", "units": {"time": "h", "DV": "mg/L"}},
    "predator_prey": {"outputs": ["prey", "predators"], "time": "year", "units": {"time": "year"}},
    "population": {"outputs": "count", "time": "year", "units": {"time": "year"}},
    "step_test": {"outputs": "temperature", "inputs": "valve", "time": "time", "units": _SECONDS},
}


def path(name: str) -> Path:
    """The CSV file of a table. Its first lines give its source and units."""
    require_choice("The data set", name, _TABLES)
    return Path(__file__).parent / "tables" / f"{name}.csv"


def load(name: str) -> Data | Any:
    """A table as `Data`; for the two of oral doses, a list with one for each subject.

    "insulin", "plaques", "e_coli" and "stem_cells" were measured. The others are simulated.
    """
    return read(path(name), **_TABLES[name])
