"""Whole runs on records as plants give them."""

import io

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxid.cli.main import app

NAMES = "gain", "time_constant", "dead_time"


def values(result, part="value"):
    return np.array([result["params"][name][part] for name in NAMES])


def simulation_percent(result, data):
    return next(c["value"] for c in result["validation"][data] if c["name"].endswith("simulation"))


@pytest.mark.slow
def test_the_simulated_step_test(root, run, tmp_path):
    code, output, result = run(root / "configs" / "step_test.toml")
    assert code == 0 and result["initial"] == {"fitted": "model", "new": "estimate"}
    assert np.all(abs(values(result) - [2, 40, 12.5]) < 3 * values(result, "stderr"))
    for text in (output, (tmp_path / "out" / "report.html").read_text()):
        assert "initial state that is estimated" in text and "°C per %" in text

    frame = pd.read_csv(root / "jaxid/datasets/tables/step_test.csv", comment="#")
    frame[260:].to_csv(tmp_path / "later.csv", index=False)
    words = ["predict", str(tmp_path / "out"), str(tmp_path / "later.csv"), "--simulate"]
    for flags, estimated in (([], True), (["--initial", "model"], False)):
        ran = CliRunner().invoke(app, [*words, *flags], catch_exceptions=False)
        found = pd.read_csv(io.StringIO(ran.stdout))
        error = np.std(found["temperature"] - found["temperature predicted"])
        assert (error < 0.17) == estimated == ("estimated" in ran.stderr)


@pytest.fixture
def heater(reference, run, tmp_path):
    """The starter on Hedengren's TCLab step test."""
    CliRunner().invoke(app, ["init", "step_test", str(tmp_path / "project")])
    file = f"data.path='{reference / 'heater_step.csv'}'", "data.names=[time,valve,temperature]"
    return lambda *settings, **named: run(
        tmp_path / "project" / "config.toml", *file, *settings, **named
    )


@pytest.mark.slow
def test_a_real_heater_whole_and_from_the_middle(heater, reference, tmp_path):
    code, _, whole = heater()
    assert code == 0 and whole["message"].startswith("The residuals are coloured")
    assert values(whole) == pytest.approx([0.361, 138.09, 14.24], abs=0.006, rel=1e-3)

    lines = (reference / "heater_step.csv").read_text().splitlines()
    (tmp_path / "later.csv").write_text("\n".join(lines[111:]))
    later = heater(f"validation.path='{tmp_path / 'later.csv'}'", out="later")[2]
    assert simulation_percent(later, "new") == pytest.approx(95, abs=0.5)

    code, output, middle = heater("prepare.rows=[100,571]", out="middle")
    assert code == 0 and "The initial state was estimated" in output
    # The likelihood has two maxima here, on either side of a dead time of 15 rows.
    assert values(middle) == pytest.approx([0.338, 128.7, 15.27], abs=6e-4, rel=5e-4)
    for words in ("only 0.024 lower", "dead_time = 14.86", "gain = 0.343", "constant = 131.2"):
        assert words in middle["message"]
