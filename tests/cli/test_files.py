"""`jaxid inspect` and `jaxid predict`, and text that must stay text."""

import io
import re

import jax
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxid as jid
from jaxid.cli import main
from jaxid.cli.building import build_method, build_model
from jaxid.cli.config import load_config
from tests.io.stored_results import FOLDER, SERIES

NAME = "=1+[bold]<b>$\\frac$\x1b[2J"


@pytest.fixture
def command(run):
    return lambda *words: CliRunner().invoke(
        main.app, list(map(str, words)), catch_exceptions=False
    )


def test_inspect_shows_what_was_understood(command, tmp_path):
    (tmp_path / "a.csv").write_text(
        f"Rig\n\nt;{NAME};z\nmin;°C;V\n0;1,5;x\n1;;2\n2;2;3\nEnd", "cp1252"
    )
    shown = " ".join(command("inspect", tmp_path / "a.csv").output.split())
    for words in (
        "cp1252",
        "semicolon",
        "header line 3",
        "from line 8",
        "°C 3 numbers, 1 missing",
        "5 0 1.5 x",
        "line 5, column 'z': 'x' is not",
        "[bold]",
    ):
        assert words in shown
    assert "\x1b" not in shown
    assert command("inspect", tmp_path / "a.csv", "--set", "decimel=,").exit_code == 2


@pytest.mark.slow
def test_a_run_predicts_new_data_at_their_own_level(run, command, tmp_path):
    frame = pd.DataFrame({"u": SERIES.u[:, 0] + 3, NAME: SERIES.y[:, 0] + 100})
    frame.to_csv(tmp_path / "old.csv", index=False)
    frame[20:].to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",")
    frame[["u"]].to_csv(tmp_path / "inputs.csv", index=False)
    config = (
        "title = '<script>'\n[data]\npath = '.\\old.csv'\noutputs = 1\ninputs = 'u'\n[prepare]\n"
        "remove = 'mean'\n[model]\nkind = 'arx'\nna = 1\nnb = 2\n"
    )
    (tmp_path / "a.toml").write_bytes(config.replace("\n", "\r\n").encode("utf-8-sig"))
    code, output, _ = run(tmp_path / "a.toml")
    assert code == 0 and "\x1b[2J" not in output
    assert not re.search("<b>|<script", (tmp_path / "out" / "report.html").read_text())

    assert (
        command(
            "predict", tmp_path / "out", tmp_path / "new.csv", "--out", tmp_path / "p.csv"
        ).exit_code
        == 0
    )
    found, fit = pd.read_csv(tmp_path / "p.csv"), jid.load(tmp_path / "out")
    u, y = (frame - frame.mean())[20:].to_numpy().T
    (a,), (b1, b2) = np.asarray(fit.params["a"]), np.asarray(fit.params["b"][0])
    expected = frame[NAME].mean() - a * y[1:-1] + b1 * u[1:-1] + b2 * u[:-2]
    np.testing.assert_allclose(found[f"'{NAME} predicted"][2:], expected)
    assert (
        "exists"
        in command(
            "predict", tmp_path / "out", tmp_path / "new.csv", "--out", tmp_path / "p.csv"
        ).output
    )

    ran = command("predict", tmp_path / "out", tmp_path / "inputs.csv", "--simulate")
    assert len(pd.read_csv(io.StringIO(ran.stdout)).iloc[:, -2].dropna()) > 50

    (tmp_path / "a.toml").write_text(config.replace("'.\\old.csv'", '"data\\new.csv"'))
    assert "single quotes" in run(tmp_path / "a.toml", out="other").output


def test_a_saved_curve_predicts_without_counts(command, tmp_path):
    (tmp_path / "doses.csv").write_text("lab,dose\nb,0\na,3\n")
    ran = command("predict", FOLDER / "1" / "curve.jaxid", tmp_path / "doses.csv")
    p, found = jid.load(FOLDER / "1" / "curve.jaxid").params, pd.read_csv(io.StringIO(ran.stdout))
    np.testing.assert_allclose(
        found["y predicted"], [p["scale"]["b"], p["scale"]["a"] * np.exp(-3 * p["rate"])]
    )
    assert list(found["lab"]) == ["b", "a"]


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        (
            "kind=particle_em particles=1e3 iterations=7 smoother=exact refine=false stop=false "
            "averaging=3",
            jid.ParticleEM(1000, 7, "exact", False, stop=False, averaging=3),
        ),
        ("kind=exact_em iterations=7 tolerance=0.1", jid.ExactEM(7, 0.1)),
        ("kind=unscented_kalman starts=2", jid.UnscentedKalman(starts=2)),
        ("kind=extended_kalman", jid.ExtendedKalman()),
        ("kind=output_error covariance=sandwich", jid.OutputError(covariance="sandwich")),
        ("criterion=neyman dispersion=none max_iterations=9", jid.Scoring("neyman", "none", 9)),
    ],
)
def test_method_keys_reach_their_method(root, settings, method):
    config = load_config(
        root / "configs" / "e_coli.toml", [f"method.{x}" for x in settings.split()]
    )
    assert build_method(config.method, build_model(config.model)) == method


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method.particles=2.5", "integer"),
        ("method.particels=9", "Did you mean 'particles'"),
        ("study.trials=1e9", "100000000"),
    ],
)
def test_bad_sizes_are_refused_before_any_work(root, setting, message):
    with pytest.raises(jid.InputError, match=message):
        load_config(root / "configs" / "oscillator_study.toml", [setting])


def test_a_study_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(jid.InputError, match="GB of memory"):
        jid.monte_carlo(lambda key: jax.random.normal(key, 10**7), 10**6)


def _fitted(run, tmp_path, frame, data="", rest=""):
    frame.to_csv(tmp_path / "old.csv", index=False)
    (tmp_path / "a.toml").write_text(
        f"[data]\npath = 'old.csv'\noutputs = 'y'\ninputs = 'u'\n{data}\n"
        f"[model]\nkind = 'arx'\nna = 1\nnb = 2\n{rest}"
    )
    return run(tmp_path / "a.toml")


@pytest.mark.slow
def test_a_stored_fit_keeps_its_rows_and_its_preparation(run, command, tmp_path):
    own = pd.DataFrame({"line": "a", "u": SERIES.u[:, 0], "y": SERIES.y[:, 0] + 100})
    frame = pd.concat([own, own.assign(line="b", y=0.0)])
    _fitted(run, tmp_path, frame, "where = {line = 'a'}", "[prepare]\nremove = 'mean'")

    def predicted(*words):
        return pd.read_csv(io.StringIO(command("predict", *words).stdout))["y predicted"]

    expected = predicted(tmp_path / "out", tmp_path / "old.csv")
    assert len(expected) == len(own) and abs(expected.mean() - own["y"].mean()) < 1
    own[["u", "y"]].rename(columns={"y": "level"}).to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "copy.jaxid").write_bytes((tmp_path / "out" / "result.jaxid").read_bytes())
    for result in ("out", "copy.jaxid"):
        found = predicted(tmp_path / result, tmp_path / "new.csv", "--set", "data.outputs=[level]")
        np.testing.assert_allclose(found, expected)
    swapped = jid.fit(jid.ARX(1, 1), jid.Data(SERIES.y, np.hstack([SERIES.u, SERIES.u[::-1]])))
    jid.save(swapped, tmp_path / "two.jaxid")
    (tmp_path / "two.csv").write_text("v,u2,y\n1,2,3\n4,5,6\n")
    words = "predict", tmp_path / "two.jaxid", tmp_path / "two.csv", "--set", "inputs=[u2,v]"
    assert "must follow the order" in command(*words).output

    (tmp_path / "b.toml").write_text("task = 'analyse'\n[data]\npath = 'new.csv'\noutputs = 'u'")
    (tmp_path / "out" / "mine.jaxid").touch()
    assert command("run", tmp_path / "b.toml", "--out", tmp_path / "out", "--force").exit_code == 0
    assert not (tmp_path / "out" / "result.jaxid").exists()
    assert (tmp_path / "out" / "mine.jaxid").exists()


@pytest.mark.slow
def test_a_trend_in_timestamps_is_not_applied_from_another_origin(run, command, tmp_path):
    t = pd.date_range("2024-03-01", periods=len(SERIES), freq="s")
    frame = pd.DataFrame({"t": t, "u": SERIES.u[:, 0], "y": SERIES.y[:, 0] + np.arange(len(t))})
    frame[20:].to_csv(tmp_path / "late.csv", index=False)
    trend = "[prepare]\nremove = 'trend'\n"
    found = _fitted(run, tmp_path, frame, "time = 't'", trend + "[validation]\npath = 'late.csv'")
    assert found[0] == 2 and "counts time from 2024-03-01 00:00:00" in found[1]
    _fitted(run, tmp_path, frame, "time = 't'", trend)
    frame.to_excel(tmp_path / "old.xlsx", index=False)
    assert command("predict", tmp_path / "out", tmp_path / "old.xlsx").exit_code == 0
    assert "starts at" in command("predict", tmp_path / "out", tmp_path / "late.csv").output


def test_a_setting_is_spelt_as_the_messages_spell_it(command, tmp_path):
    (tmp_path / "a.csv").write_text("t,y\n01/02/2024,1\n02/02/2024,2\n")
    assert "86400" in command("inspect", tmp_path / "a.csv", "--set", "data.dayfirst=True").output


def test_saving_follows_a_link_and_names_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = jid.fit(jid.ARX(1, 2), SERIES)
    (tmp_path / "latest.jaxid").symlink_to("result.jaxid")
    jid.save(fit, "latest.jaxid")
    np.testing.assert_array_equal(jid.load(".").estimates, fit.estimates)
    with pytest.raises(jid.InputError, match="is a folder"):
        jid.save(fit, tmp_path)
