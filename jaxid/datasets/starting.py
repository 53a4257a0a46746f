"""Starter projects: a config, its data and any model, which run as they are."""

import tomllib
from pathlib import Path

from jaxid.base.errors import InputError, require_choice
from jaxid.datasets import path
from jaxid.io.writing import write_files

STARTERS = {
    "insulin": "A linear model of your own, fitted to plasma insulin",
    "step_test": "Gain, time constant and dead time, from a step test",
    "pharmacokinetics": "Doses and concentrations, from an event table",
    "population": "Mixed effects: parameters that vary among subjects",
    "predator_prey": "Differential equations of your own",
    "selection": "The orders and delays of an ARX model",
    "particle_em": "A nonlinear model of your own, by particle EM",
    "survival": "A survival curve through colony counts",
    "spectra": "Correlations, spectra and coherence",
    "study": "A Monte Carlo study of an experiment's precision",
}


def write_starter(name: str, folder: Path, force: bool = False) -> list[str]:
    """Write a starter's files and return their names. Only `force` replaces a file."""
    require_choice("The starter", name, STARTERS)
    templates = sorted((Path(__file__).parent / "starters" / name).glob("*.*"))
    files = {file.name: file.read_bytes() for file in templates if file.is_file()}
    if data := tomllib.loads(files["config.toml"].decode()).get("data"):
        files[data["path"]] = path(Path(data["path"]).stem).read_bytes()
    taken = [file for file in files if (folder / file).exists()]
    if taken and not force:
        raise InputError(
            f"{folder} already has {', '.join(taken)}. Choose another folder, or overwrite with "
            "--force."
        )
    write_files(folder, files)
    return list(files)
