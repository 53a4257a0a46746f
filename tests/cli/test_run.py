import base64
import csv
import hashlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxid as jid
from experiments import monetary
from jaxid.cli.building import build_method
from jaxid.cli.config import load_config
from jaxid.cli.prediction import predict_file


@pytest.fixture
def insulin(root):
    return root / "configs" / "insulin.toml"


@pytest.mark.slow
def test_the_insulin_study(run, insulin, root, tmp_path):
    code, output, second = run(insulin, "title=<b>[red]$x$")
    assert (code, second["ok"], second["status"], second["n_obs"]) == (0, True, "converged", 12)
    digits = {"k21": 5, "k12": 5, "k32": 4, "gain": 3}
    found = {name: round(second["params"][name]["value"], n) for name, n in digits.items()}
    assert found == {"k21": 0.29488, "k12": 0.00791, "k32": 0.0422, "gain": 94.908}
    ke = second["derived"]["ke"]
    assert (round(ke["value"], 5), round(ke["stderr"], 3)) == (0.24838, 0.069)
    assert (round(-2 * second["loglik"], 4), round(second["aic"], 2)) == (53.6176, 61.62)
    digest = hashlib.sha256(jid.datasets.path("insulin").read_bytes()).hexdigest()
    assert second["provenance"]["data_sha256"] == digest

    page = (tmp_path / "out" / "report.html").read_text()
    assert "<b>[red]$x$" in output
    assert "&lt;b&gt;[red]$x$" in page
    assert re.findall(r'src="(.{5})', page) == ["data:"] * 3
    assert "<td>k21</td><td>0.295</td><td>0.034</td><td>0.228</td><td>0.362</td>" in page
    assert "A pole nearly cancels the zero at -0.0501. Such a pair changes the model" in page
    pictures = [base64.b64decode(x).decode() for x in re.findall(r'base64,(.*?)"', page)]
    assert ">insulin concentration<" in pictures[0] and ">infusion<" in pictures[1]
    with np.load(tmp_path / "out" / "arrays.npz", allow_pickle=False) as arrays:
        assert arrays["simulated"].shape == (14, 1)
    assert run(tmp_path / "out" / "resolved.toml", out="again").result == second
    (tmp_path / "later.csv").write_text("t,u\n0,1\n2.5,0\n4,0\n")
    (tmp_path / "other.csv").write_text("t,u,level\n0,1,\n2.5,0,\n4,0,100\n")
    for name, settings in {"later.csv": [], "other.csv": ["outputs=level"]}.items():
        written = predict_file(tmp_path / "out", tmp_path / name, None, None, settings, "model")[0]
        last = list(csv.DictReader(written.decode().splitlines()))[-1]
        # The paper's own value at 4 minutes
        assert float(last["insulin concentration predicted"]) == pytest.approx(109.4, abs=0.5)


@pytest.mark.slow
def test_the_first_order_rival_from_the_installed_command(root, tmp_path):
    command = [Path(sys.executable).with_name("jaxid"), "run"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    config = root / "configs" / "insulin_first_order.toml"
    subprocess.run([*command, config], cwd=tmp_path, env=environment, check=True)
    first = json.loads((tmp_path / "results" / config.stem / "result.json").read_text())
    k21, gain = first["params"]["k21"], first["params"]["gain"]
    assert (round(k21["value"], 5), round(k21["stderr"], 4)) == (0.25785, 0.0103)
    assert (round(gain["value"], 3), round(first["aic"], 2)) == (85.797, 64.05)


@pytest.mark.slow
def test_the_optional_parts_of_a_report(run, insulin, tmp_path):
    parts = [f"report.{part}=true" for part in ("loss", "profile", "responses")]
    result = run(insulin, *parts, "report.rivals=../experiments/insulin.py:first_order").result
    assert result["comparison"][1]["LR"] == pytest.approx(60.0464 - 53.6176, abs=1e-4)
    lower, upper = result["profile"]["k32"]
    assert lower == 0 < result["params"]["k32"]["value"] < upper
    assert (tmp_path / "out" / "report.html").read_text().count("<img") == 10


@pytest.mark.slow
def test_a_black_box_from_a_config(run, root, tmp_path):
    config = tmp_path / "black.toml"
    config.write_text(
        f"data.path = '{root}/experiments/monetary.csv'\n"
        "data.outputs = 'M'\ndata.inputs = ['Y', 'B', '1/P']\n"
        "model = {kind = 'state_space', order = 1, feedthrough = true, offset = true}"
    )
    code, _, result = run(config)
    assert (code, result["params"]["B"]["stderr"]) == (0, [[None] * 3])
    assert (
        abs(result["params"]["A"]["value"][0][0] - 0.81)
        < 3.5 * result["params"]["A"]["stderr"][0][0]
    )


@pytest.mark.slow
def test_validation_data_lose_the_training_means(run, reference, tmp_path):
    config = tmp_path / "furnace.toml"
    config.write_text(
        f"data = {{path = '{reference}/gas_furnace.csv', outputs = 'Y', inputs = 'X'}}\n"
        "prepare = {rows = [0, 200], remove = 'mean'}\n"
        "validation = {rows = [200, 296], horizon = 3}\n"
        "model = {kind = 'state_space', order = 3}"
    )
    result, y = (
        run(config).result,
        np.loadtxt(reference / "gas_furnace.csv", delimiter=",", skiprows=1)[:, 1],
    )
    assert result["preparation"]["Y"]["intercept"] == pytest.approx(y[:200].mean())
    assert result["validation"]["new"][0]["name"] == "fit % of Y, 3 steps ahead"
    assert result["n_obs"] == 200


def test_an_earlier_result_is_kept_unless_forced(run, insulin, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "result.json").write_text("{}")
    code, output, result = run(insulin)
    assert (code, result) == (2, {})
    assert "--force" in output
    assert run(insulin, flags=["--force"]).result["ok"]


@pytest.mark.slow
def test_a_failed_fit_exits_with_3_and_is_still_written(run, insulin):
    code, output, result = run(insulin, "method.max_iterations=1e0")
    assert (code, result["ok"], result["status"]) == (3, False, "iteration_limit")
    assert "Raise max_iterations" in output


def test_every_method_key_reaches_the_method(insulin):
    def method(*settings):
        return build_method(
            load_config(insulin, [f"method.{s}" for s in settings]).method, monetary.model
        )

    built = method("optimizer=nelder_mead", "starts=3", "tolerance=0.1", "covariance=hessian")
    assert (built.optimizer, built.starts, built.tolerance) == ("nelder_mead", 3, 0.1)
    assert built.covariance == "hessian"
    built = method("kind=prediction_error", "horizon=[2, 5]", "criterion=determinant")
    assert built == jid.PredictionError((2, 5), "determinant")
    built = method(
        "kind=prediction_error", "horizon=simulation", "loss=../experiments/lags.py:one_lag"
    )
    assert (built.horizon, built.criterion.__name__) == (None, "one_lag")
    adam, one = method("optimizer=adam", "learning_rate=0.25").optimizer, np.ones(1)
    assert adam.update(one, adam.init(one))[0] == pytest.approx(-0.25)


def refusal(outcome):
    code, output, result = outcome
    assert (code, result) == (2, None)
    assert output.count("error: ") == 1
    return output


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("method.strats=3", "unknown key 'method.strats'. Did you mean 'starts'?"),
        ("sead=3", "Did you mean 'seed'?"),
        ("method.starts=2.5", "method.starts should be a valid integer, but is 2.5"),
        ("method.optimizer=adan", "Did you mean 'adam'?"),
        ("method.learning_rate=0.1", "applies only to"),
        ("data.outputs=yy", "no column 'yy'. Did you mean 'y'?"),
        ("data.inputs=y", "line 4, column 'y': the value is missing"),
        ("data.time=u", "times must increase"),
        ("data.inputs=[]", "A name in rename cannot be 'u'"),
        ("data.path=absent.csv", "Cannot read"),
        ("model.start.k21=-1", "k21 starts at -1, outside its bounds"),
        ("model.start.k2=1", "no parameter 'k2'"),
        ("model.source=../experiments/insulin.py:modl", "Did you mean 'model'?"),
        ("model.source=../experiments/insulin.py:elimination", "not a model"),
        ("method.horizon=3", "horizon does not apply to 'maximum_likelihood'"),
        ("model.order=3", "order does not apply to a model from a source"),
        ("seed", "--set takes key=value"),
    ],
)
def test_bad_input_gets_one_message(run, insulin, setting, message):
    assert message in refusal(run(insulin, setting))


def test_a_model_that_needs_an_input_says_so(run, insulin):
    output = refusal(run(insulin, "data.inputs=[]", "data.rename={}"))
    assert "B has shape (2, 1), but must be (2, 0)" in output


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("return jid.Matrices(A=p['kk'])", "line 4: KeyError: 'kk'"),
        ("return jid.Matrices(A=math.exp(p['k']))", "use jax.numpy"),
        ("return jid.Matrices(A=p['k']", "line 4: SyntaxError"),
        ("return jid.Matrices(F=1)", "line 4: TypeError"),
        ("return p", "must return jid.Matrices"),
    ],
)
def test_a_mistake_in_the_model_file_is_located(run, insulin, root, tmp_path, line, message):
    source = tmp_path / "mine.py"
    source.write_text(
        f"import math\nimport jaxid as jid\ndef f(p):\n    {line}\n"
        "model = jid.LinearModel(f, {'k': 1.0})\n"
    )
    config = root / "configs" / "insulin_first_order.toml"
    assert message in refusal(run(config, f"model.source={source}:model"))
