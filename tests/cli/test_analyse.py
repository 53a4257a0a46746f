import numpy as np
import pytest
from scipy import signal

from experiments.breathing import LUNG
from jaxid import datasets


@pytest.mark.slow
def test_the_work_of_breathing(run, root):
    code, _, result = run(root / "configs" / "pressure_flow.toml")
    pressure, flow = np.loadtxt(datasets.path("pressure_flow"), delimiter=",", skiprows=2).T
    assert (code, result["power"]) == (0, pytest.approx(0.0980665 * np.mean(pressure * flow)))
    for name, true in LUNG.items():
        assert (
            abs(result["mechanics"][name]["value"] - true)
            < 3.5 * result["mechanics"][name]["stderr"]
        )


def test_effort_rises_with_exercise(run, root):
    effort = run(root / "configs" / "impedance.toml").result["effort"]
    assert len(effort) == 12
    assert min(effort[4:8]) > 2 * max(effort[:3] + effort[10:])


@pytest.mark.slow
def test_breathing_shows_in_a_real_heart_rate(run, reference, tmp_path):
    (tmp_path / "sleep.toml").write_text(
        "task = 'analyse'\nprepare.remove = 'trend'\n"
        "analyse = {method = 'welch', length = 128}\n"
        f"[data]\npath = '{reference}/santa_fe_b.txt'\nnames = ['heart', 'chest', 'oxygen']\n"
        "dt = 0.5\ninputs = 'chest'\noutputs = 'heart'"
    )
    (pair,) = run(tmp_path / "sleep.toml").result["pairs"]
    heart, chest, _ = signal.detrend(
        np.loadtxt(reference / "santa_fe_b.txt", comments="%", encoding="utf-8").T
    )
    frequency, power = signal.welch(chest, 2, nperseg=128)
    assert 0.2 < pair["frequency"] == frequency[power.argmax()] < 0.5
    assert pair["coherence"] == pytest.approx(
        signal.coherence(chest, heart, 2, nperseg=128)[1][power.argmax()]
    )
    assert pair["coherence"] > pair["threshold"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("analyse.segments=3", "no option 'segments'"),
        ("analyse.mechanics.pressure_unit=bar", "pressure_unit cannot be 'bar'"),
        ("prepare.rows=[0, 5]", "needs at least 8"),
        ("model.source=a.py:b", "model does not apply"),
    ],
)
def test_a_bad_analysis_is_refused(run, root, setting, message):
    code, output, _ = run(root / "configs" / "pressure_flow.toml", setting)
    assert (code, message in output) == (2, True)
