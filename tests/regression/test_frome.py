"""Chapter 4 of Frome (1972), from automatic starts. The values were recomputed independently."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxid as jid

E_COLI, STEM_CELLS, PLAQUES = map(jid.datasets.load, ("e_coli", "stem_cells", "plaques"))
EXPONENTIAL = jid.Curve("exponential", exposure="concentration")


def assert_digits(found, printed):
    for value, text in zip(np.ravel(found), printed.split(), strict=True):
        assert abs(value - float(text)) <= 0.501 * 10.0 ** -len(text.partition(".")[2]), (
            value,
            text,
        )


@pytest.mark.parametrize(
    ("kind", "data", "names", "estimates", "variances", "squares", "dof"),
    [
        (
            "exponential",
            E_COLI,
            "scale rate",
            "271.264 .48785",
            "35.789 .0000604",
            "3.031 30.237",
            (4, 21),
        ),
        (
            "target",
            STEM_CELLS,
            "scale rate targets",
            "7.6364 .93411 2.89235",
            ".82065 .00159 .5589",
            "7.595 24.443",
            (4, 49),
        ),
        (
            "weibull",
            STEM_CELLS,
            "scale rate shape",
            "8.1337 .42056 1.3408",
            ".7954 .00521 .00808",
            "7.105 24.237",
            (4, 49),
        ),
    ],
)
def test_survival_curves(kind, data, names, estimates, variances, squares, dof):
    model = jid.Curve(kind, exposure="concentration")
    fit = jid.fit(model, data)
    assert fit.ok and not fit.message
    assert_digits([fit.params[name] for name in names.split()], estimates)
    assert_digits([fit.stderr[name] ** 2 for name in names.split()], variances)
    found = jid.goodness_of_fit(fit, data)
    assert_digits([found.Qr, found.Qw], squares)
    assert (found.Dr, found.Dw) == dof and jid.validate(fit, data).ok
    tails = [
        *stats.chi2.sf([found.Qt, found.Qw, found.Qr], [sum(dof), *dof[::-1]]),
        stats.f.sf(found.F, *dof),
    ]
    np.testing.assert_allclose(found.p, tails, rtol=1e-9)
    assert model.survival(fit.params, model.dose_for(fit.params, 0.03)) == pytest.approx(0.03)
    slopes = jax.grad(model.loglik)(dict.fromkeys(fit.params, 0.5), data)  # dose 0 is among them
    assert np.isfinite(list(slopes.values())).all()


@pytest.mark.slow
def test_means_with_their_replicates():
    options = {"dose": "dilution", "intercept": False, "replicates": "plates"}
    line, parabola = (
        jid.fit(jid.Curve(kind, **options), PLAQUES) for kind in ("linear", "polynomial")
    )
    assert_digits([*line.estimates, *parabola.estimates], "127.730 162.369 -93.385")
    assert_digits(
        [*parabola.errors**2, jid.goodness_of_fit(parabola, PLAQUES).Qr], "75.89 450.06 14.086"
    )
    assert "errors are too small" in line.message
    gain = np.subtract(*(jid.goodness_of_fit(fit, PLAQUES).deviance for fit in (line, parabola)))
    assert jid.compare([line, parabola]).cell("model 2", "LR") == pytest.approx(gain)


@pytest.mark.slow
def test_the_forms_of_chapter_three():
    dose, amount, y = *np.asarray(E_COLI.u).T, np.asarray(E_COLI.y)[:, 0]
    same = (dose[:, None] == dose) & (amount[:, None] == amount)
    z, variance = np.array([(y[rows].mean(), y[rows].var(ddof=1)) for rows in same]).T

    def mean(x):
        return x[1] * amount * np.exp(-x[0] * dose)

    def least_squares(residuals):
        return optimize.least_squares(
            residuals, [0.5, 270], "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15
        ).x

    def linear_form(x):  # (3.4.3), with W = 1 / mean at the estimate
        return np.array([-dose * mean(x), mean(x) / x[1]]) @ ((z - mean(x)) / mean(x))

    scoring, x = jid.fit(EXPONENTIAL, E_COLI).estimates, np.array([0.3, 200])
    gaussian = jid.Curve("exponential", exposure="concentration", family="gaussian")
    for _ in range(8):  # iterated weighted least squares
        x = jid.fit(
            gaussian, jid.Data(y, E_COLI.u, sigma=mean(x) ** 0.5, inputs=E_COLI.inputs)
        ).estimates
    np.testing.assert_allclose(
        [x, optimize.fsolve(linear_form, [0.5, 270], xtol=1e-12)], [scoring] * 2, rtol=1e-8
    )

    for criterion, scale in {
        "empirical": lambda x: variance,
        "neyman": lambda x: z,
        "chi_square": mean,
    }.items():
        found = jid.fit(EXPONENTIAL, E_COLI, jid.Scoring(criterion)).estimates
        expected = least_squares(lambda x, scale=scale: (z - mean(x)) / scale(x) ** 0.5)
        np.testing.assert_allclose(found, expected, rtol=1e-7)
        assert not np.allclose(found, scoring, rtol=1e-6)


def test_the_heterogeneity_factor_applies_only_to_scatter_that_the_curve_cannot_explain():
    plain, y = jid.fit(EXPONENTIAL, E_COLI), np.asarray(E_COLI.y)
    scaled = jid.fit(EXPONENTIAL, E_COLI.with_outputs(3 * y))  # the variance is 3 times the mean
    assert "heterogeneity factor H = 4.32" in scaled.message
    assert scaled.stderr["rate"] ** 2 == pytest.approx(
        float(plain.stderr["rate"]) ** 2 * 30.237 / 21, rel=1e-4
    )
    margin = stats.t.ppf(0.975, 21) * scaled.stderr["rate"]
    for interval in (scaled.confint(), jax.jit(lambda fit: fit.confint())(scaled)):
        assert interval.upper["rate"] - scaled.params["rate"] == pytest.approx(margin)

    bent = jid.fit(EXPONENTIAL, E_COLI.with_outputs(3 * y + 400 * (E_COLI.u[:, :1] == 2)))
    assert bent.history.factor == 1 and "misses the data" in bent.message


def test_a_profile_interval_is_where_the_likelihood_ratio_test_rejects():
    fit = jid.fit(EXPONENTIAL, E_COLI)
    dose, amount, y = *np.asarray(E_COLI.u).T, np.asarray(E_COLI.y)[:, 0]
    for rate in jid.profile(fit, E_COLI).ends[0]:
        shape = amount * np.exp(-rate * dose)
        loglik = stats.poisson.logpmf(y, shape * y.sum() / shape.sum()).sum()
        assert 2 * (fit.loglik - loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "expected", "covariance"),
    [
        ("target", "7.64 5.96 3.13 1.40 .384 .101 .041", [-0.0124, -0.5017, 0.0254]),
        ("weibull", "8.13 5.46 2.97 1.43 .408 .100 .036", [0.0512, -0.0573, -0.0064]),
    ],
)
def test_table_4_7_and_the_covariance_matrices(kind, expected, covariance):
    fit = jid.fit(jid.Curve(kind, exposure="concentration"), STEM_CELLS)
    table = jid.observed_and_expected(fit, STEM_CELLS)
    found = dict(zip(table.columns, np.transpose(table.rows), strict=True))
    assert_digits(found["expected"], expected)
    # At the third dose the counts give 3.833, which the thesis prints as 3.84.
    assert_digits(found["observed"], "8.0 5.39 3.833 1.27 .398 .109 .025")
    assert found["n"].sum() == len(STEM_CELLS) and found["expected fraction"][0] == 1
    assert found["chi-square"].sum() == pytest.approx(jid.goodness_of_fit(fit, STEM_CELLS).Qr)

    matrix, third = jid.covariance_table(fit), fit.names[-1]
    entries = [
        matrix.cell(*pair) for pair in [("scale", "rate"), ("scale", third), ("rate", third)]
    ]
    # The thesis stops iterating at four digits, and prints four decimals.
    np.testing.assert_allclose(entries, covariance, rtol=1e-3, atol=5e-5)
    assert jid.confidence_region(fit).limit == pytest.approx(stats.chi2.ppf(0.95, 3))
