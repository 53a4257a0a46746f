"""The config kinds "varx" and "fir", on simulated data."""

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxid as jid
from jaxid.cli.main import app
from tests.polynomial import test_fir, test_varx


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "model", "data"),
    [
        ("kind = 'varx', na = 2, nb = 2, offset = true", test_varx.MODEL, test_varx.DATA),
        (
            "kind = 'fir', lags = 30, kernel = 'ss', offset = false",
            jid.FIR(30, kernel="ss", offset=False),
            jid.Data(test_fir.DATA.y - 50, test_fir.DATA.u - 7),
        ),
    ],
    ids=["varx", "fir"],
)
def test_a_config_gives_the_fit_and_its_report(keys, model, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    header = ",".join(data.outputs + data.inputs)
    np.savetxt("data.csv", np.hstack([data.y, data.u]), delimiter=",", header=header, comments="")
    channels = f"outputs = {list(data.outputs)}, inputs = {list(data.inputs)}"
    config = f"task = 'fit'\nmodel = {{{keys}}}\ndata = {{path = 'data.csv', {channels}}}"
    (tmp_path / "job.toml").write_text(config)
    assert CliRunner().invoke(app, ["run", "job.toml"]).exit_code == 0
    stored = jid.load("results/job/result.jaxid")
    np.testing.assert_allclose(stored.estimates, jid.fit(model, data).estimates, 1e-6, 1e-9)
    assert "Responses" in (tmp_path / "results/job/report.html").read_text()
