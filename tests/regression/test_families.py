"""Binomial and negative binomial counts, against R 4 (glm, MASS), statsmodels and SciPy."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxid as jid
from jaxid.regression import negative_binomial
from jaxid.regression.cases import Cases

LOGIT = jid.Curve("hill", trials="total", fixed={"E0": 0, "Einf": 1})
BROODS = jid.Curve("linear_quadratic", "conc", family="negative_binomial")
BROODS_LOGLIK = jax.jit(BROODS.loglik_of)


@pytest.fixture(scope="module")
def finney(reference):
    return jid.read(reference / "finney.csv", "affected", ["dose", "total"])


@pytest.fixture(scope="module")
def daphnia(reference):
    return jid.read(reference / "daphnia.csv", "number", "conc")


def logit_peer(data, **options):
    dose, total, y = np.column_stack([data.u, data.y])[:5].T  # the control tells nothing
    counts, design = np.column_stack([y, total - y]), sm.add_constant(np.log(dose))
    return sm.GLM(counts, design, sm.families.Binomial()).fit(tol=1e-13, **options)


def through_storage(fit, folder):
    jid.save(fit, folder / "fit.jaxid")
    loaded = jid.load(folder / "fit.jaxid")
    assert str(loaded) == str(fit)
    return loaded


@pytest.mark.slow
def test_finneys_assay(finney, tmp_path):
    fit, peer = through_storage(jid.fit(LOGIT, finney), tmp_path), logit_peer(finney)
    ED50, slope = map(float, fit.estimates)
    assert fit.ok and not fit.message
    found = -slope * np.log(ED50), slope, fit.stderr["slope"], fit.stderr["ED50"] / ED50, fit.loglik
    assert_allclose(found, [-4.8869123, 3.1035455, 0.3877178, 0.0516848, -10.3222267], 1e-6)
    goodness = jid.goodness_of_fit(fit, finney)
    assert_allclose([goodness.Qt, goodness.deviance], [peer.pearson_chi2, peer.deviance], 1e-7)
    assert goodness.Dt == peer.df_resid
    assert_allclose(goodness.deviance_residuals[:5], peer.resid_deviance, atol=1e-7)
    n, p, found = np.asarray(finney.u)[:5, 1], peer.fittedvalues, fit.predict(finney)
    assert_allclose([found.mean[:5, 0], found.var[:5, 0]], [n * p, n * p * (1 - p)], 1e-7)


def test_a_baseline_that_runs_to_0_ends_there_and_costs_one_degree_of_freedom(finney):
    curve = jid.Curve("hill", trials="total", fixed={"Einf": 1})
    fit, peer = jid.fit(curve, finney), logit_peer(finney)
    assert fit.ok and fit.params["E0"] == 0 and "E0 ended on its lower bound" in fit.message
    goodness = jid.goodness_of_fit(fit, finney)
    assert_allclose([goodness.Qt, goodness.Dt], [peer.pearson_chi2, peer.df_resid], 1e-6)
    names = [row[0] for row in fit.summary(curve.derived).rows]
    assert names.count("ED50") == 1 and "ED90" in names


def test_proportions_that_scatter_too_much_or_jump_from_none_to_all(finney):
    scattered = finney.with_outputs(np.array([30.0, 48, 10, 30, 2, 0]))
    root = (logit_peer(scattered).pearson_chi2 / 3) ** 0.5
    assert f"too small, by a factor of about {root:.2g}" in jid.fit(LOGIT, scattered).message
    with pytest.warns(jid.FitWarning, match="No finite estimate"):
        assert not jid.fit(LOGIT, finney.with_outputs(np.array([50.0, 49, 46, 0, 0, 0]))).ok
    with pytest.raises(jid.InputError, match=r"is 0 at row 5.*fixed parameter"):
        jid.fit(LOGIT, finney.with_outputs(np.array([44.0, 42, 24, 16, 6, 3])))


@pytest.mark.slow
def test_daphnia_broods(daphnia, tmp_path):
    fit = through_storage(jid.fit(BROODS, daphnia), tmp_path)
    alpha, beta, scale = map(float, fit.estimates)
    assert fit.ok and not fit.message
    assert_allclose([np.log(scale), -alpha, -beta], [3.08772852, 0.19253263, -0.0208607015], 1e-7)
    assert_allclose(
        fit.errors / np.array([1, 1, scale]), [0.02730527, 0.002203838, 0.0617591], 1e-6
    )
    found = fit.model.size, fit.history.size_error, fit.loglik, fit.aic
    assert_allclose(found, [93.8412224, 100.046943, -158.044363, 324.088726], 1e-6)
    assert "size = 90 ± 100" in str(fit)

    even = daphnia.with_outputs(20.0 + np.arange(50) % 3)
    design = np.vander(np.asarray(daphnia.u)[:, 0], 3)
    limit, peer = jid.fit(BROODS, even), sm.Poisson(np.ravel(even.y), design).fit(disp=0)
    assert limit.ok and np.isinf(limit.model.size) and "no more than Poisson" in limit.message
    assert_allclose([limit.loglik, limit.errors[0]], [peer.llf, peer.bse[1]], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "size"), [(0.7, 0.1), (30, 4), (1e6, 200)])
def test_the_size_maximises_scipys_likelihood_of_replicates_totals(mean, size):
    n, means = 1.0 + np.arange(60) % 3, mean * np.linspace(0.5, 2, 60)
    totals = np.random.default_rng(1).negative_binomial(n * size, size / (size + means))
    cases = Cases(totals / n, n, np.zeros((60, 0)), None)
    best = 1 / float(negative_binomial.best_alpha(cases, means))
    below, at, above = (
        stats.nbinom.logpmf(totals, n * k, k / (k + means)).sum()
        for k in best * np.array([0.999, 1, 1.001])
    )
    assert at > max(below, above)
    assert BROODS_LOGLIK(means, cases) == pytest.approx(at, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
def test_samples_follow_the_distribution(family):
    rows, own = 20_000, {"trials": "n"} if family == "binomial" else {"exposure": "n", "size": 1.5}
    model = jid.Regression(lambda p, x: p, 0.3, family, **own)
    design = jid.Data(np.zeros(rows), np.full(rows, 12.0), inputs="n")
    y = np.ravel(model.sample(0.3, design, jax.random.key(0)).y).astype(int)
    law = stats.binom(12, 0.3) if family == "binomial" else stats.nbinom(1.5, 1.5 / (1.5 + 3.6))
    expected = rows * np.append(law.pmf(range(8)), law.sf(7))
    assert stats.chisquare(np.bincount(np.minimum(y, 8)), expected).pvalue > 1e-3


def assay(y, total=(10, 10, 10)):
    return jid.Data(
        np.array(y, float), np.column_stack([[1, 2, 4], total]), inputs=["dose", "total"]
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jid.fit(LOGIT, assay([1, 11, 9])), "cannot exceed its trials.* row 1"),
        (lambda: jid.fit(LOGIT, assay([0.1, 0.5, 0.9])), "not their share"),
        (lambda: jid.fit(LOGIT, assay([0, 0, 9], (10, 0, 10))), "trials must be whole"),
        (lambda: jid.fit(jid.Curve("emax", family="binomial"), assay([1, 5, 9])), "trials="),
        (lambda: jid.Curve("hill", family="poisson", trials="total"), 'needs family="binomial"'),
        (lambda: jid.Curve("hill", exposure="time", trials="total"), "exposure does not apply"),
        (lambda: jid.Regression(min, 1.0, "negative_binomial", size=0), "size must be above 0"),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(jid.InputError, match=message):
        attempt()


def test_what_a_negative_binomial_cannot_do():
    model, data = jid.Curve("exponential", family="negative_binomial"), assay([9, 5, 1])
    with pytest.raises(jid.InputError, match="size is unknown"):
        model.sample(model.params, data, jax.random.key(0))
    with pytest.raises(jid.InputError, match='needs criterion="likelihood"'):
        jid.fit(model, data, jid.Scoring("empirical"))
    with pytest.raises(jid.InputError, match="population cannot share"):
        jid.fit(jid.Population(model, {"scale": 0.3}), [data, data])
