import shutil

import numpy as np
import pytest

import jaxid as jid
from jaxid.cli.config import load_config, sweep
from jaxid.cli.outcome import choose_folder
from jaxid.cli.trial import build_trial


@pytest.mark.slow
@pytest.mark.long
def test_the_shipped_intervals_cover(run, root, tmp_path):
    code, _, result = run(root / "configs" / "oscillator_study.toml")
    (point,) = result["points"]
    assert (code, point["trials"], point["failures"]) == (0, 1000, {})
    assert point["summary"]["frequency"]["truth"] == pytest.approx(1 / np.pi)
    for figures in point["summary"].values():
        assert abs(figures["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 1000)
    with np.load(tmp_path / "out" / "arrays.npz") as arrays:
        assert arrays["values_0"].shape == (1000, 6)


@pytest.mark.slow
@pytest.mark.long
def test_a_fractional_delay_is_recovered(run, root):
    (point,) = run(root / "configs" / "delay_study.toml").result["points"]
    delay = point["summary"]["delay"]
    assert (point["failures"], delay["truth"]) == ({}, 2.3)
    assert abs(delay["bias"]) < 3 * delay["bias_error"]
    assert abs(delay["coverage"] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 1000)


@pytest.mark.slow
@pytest.mark.long
def test_a_longer_horizon_improves_the_static_gain_of_too_simple_a_model(run, root):
    settings = "study.trials=40", "study.sweep.method.horizon=[1, [5, 20]]"
    points = run(root / "configs" / "horizon_study.toml", *settings).result["points"]
    short, long = (point["summary"]["gain"] for point in points)
    assert short["rmse"] - long["rmse"] > 5 * np.hypot(short["rmse_error"], long["rmse_error"])


@pytest.mark.slow
def test_a_sweep_over_true_values_compiles_one_trial(root, compilations):
    path = root / "configs" / "oscillator_sweep.toml"
    points = [
        point for values, point in sweep(load_config(path), path) if values["study.rows"] == 200
    ]
    quiet, noisy = build_trial(points[0]), build_trial(points[2])
    first = jid.monte_carlo(quiet[0], 30, truth=quiet[1])
    with compilations() as compiled:
        second = jid.monte_carlo(noisy[0], 30)
    assert not compiled
    for study, truth in ((first, 0.03), (second, 0.3)):
        summary = study.summary({"sensor_sd": truth})
        assert abs(summary.cell("sensor_sd", "bias")) < 3.5 * summary.cell("sensor_sd", "bias ±")


@pytest.fixture
def own(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jax, jax.numpy as jnp\n"
        "def trial(key, n, how='mean'):\n"
        "    return {'centre': getattr(jnp, how)(1 + jax.random.normal(key, (n,)))}\n"
    )
    (tmp_path / "own.toml").write_text(
        'task = "study"\n[study]\ntrial = "mine.py:trial"\ntrials = 400\ntruth.centre = 1\n'
        "sweep.study.arguments.n = [4, 100]\n"
    )
    return tmp_path / "own.toml"


@pytest.mark.slow
def test_a_trial_function_of_ones_own_over_two_settings(run, own, tmp_path):
    code, _, result = run(own, "study.sweep.study.arguments.how=['mean', 'median']")
    assert code == 0
    assert result["points"][1]["settings"] == {
        "study.arguments.n": 4,
        "study.arguments.how": "median",
    }
    for point, n in zip(result["points"][::2], (4, 100), strict=True):
        figures = point["summary"]["centre"]
        assert abs(figures["rmse"] - n**-0.5) < 3.5 * figures["rmse_error"]
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 3
    assert run(tmp_path / "out" / "resolved.toml", out="again").result == result


def test_resuming_never_mixes_studies_or_shrinks_a_result(run, own, tmp_path, monkeypatch):
    first = run(own).result
    for setting, message in [("seed=1", "another seed"), ("study.trials=10", "larger study")]:
        code, output, result = run(own, setting)
        assert (code, result) == (2, first)
        assert message in output
    assert run(own, "study.trials=500").result == run(own, "study.trials=500", out="new").result
    assert run(own, "seed=1", flags=["--force"]).code == 0

    monkeypatch.chdir(tmp_path)
    shutil.copytree("out", "results/own")
    assert choose_folder(own, None, False, True).name == "own-2"
    (tmp_path / "results/own/result.json").unlink()
    assert choose_folder(own, None, False, True).name == "own"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("study.trails=3", "Did you mean 'trials'?"),
        ("study.trials=2.5", "valid integer"),
        ("study.truth.gian=1", "Did you mean 'gain'?"),
        ("study.inputs.0.knd=step", "unknown key 'study.inputs.0.knd'. Did you mean 'kind'?"),
        ("study.inputs.0.kind=prsb", "Did you mean 'prbs'?"),
        ("study.inputs.0.at=3", "at does not apply to 'prbs'"),
        ("study.inputs.1.hold=3", "has no entry '1'"),
        ("study.sweep.method.strats=[1]", "Did you mean 'starts'?"),
        ("study.sweep.study.rows=[100, -1]", "study.rows should be greater"),
        ("study.sweep.seed=1", "needs a list"),
        ("study.arguments.x=1", "without a trial function"),
        ("task=fit", "needs a [data] table"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(run, root, tmp_path, setting, message):
    code, output, _ = run(root / "configs" / "oscillator_study.toml", setting)
    assert (code, (tmp_path / "out").exists()) == (2, False)
    assert message in output
