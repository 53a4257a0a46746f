"""Published data. The reference values are R's, or were recomputed independently."""

import pytest
from numpy.testing import assert_allclose

from experiments import silverbox, tanks

pytestmark = pytest.mark.slow

MODELS = """
import jax.numpy as jnp, jaxid as jid
def positive(**values):
    return {name: jid.Param(value, lower=0) for name, value in values.items()}
phenobarbital = jid.LinearModel(
    lambda p: jid.Matrices(A=-p["CL"] / p["V"], C=1 / p["V"], R=p["r"]), positive(CL=0.01, V=1, r=9)
)
warfarin = jid.LinearModel(
    lambda p: jid.Matrices(
        A=[[-p["ka"], 0], [p["ka"], -p["CL"] / p["V"]]], C=[0, 1 / p["V"]], R=p["r"]
    ),
    positive(ka=1, CL=0.1, V=5, r=1),
)
lynx_hare = jid.ODEModel(
    lambda p, x, u, t: x * jnp.array([p["a"] - p["b"] * x[1], p["d"] * x[0] - p["c"]]),
    lambda p, x, u, t: jid.Normal(x, var=p["r"]),
    positive(a=2, b=0.1, c=2, d=0.1, x0=[30.0, 4.0], r=10),  # its period is a third of the true one
    lambda p: p["x0"],
)
"""
CASES = {
    "phenobarbital": ('layout = "nonmem"', {"CL": 0.008319, "V": 1.9066}, None),
    "warfarin": (
        'layout = "nonmem"\noutputs = ["cp"]',
        {"ka": 0.54516, "CL": 0.138015, "V": 7.66777},
        -540.5166,
    ),
    "lynx_hare": (
        'outputs = ["Hare", "Lynx"]\ntime = "Year"\n[method]\nkind = "multiple_shooting"',
        {"a": 0.4812, "b": 0.02483, "c": 0.9260, "d": 0.02753},
        -115.255,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_from_a_config(name, reference, run, tmp_path):
    keys, expected, loglik = CASES[name]
    (tmp_path / "models.py").write_text(MODELS)
    config = tmp_path / "config.toml"
    path = (reference / f"{name}.csv").as_posix()
    config.write_text(f'[model]\nsource = "models.py:{name}"\n[data]\npath = "{path}"\n{keys}')
    ran = run(config)
    assert ran.code == 0, ran.output
    found = [ran.result["params"][parameter]["value"] for parameter in expected]
    assert_allclose(found, [*expected.values()], rtol=2e-4)
    assert loglik is None or ran.result["loglik"] == pytest.approx(loglik, abs=5e-4)


def test_the_silverbox(reference):
    fit, millivolts = silverbox.run(reference / "silverbox.mat")
    assert fit.ok and millivolts <= 0.5


def test_the_cascaded_tanks_do_better_than_the_published_linear_model(reference):
    path = reference / "cascaded_tanks.csv"
    fit = tanks.fitted("with losses and a pump offset", path)
    assert fit.ok and tanks.validation_error(fit, path) < 0.75
