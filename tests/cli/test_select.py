import tomllib

import numpy as np
import pytest

from experiments.physiology import HEART_LAGS
from jaxid import InputError
from jaxid.cli.config import validate

# Table I of Perrott & Cohen, in % of 100 trials, for the smaller and the larger maximal model.
TABLE_I = {0.25: (91, 84), 0.5: (91, 87), 1: (90, 88), 10: (94, 85)}


@pytest.mark.slow
def test_the_heart_rate_model(run, root, tmp_path):
    settings = "select.criterion=strict", "select.narrow=true"
    code, output, result = run(root / "configs" / "heart_rate.toml", *settings)
    assert result["selection"]["first_run"] == {"na": 2, "lags": HEART_LAGS}
    # 95% of the response to ILV has passed before its last true lag, which must stay.
    assert result["selection"]["searched"][0] == [-5, HEART_LAGS[0][-1]]
    assert (code, result["selection"]["na"], result["selection"]["lags"]) == (0, 2, HEART_LAGS)
    assert " q + " in output  # the term that leads by one row
    page = (tmp_path / "out" / "report.html").read_text()
    for words in ("Signal and noise", "Maximal and minimal", "Durbin-Watson of HR", "to lag 35"):
        assert words in page


@pytest.mark.slow
@pytest.mark.long
def test_table_one_and_figure_five(run, root):
    result = run(
        root / "configs" / "apr_study.toml", f"study.sweep.study.arguments.snr={list(TABLE_I)}"
    ).result
    for point in result["points"]:
        (snr, maximal), found = point["settings"].values(), point["summary"]
        printed, ours = TABLE_I[snr][maximal[0] == 10] / 100, found["right.mdl"]["mean"]
        assert abs(ours - printed) < 3 * np.sqrt(ours * (1 - ours) * (1 / 100 + 1 / 1000))
        assert snr < 0.5 or found["right.strict"]["mean"] >= 0.98
        for j in (0, 1):
            assert found[f"error.minimal[{j}]"]["mean"] < found[f"error.maximal[{j}]"]["mean"]


@pytest.mark.slow
def test_an_order_search_from_a_config(run, reference, tmp_path):
    (tmp_path / "lh.toml").write_text(
        f"task = 'select'\ndata = {{path = '{reference}/lh.csv', outputs = 'value'}}\n"
        "model = {kind = 'arima', p = 3, d = 0, q = 1}\n"
        "select = {criterion = 'aic', ranges.q = [0]}"
    )
    result = run(tmp_path / "lh.toml").result
    assert (result["selection"]["best"], round(result["loglik"], 2)) == ({"p": 3, "q": 0}, -27.09)


@pytest.mark.slow
def test_a_study_of_a_polynomial_model_needs_no_python(run, tmp_path):
    (tmp_path / "arx.toml").write_text(
        "task = 'study'\nmodel = {kind = 'arx', na = 1, nb = [2]}\n"
        "[study]\ntrials = 200\nrows = 500\n"
        "inputs = [{kind = 'white'}]\ntruth = {a = [-0.5], b = [[1, 2]]}"
    )
    found = run(tmp_path / "arx.toml").result["points"][0]["summary"]["b[0][1]"]
    assert found["truth"] == 2
    assert abs(found["bias"]) < 3.5 * found["bias_error"]


@pytest.mark.parametrize(
    ("config", "setting", "message"),
    [
        ("posture", "validation.rows=[400, 464]", "overlap"),
        ("posture", "model.p=1", "p does not apply to 'polynomial'"),
        ("posture", "method.starts=2", "starts does not apply to 'recursive'"),
        ("posture", "model.nk=[1, 2]", "nk has 2 items, but the data have 1 input"),
        ("heart_rate", "select.lags=[[0, 1]]", "one for each of the 2 inputs"),
        ("heart_rate", "select.ranges.na=[1]", "ranges does not apply"),
    ],
)
def test_bad_keys_are_refused(run, root, config, setting, message):
    code, output, _ = run(root / "configs" / f"{config}.toml", setting)
    assert (code, message in output) == (2, True)


@pytest.mark.parametrize("name", ["heart_rate", "particle_em_table"])
def test_the_method_that_format_1_resolved_is_accepted_where_there_is_none(root, name):
    path = root / "configs" / f"{name}.toml"
    table = tomllib.loads(path.read_text())
    written = {"method": {"optimizer": "lbfgs", "starts": 1}}
    assert validate(table | written, path).method == validate(table, path).method
    with pytest.raises(InputError, match="method"):
        validate(table | {"method": {"starts": 2}}, path)
