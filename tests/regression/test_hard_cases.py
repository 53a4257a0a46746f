import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxid as jid
from experiments import overdispersion

QUADRATIC = jid.Curve("linear_quadratic")
DOSE = np.array([0.0, 2, 4, 8])


def counts(y, dose=DOSE, **options):
    return jid.Data(y, dose, inputs="dose", **options)


def test_the_null_model_allows_for_exposure():
    data = jid.Data([10, 40], [[0, 100], [1, 900]], inputs=["dose", "cells"])
    found = jid.goodness_of_fit(jid.fit(jid.Curve("exponential", exposure="cells"), data), data)
    assert (found.null_rate, found.null_deviance) == pytest.approx((0.05, 4.4403), abs=5e-5)


def test_a_zero_count_is_fitted_in_any_unit_unless_no_estimate_exists():
    gray, centigray = (
        jid.fit(QUADRATIC, counts([100, 55, 20, 0], DOSE * unit)) for unit in (1, 100)
    )
    assert gray.ok and centigray.ok
    for name in ("estimates", "errors"):
        np.testing.assert_allclose(
            getattr(centigray, name) * np.array([100, 1e4, 1]), getattr(gray, name)
        )
    for y in ([100, 0, 0, 0], [100, 55, 0, 0], [0, 0, 0, 0]):
        with pytest.warns(jid.FitWarning, match="No finite estimate|does not depend"):
            fit = jid.fit(QUADRATIC, counts(y))
        assert not fit.ok and (fit.status == "no_finite_estimate" or not any(y))


@pytest.mark.parametrize("start", [(0.01, 0.01, 0.2), (1e4, 3.0, 50.0), (8.0, 5.0, 0.5)])
def test_a_users_own_target_curve_converges_from_poor_starts(start):
    data = jid.datasets.load("stem_cells")
    model = jid.Regression(
        naive_target, [jid.Param(x, lower=0) for x in start], exposure="concentration"
    )
    np.testing.assert_allclose(
        jid.fit(model, data).estimates, [7.6364, 0.93411, 2.89235], rtol=1e-5
    )


def naive_target(p, x):
    return p[0] * (1 - (1 - jnp.exp(-p[1] * x["dose"])) ** p[2])


def test_a_saddle_and_inseparable_parameters_are_not_ok():
    # With mean (p, p²) and data (0, 1), p = 0 is a maximum of the squares.
    model = jid.Regression(lambda p, x: jnp.where(x["dose"] > 0, p**2, p), 0.0, "gaussian")
    with pytest.warns(jid.FitWarning, match="not a minimum"):
        jid.fit(model, counts([0, 1], [0, 1], sigma=1.0))
    with pytest.warns(jid.FitWarning, match="cannot separate a and b"):
        jid.fit(
            jid.Regression(lambda p, x: p["a"] * p["b"], {"a": 1.0, "b": 2.0}), counts([3, 4, 5, 4])
        )


def test_gaussian_regression_with_gaps_groups_and_records_is_ordinary_least_squares():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    x, labels = rng.integers(0, 4, 24) * 1.0, np.array(list("ab" * 6 + "cb" * 6))
    y = 2 * x + (labels == "b") + rng.normal(size=24)
    y[5] = np.nan
    records = [counts(y[r], x[r], groups={"lab": labels[r]}) for r in (slice(12), slice(12, 24))]
    fit = jid.fit(jid.Curve("linear", family="gaussian", separate={"c0": "lab"}), records)
    peer = sm.OLS(y, np.column_stack([labels[:, None] == np.array(list("abc")), x]), "drop").fit()
    assert fit.names == ("c0.a", "c0.b", "c0.c", "c1")
    np.testing.assert_allclose([fit.estimates, fit.errors], [peer.params, peer.bse])
    assert (fit.loglik, fit.aic, fit.model.variance) == pytest.approx(
        (peer.llf, peer.aic + 2, peer.scale)
    )
    np.testing.assert_allclose(jid.profile(fit, records).ends, peer.conf_int(), rtol=1e-5)
    np.testing.assert_allclose(jax.tree.leaves(fit.confint().lower), peer.conf_int()[:, 0])

    new = counts([np.nan], [1.5], groups={"lab": ["c"]})
    assert fit.predict(new).mean[0, 0] == pytest.approx(peer.params @ [0, 0, 1, 1.5])
    with pytest.raises(jid.InputError, match="no c0 for 'd'"):
        fit.predict(counts([np.nan], [1.5], groups={"lab": ["d"]}))


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_information():
    data = jid.datasets.load("e_coli")
    fit = jid.fit(overdispersion.MODEL, data)
    found = jid.bootstrap(fit, data, 2000).summary()
    assert abs(found.cell("rate", "spread") - fit.stderr["rate"]) < 4 * found.cell(
        "rate", "spread ±"
    )


def coverage_by_theory(ratio, dispersion):
    """In the linear Gaussian limit of Table 4.3, where the error, Qw and Qr are independent."""
    random, draws = np.random.default_rng(0), 400_000
    error = ratio**0.5 * random.normal(size=draws)
    Qw, Qr = (ratio * random.chisquare(dof, draws) for dof in (21, 4))
    applies = (Qw + Qr > stats.chi2.isf(0.05, 25)) & (Qw > stats.chi2.isf(0.05, 21))
    applies &= (Qr / 4 < Qw / 21 * stats.f.isf(0.05, 4, 21)) & (dispersion == "auto")
    margin = np.where(applies, stats.t.isf(0.025, 21) * (Qw / 21) ** 0.5, stats.norm.isf(0.025))
    return np.mean(np.abs(error) < margin)


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "dispersion"), [(1, "auto"), (2, "auto"), (4, "none")])
def test_coverage(ratio, dispersion):
    study = jid.monte_carlo(lambda key: overdispersion.trial(key, 1.0 * ratio, dispersion), 4000)
    found, expected = study.summary({"rate": 0.49}), coverage_by_theory(ratio, dispersion)
    assert abs(found.cell("rate", "coverage") - expected) < 4 * found.cell("rate", "coverage ±")


def test_without_replicates_an_interval_covers_or_the_verdict_says_it_is_too_narrow():
    design, random, trials = jid.datasets.load("e_coli"), np.random.default_rng(0), 150
    dose = np.linspace(0, 6, len(design))
    design = jid.Data(design.y, np.column_stack([dose, 1 + dose]), inputs=design.inputs)
    mean, missed, misled = 270 * (1 + dose) * np.exp(-0.49 * dose), 0, 0
    for y in random.negative_binomial(mean / 3, 1 / 4, (trials, len(dose))):  # variance 4 × mean
        fit = jid.fit(overdispersion.MODEL, design.with_outputs(1.0 * y))
        miss = abs(float(fit.params["rate"]) - 0.49) > 1.96 * float(fit.stderr["rate"])
        missed, misled = (
            missed + miss,
            misled + (miss and "errors are too small" not in fit.message),
        )
    assert misled <= 0.05 * trials and missed > 0.2 * trials


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (QUADRATIC, counts([5, -1, 2, 1]), "cannot be negative, but is -1 at row 1"),
        (QUADRATIC, counts([5, 4, 2.5, 1]), "must be whole, but is 2.5 at row 2"),
        (QUADRATIC, counts([5, 4, 2, 1], [0, 0, 1, 1]), "3 free parameters.*2 distinct conditions"),
        (QUADRATIC, counts([5, 4, 2, 1], sigma=1), "need no sigma"),
        (jid.Curve("exponential", "Dose"), counts([5, 4, 2, 1]), "Did you mean 'dose'"),
        (jid.Curve("weibull"), counts([5, 4, 2, 1], -DOSE), "doses of at least 0"),
        (
            jid.Curve("linear", separate={"c1": "lab"}),
            counts([5, 4, 2, 1]),
            "no group column 'lab'",
        ),
        (jid.Curve("linear", intercept=False), counts([5, 4, 2, 1]), "positive, but is 0 at row 0"),
    ],
)
def test_bad_input(model, data, message):
    with pytest.raises(jid.InputError, match=message):
        jid.fit(model, data)


def test_group_numbers_keep_their_meaning_on_new_data():
    model = jid.Regression(lambda p, x: p[x["lab"]], np.ones(2))
    model = model.shaped_for(model.records(counts([1, 2], [0, 0], groups={"lab": ["a", "b"]})))
    assert model.simulate(np.array([5.0, 9]), counts([1], [0], groups={"lab": ["b"]})).mean == 9
    curve = jid.Curve("exponential", separate={"rate": "lab"})
    found = curve.survival({"scale": 1, "rate": {"a": 0.0, "b": np.log(2)}}, 1)
    assert found == pytest.approx({"a": 1, "b": 0.5})


def test_an_estimated_variance_or_dispersion_makes_the_comparison_an_f_test():
    import statsmodels.api as sm

    y, dose = np.array([1, 2.1, 2.7, 4.3, 5.4, 7.3]), np.arange(6.0)
    kinds = "linear", "polynomial"
    fits = [jid.fit(jid.Curve(kind, family="gaussian"), counts(y, dose)) for kind in kinds]
    line, parabola = (sm.OLS(y, np.vander(dose, terms)).fit() for terms in (2, 3))
    assert jid.compare(fits).cell("model 2", "p") == pytest.approx(parabola.compare_f_test(line)[1])

    y, dose = np.array([104, 78, 75, 52, 20, 33, 9, 4]), np.repeat([0.0, 2, 4, 6], 2)
    kinds, method = ("exponential", "linear_quadratic"), jid.Scoring(dispersion="pearson")
    fits = [jid.fit(jid.Curve(kind), counts(y, dose), method) for kind in kinds]
    line, parabola = (sm.GLM(y, np.vander(dose, k), sm.families.Poisson()).fit() for k in (2, 3))
    F = (line.deviance - parabola.deviance) / (parabola.pearson_chi2 / 5)
    assert jid.compare(fits).cell("model 2", "p") == pytest.approx(stats.f.sf(F, 1, 5))


def test_controls_that_cannot_scatter_do_not_hide_overdispersion():
    y, dose = np.array([14, 13, 42, 33]), np.arange(1, 5)
    data = counts(np.pad(y, (4, 0)), np.pad(dose, (4, 0)))
    fit = jid.fit(jid.Curve("linear", intercept=False), data, jid.Scoring(dispersion="pearson"))
    slope = y.sum() / dose.sum()
    dispersion = np.sum((y - slope * dose) ** 2 / (slope * dose)) / 3
    assert float(fit.errors[0]) == pytest.approx(np.sqrt(dispersion * slope / dose.sum()))
    assert int(jid.goodness_of_fit(fit, data).Dt) == 3


def test_a_start_can_hold_a_parameter_of_a_curve():
    data, start = jid.datasets.load("stem_cells"), {"scale": 8.0, "rate": 1.0}
    target = jid.Curve("target", exposure="concentration")
    held = target.starting_at(start | {"targets": jid.Param(1.0, fixed=True)})
    fit, same = (
        jid.fit(held, data),
        jid.fit(jid.Curve("exponential", exposure="concentration"), data),
    )
    assert fit.names == same.names and held.space.lower.tolist() == [0, 0, 0]
    np.testing.assert_allclose([fit.estimates, fit.errors], [same.estimates, same.errors], 1e-7)
    with pytest.raises(jid.InputError, match="plain values"):
        jid.ARIMA(1, 1, 0).starting_at({"ar": jid.Param([0.5], fixed=True), "variance": 1.0})


def test_the_dose_of_a_target_curve_keeps_its_digits_with_few_targets():
    curve, params = jid.Curve("target"), {"scale": 1.0, "rate": 1e-12, "targets": 0.008}
    found = float(curve.dose_for(params, 0.4))
    assert found == pytest.approx(0.6 ** (1 / 0.008) / 1e-12, rel=1e-9, abs=0)
