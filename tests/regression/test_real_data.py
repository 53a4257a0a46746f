import re

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.numpy import arctan, cos, exp, pi, sin

import jaxid as jid


@pytest.mark.slow
def test_colonies_with_a_plating_efficiency_for_each_experiment(reference):
    options = {"groups": "Exp", "where": {"cline": "okf6TERT1"}}
    data = jid.read(reference / "cell_survival.txt", "ncolonies", ["dose", "ncells"], **options)
    model = jid.Curve("linear_quadratic", exposure="ncells", separate={"scale": "Exp"})
    fit = jid.fit(model, data, jid.Scoring(dispersion="pearson"))
    assert fit.estimates[:2] == pytest.approx(np.array([0.51938, 0.021026]), rel=2e-5)
    assert fit.errors[:2] == pytest.approx(np.array([0.0589, 0.0098]), abs=5e-5)
    assert "Pearson dispersion = 4.337" in fit.message

    dose, cells, experiment = np.asarray(data.u).T
    design = np.column_stack([-dose, -(dose**2), experiment[:, None] == np.arange(8)])
    peer = sm.GLM(data.y[:, 0], design, sm.families.Poisson(), exposure=cells).fit(
        tol=1e-13, scale="X2"
    )
    found = jid.goodness_of_fit(fit, data)
    np.testing.assert_allclose(
        [fit.estimates[:2], fit.errors[:2]], [peer.params[:2], peer.bse[:2]], 1e-8
    )
    np.testing.assert_allclose(found.pearson_residuals, peer.resid_pearson, atol=1e-8)
    np.testing.assert_allclose(found.deviance_residuals, peer.resid_deviance, atol=1e-8)


def test_dicentrics(reference):
    fit = jid.fit(
        jid.Curve("polynomial", "D", "N"), jid.read(reference / "dicentrics.csv", "X", ["D", "N"])
    )
    expected = [[0.0013, 0.0210, 0.0630], [0.0005, 0.0052, 0.0040]]
    np.testing.assert_allclose([fit.estimates, fit.errors], expected, atol=5e-5)


def test_british_doctors(reference):
    data = jid.read(reference / "british_doctors.csv", "y", ["smoke", "n"], groups="age")
    model = jid.Regression(
        lambda p, x: jnp.exp(p["base"] + p["smoking"] * x["smoke"]),
        {"base": 0.0, "smoking": 0.0},
        exposure="n",
        separate={"base": "age"},
    )
    fit = jid.fit(model, data)
    ratio = fit.derived(lambda p: jnp.exp(p["smoking"]))
    assert (ratio.value, ratio.stderr, fit.loglik) == pytest.approx(
        (1.425519, 0.153064, -33.600153), abs=6e-7
    )
    smoke, n, age = np.asarray(data.u).T
    design = np.column_stack([age[:, None] == np.arange(5), smoke])
    peer = sm.GLM(data.y[:, 0], design, sm.families.Poisson(), exposure=n).fit(tol=1e-13)
    np.testing.assert_allclose([fit.estimates, fit.errors], [peer.params, peer.bse], rtol=1e-8)


def nist_problem(path):
    """The data, the mean, the two starts, and the certified values and errors."""
    text = path.read_text()
    formula = re.search(
        r"^ *(log\[y\]|y) += (.*?)\+ +e\s", text[text.index("Model:") :], re.DOTALL | re.MULTILINE
    )
    code = " ".join(formula[2].replace("[", "(").replace("]", ")").split())
    table = np.array(
        [row.split() for row in re.findall(r"^ +b\d += (.*)$", text, re.MULTILINE)], float
    )
    rows = np.loadtxt(path, skiprows=60)
    y = np.log(rows[:, 0]) if formula[1] != "y" else rows[:, 0]

    def mean(p, x):
        known = {"exp": exp, "sin": sin, "cos": cos, "arctan": arctan, "pi": pi}
        return eval(code, known | x | {f"b{i + 1}": value for i, value in enumerate(p)})

    return (
        jid.Data(y, rows[:, 1:], inputs=["x"] if rows.shape[1] == 2 else ["x1", "x2"]),
        mean,
        *table.T,
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxid.FitWarning")
@pytest.mark.long
def test_the_nist_problems(reference):
    paths, missed = sorted((reference / "nist").glob("*.dat")), []
    for path in paths:
        data, mean, far, near, values, errors = nist_problem(path)
        for start in (near, far):
            fit = jid.fit(jid.Regression(mean, start, "gaussian"), data)
            right = np.allclose(fit.estimates, values, rtol=1e-6, atol=0)
            missed += [] if right else [(path.stem, start is near)]
            assert fit.ok == right, path.stem
            # Lanczos1's residuals are 1e-13, so rounding leaves its variance three digits.
            digits = 1e-3 if path.stem == "Lanczos1" else 1e-4
            assert not right or np.allclose(fit.errors, errors, rtol=digits, atol=0), path.stem
    assert len(paths) == 27 and len(missed) <= 2 and not any(near for _, near in missed), missed
