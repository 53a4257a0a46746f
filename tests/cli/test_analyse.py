import re
import tomllib

import numpy as np
import pytest
from scipy import signal

from experiments.breathing import LUNG, PATIENT
from experiments.physiology import BAROREFLEX
from jaxid import datasets, read, signals
from jaxid.cli.analyse_breathing import mechanics_and_work
from jaxid.cli.findings import Findings
from jaxid.cli.schema import AnalyseSection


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
    (pair,) = result["pairs"]
    assert pair["covariance"] == pytest.approx(np.cov(pressure, flow, bias=True)[0, 1])
    assert pair["phase"] < 0 and "pressure leads flow" in result["message"]


@pytest.mark.slow
def test_a_leak_turns_the_verdict_amber(run, root, tmp_path):
    plain = ("analyse.mechanics.breaths=false", "analyse.mechanics.drift=false")
    result = run(root / "configs" / "ventilation.toml", *plain).result
    assert not result["mechanics_fit"]["ok"] and "is doubtful" in result["message"]
    assert re.search(r'class="[^"]*doubtful', (tmp_path / "out" / "report.html").read_text())


def test_the_shipped_settings_allow_for_the_leak(root):
    config = tomllib.loads((root / "configs" / "ventilation.toml").read_text())
    found = Findings(AnalyseSection(**config["analyse"]), config["data"]["dt"], "s")
    data = read(root / "experiments" / "ventilation.csv", outputs="flow", inputs="pressure")
    mechanics_and_work(found, data, found.settings.mechanics)
    assert (found.doubts, found.figures["mechanics_fit"]["breaths"]) == ([], 20)
    assert 0.95 < found.figures["mechanics"]["compliance"]["value"] / PATIENT["compliance"] < 1


@pytest.mark.slow
def test_the_baroreflex_is_found_despite_ectopic_beats(run, root):
    (pair,) = run(root / "configs" / "beats.toml").result["pairs"]
    assert list(pair["band_gains"]) == ["LF", "HF"]
    for gain in pair["band_gains"].values():
        assert abs(gain["value"] - BAROREFLEX) < 3 * gain["stderr"] < BAROREFLEX / 5
    assert not pair["prewhitening"]["ok"]  # a spline has next to no power between the beats


@pytest.mark.slow
def test_the_impulse_response_follows_the_method(run, root, tmp_path):
    (pair,) = run(root / "configs" / "posture_spectra.toml").result["pairs"]
    y, u = np.loadtxt(root / "experiments" / "posture.csv", delimiter=",", skiprows=2)[208:].T
    expected = signals.impulse_response(u, y, 8, "ident", band=1 / 8, lag_window=1 / 2)
    with np.load(tmp_path / "out" / "arrays.npz") as arrays:
        assert arrays["impulse_pair0"] == pytest.approx(np.asarray(expected))
        assert arrays["frequency_pair0"][-1] == pytest.approx(1.5625)
    assert pair["impulse_step"] == pytest.approx(8 * 0.04) and pair["prewhitening"]["ok"]


def test_effort_rises_with_exercise(run, root, tmp_path):
    effort = run(root / "configs" / "impedance.toml").result["effort"]
    with np.load(tmp_path / "out" / "arrays.npz") as arrays:
        frequency, density = arrays["frequency_periods_0"][0], arrays["sxx_periods_0"]
    rest, exercise, _ = frequency[8:][density[:, 8:].argmax(axis=1)]
    assert 12 <= rest <= 16 < 19 <= exercise <= 25  # simulated at 14 and 22 breaths a minute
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
