"""Covariates, and what a population refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid.population.predictive import predictive_bands

TABLE = "id,x,y,WT,sex\n1,0,2,35,f\n1,1,3,35,f\n2,0,4,140,m\n2,1,9,,m\n"
START = {"a": jid.Param(2.0, lower=0), "b": 1.0}
LINE = jid.Regression(lambda p, x: p["a"] + p["b"] * x["x"], START)


@pytest.fixture
def records(tmp_path):
    (tmp_path / "table.csv").write_text(TABLE)
    return jid.read(tmp_path / "table.csv", "y", "x", record="id", covariates=["WT", "sex"])


def by_function(p, effects, c):
    p["a"] *= (c["WT"] / 70) ** effects["power"]
    return p | {"b": p["b"] + jnp.where(c["sex"] == "m", 3, 0) + 0.01 * (c["WT"] - 40)}


@pytest.mark.parametrize(
    "given",
    [
        {"effects": {"a": {"log(WT/70)": 2.0}, "b": {"sex=m": 3.0, "WT - 40": 0.01}}},
        {"effects": {"power": 2.0}, "covariates": by_function},
    ],
    ids=["terms", "function"],
)
def test_covariates_move_the_typical_subject(records, given):
    assert records[1].covariates == {"WT": 140, "sex": "m"}
    model = jid.Population(LINE, {"a": 0.3}, **given)
    found = [prediction.mean[:, 0] for prediction in model.simulate(model.params, records)]
    assert_allclose(found, [[0.5, 1.45], [8, 13]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spread": {"A": 0.3}}, "no single parameter 'A'"),
        ({"spread": {}}, "names the parameters that vary"),
        ({"spread": {"a": 0}}, "must start at one number above 0"),
        ({"correlated": ["a", "c"]}, "two or more of"),
        ({"effects": {"a": 0.75}}, "by parameter and term"),
        ({"effects": {"a": {"log(wt/70)": 1.0}}}, "no covariate 'wt'"),
        ({"effects": {"a": {"sex": 1.0}}}, 'Name a level: "sex=f"'),
        ({"effects": {"a": {"sex=male": 1.0}}}, "No subject has sex 'male'"),
        ({"individual_model": jid.StateSpace(2)}, "cannot vary among subjects"),
        ({"individual_model": LINE.starting_at({"a": 0.0, "b": 1.0})}, "starts on its bound"),
    ],
)
def test_a_bad_population_is_refused(records, arguments, message):
    with pytest.raises(jid.InputError, match=message):
        jid.fit(
            jid.Population(**{"individual_model": LINE, "spread": {"a": 0.3}} | arguments), records
        )


def test_data_that_cannot_serve_are_refused(records, tmp_path):
    model = jid.Population(LINE, {"a": 0.3}, effects={"a": {"WT": 0.0}})
    with pytest.raises(jid.InputError, match="one for each subject"):
        jid.fit(model, records[0])
    with pytest.raises(jid.InputError, match="Subject 1 has no value of the covariate 'WT'"):
        jid.fit(model, [records[0], jid.Data([1, 2], [0, 1], inputs="x")])
    with pytest.raises(jid.InputError, match=r"fits a jid\.Population"):
        jid.fit(LINE, records, jid.Laplace())
    with pytest.raises(jid.InputError, match="at most 100"):
        jid.fit(model, records, jid.Laplace(101))

    path = tmp_path / "events.csv"
    path.write_text("ID,TIME,DV,x,WT\n7,0,2,0,3.1\n7,1,3,1,3.4\n8,0,4,0,2\n8,1,9,1,2\n")
    with pytest.raises(jid.InputError, match="'WT' changes within subject 7"):
        jid.fit(model, jid.read(path, inputs="x", layout="nonmem"))
    first = jid.read(path, inputs="x", layout="nonmem", covariates="WT")
    assert_allclose(model.records(first).covariates["WT"], [3.1, 2])


def test_a_predictive_check_takes_out_the_dose_and_cuts_both_sides_at_a_limit():
    at, dose = np.tile([1.0, 5.0], 40), np.repeat([1.0, 3.0], 40)
    predicted, none = dose * np.exp(-at / 4), np.zeros(80)
    simulated = predicted * np.random.default_rng(0).lognormal(0, 0.2, (400, 80))
    bands = predictive_bands(at, predicted, none, simulated, predicted, 2, None)
    assert bands.corrected and np.all(
        (bands.lower[1] < bands.measured[1]) & (bands.measured[1] < bands.upper[1])
    )
    assert_allclose(bands.measured, np.tile(2 * np.exp(-at[:2] / 4), (3, 1)))
    cut = predictive_bands(
        at, np.maximum(predicted, 0.5), predicted < 0.5, simulated, predicted, 2, False
    )
    assert cut.measured[0, 1] == cut.lower[0, 1] == 0.5


@pytest.mark.slow
def test_validation_finds_a_covariate_that_a_curve_lacks():
    random, dose, records = np.random.default_rng(0), np.arange(5.0), []
    for i in range(40):
        scale = 200 * np.exp(0.2 * random.normal() + 0.8 * (i % 2))
        described = {"line": "ab"[i % 2], "age": random.uniform(20, 60)}
        counts = random.poisson(scale * np.exp(-0.5 * dose))
        records.append(jid.Data(counts, dose, inputs="dose", covariates=described))
    fit = jid.fit(jid.Population(jid.Curve("exponential"), {"scale": 0.3}), records)
    assert fit.ok and abs(fit.params["typical"]["rate"] - 0.5) < 3 * fit.stderr["typical"]["rate"]
    check = next(c for c in jid.validate(fit, records).checks if "covariates" in c.name)
    assert check.p < 1e-6 and "scale goes with line" in check.verdict
    assert len(jid.plot.fit(fit, records).axes) == 24
    assert len(jid.plot.effects(fit, records).axes) == 2
    (panel,) = jid.plot.predictive_check(fit, records, jax.random.key(1), studies=50).axes
    assert panel.get_xlabel() == "dose" and "corrected" not in panel.get_ylabel()
