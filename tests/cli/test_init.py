import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, optimize
from typer.testing import CliRunner

import jaxid as jid
from jaxid.cli.config import load_config
from jaxid.cli.main import app
from jaxid.cli.outcome import choose_folder
from jaxid.datasets.starting import STARTERS


def init(*arguments):
    return CliRunner().invoke(app, ["init", *map(str, arguments)], catch_exceptions=False)


def test_starters_are_listed_and_never_overwrite_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert all(name in init().output for name in STARTERS)
    refused = init("insuline")
    assert refused.exit_code == 2 and "Did you mean 'insulin'" in refused.output

    own = tmp_path / "insulin" / "model.py"
    own.parent.mkdir()
    own.write_text("mine")
    refused = init("insulin")
    assert refused.exit_code == 2 and "already has model.py" in refused.output
    assert list(own.parent.iterdir()) == [own] and own.read_text() == "mine"
    assert init("insulin", own).exit_code == 2
    assert init("insulin", "--force").exit_code == 0 and "jid.Matrices" in own.read_text()
    assert choose_folder(own.with_name("config.toml"), None, False, False).name == "insulin"


@pytest.mark.parametrize("name", STARTERS)
def test_a_starters_suggestions_are_valid_keys(name, tmp_path):
    init(name, tmp_path)
    config = tmp_path / "config.toml"
    lines = config.read_text().splitlines()
    suggested = [x[2:] if x.startswith("# ") and x.split()[2:3] == ["="] else x for x in lines]
    assert (suggested != lines) == (name != "study")
    config.write_text("\n".join(suggested))
    assert load_config(config).title


def near(estimate, truth):
    return abs(estimate["value"] - truth) < 3 * estimate["stderr"]


def agrees_with_scipy(result):
    """Log-normal errors make the predators and their prey a least-squares fit of logarithms."""
    data, names = jid.datasets.load("predator_prey"), ("growth", "eaten", "fed", "death")

    def errors(p):
        def drift(x, _):
            return x * [p[0] - p[1] * x[1], p[2] * x[0] - p[3]]

        path = integrate.odeint(drift, p[4:], np.asarray(data.t), rtol=1e-11, atol=1e-11)
        return np.log(path / np.asarray(data.y)).ravel()

    truth = [0.55, 0.028, 0.024, 0.8, 33, 6]
    best = optimize.least_squares(errors, truth, "3-point", x_scale=truth).x[:4]
    return [result["params"][name]["value"] for name in names] == pytest.approx(best, rel=1e-4)


def unbiased(row):
    return abs(row["bias"]) < 4 * row["bias_error"]


# The published values, and those from which the data were simulated.
EXPECTED = {
    "insulin": lambda r: r["derived"]["ke"]["value"] == pytest.approx(0.24838, abs=1e-5),
    "step_test": lambda r: all(
        near(r["params"][name], truth)
        for name, truth in {"gain": 2, "time_constant": 40, "dead_time": 12.5}.items()
    ),
    "pharmacokinetics": lambda r: all(
        near(r["params"][name], truth) for name, truth in {"ka": 1.5, "CL": 3, "V": 25}.items()
    ),
    "population": lambda r: all(
        near(r["params"][name], truth)
        for name, truth in {
            "typical.CL": 3,
            "spread.CL": 0.3,
            "spread.V": 0.2,
            "effects.CL.log(WT/70)": 0.75,
        }.items()
    ),
    "predator_prey": agrees_with_scipy,
    "selection": lambda r: r["selection"]["lags"] == [[-1, 0, 3], [1, 2]],
    "particle_em": lambda r: all(
        near(r["params"][name], truth)
        for name, truth in {"growth": 0.5, "capacity": 40, "noise": 0.25}.items()
    ),
    "survival": lambda r: r["chi_square"]["Qr"] == pytest.approx(7.595, abs=5e-4),
    "spectra": lambda r: r["pairs"][0]["frequency"] == pytest.approx(15 / 60, abs=15 / 256),
    "study": lambda r: unbiased(r["points"][1]["summary"]["gain"]),
}


@pytest.fixture(scope="module")
def installed(root, tmp_path_factory):
    """Folders that hold jaxid alone, installed from a wheel and from a git URL."""
    base = tmp_path_factory.mktemp("installed")
    source, pip = base / "source", [sys.executable, "-m", "pip", "-q"]
    shutil.copytree(root / "jaxid", source / "jaxid")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(root / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in ("init -q", "add .", "commit -qm."):
        subprocess.run([*git, *command.split()], check=True)
    subprocess.run([*pip, "wheel", "--no-deps", "-w", base, source], check=True)
    for way, what in {"wheel": next(base.glob("*.whl")), "git": f"git+{source.as_uri()}"}.items():
        subprocess.run([*pip, "install", "--no-deps", "--target", base / way, what], check=True)
    return base


@pytest.mark.slow
def test_a_git_url_installs_what_the_wheel_does(installed):
    def files(way):
        paths = (installed / way / "jaxid").rglob("*.*")
        return {x.relative_to(installed / way): x.read_bytes() for x in paths if x.suffix != ".pyc"}

    assert files("git") == files("wheel") != {}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "way"), [("insulin", "git"), *((x, "wheel") for x in STARTERS)])
def test_a_starter_runs_from_an_installed_package(name, way, installed, tmp_path):
    def call(*command):
        variables = {"PYTHONPATH": str(installed / way), "XDG_CACHE_HOME": str(installed)}
        options = {"cwd": tmp_path, "env": os.environ | variables, "text": True}
        return subprocess.check_output(command, **options)

    where = "import importlib.util; print(importlib.util.find_spec('jaxid').origin)"
    assert call(sys.executable, "-c", where).startswith(str(installed / way))
    call(installed / way / "bin" / "jaxid", "init", name, "my project")
    call(installed / way / "bin" / "jaxid", "run", "my project/config.toml")
    folder = tmp_path / "results" / "my project"
    assert EXPECTED[name](json.loads((folder / "result.json").read_text()))
    page = (folder / "report.html").read_text()
    assert "<img" in page and "://" not in page  # it works offline
