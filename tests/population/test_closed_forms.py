"""Simulated subjects, against dense Gaussians, plain integration and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxid as jid
from jaxid.population.diagnostics import diagnostics
from jaxid.population.effects import shifted
from tests.lowering import foreign_calls

slow = pytest.mark.slow
LINE = jid.Regression(lambda p, x: p["a"] + p["b"] * x["x"], {"a": 0.0, "b": 0.0}, "gaussian")
LINES = jid.Population(LINE, {"a": 1.0, "b": 1.0}, correlated=True)
COUNTS = jid.Population(
    jid.Regression(
        lambda p, x: p["rate"] * jnp.exp(p["b"] * x["x"]),
        {"rate": jid.Param(1.0, lower=0), "b": 0.0},
    ),
    {"rate": 0.5},
)


def lines(seed=0, slopes=0.4, count=25):
    random, records = np.random.default_rng(seed), []
    for i in range(count):
        x, z = random.uniform(0, 4, 3 + i % 6), random.normal(size=2)
        y = 3 + 1.2 * z[0] + (-1 + slopes * (0.6 * z[0] + 0.8 * z[1])) * x
        records.append(jid.Data(y + 0.5 * random.normal(size=len(x)), x, inputs="x", name=f"s{i}"))
    return records


def gaussian(p, record):
    """The design, the covariance of the effects, and that of the measurements."""
    X, (a, b) = sm.add_constant(np.asarray(record.u)), p["spread"].values()
    both = a * b * p["correlation"]["a, b"]
    omega = np.array([[a**2, both], [both, b**2]])
    return X, omega, X @ omega @ X.T + float(p["sigma"]) ** 2 * np.eye(len(X))


@pytest.fixture(scope="module")
def fitted():
    return jid.fit(LINES, lines(), jid.Laplace(tolerance=1e-7))


def test_effects_are_normal_on_the_scale_that_the_bounds_give():
    lower, upper = np.array([-np.inf, 2, -np.inf, 1]), np.array([np.inf, np.inf, 5, 11])
    moved = shifted(np.full(4, 3.0), lower, upper, np.full(4, np.log(2)))
    assert_allclose(moved, [3 + np.log(2), 4, 1, 1 + 10 / 3])


@slow
def test_a_linear_mixed_model_is_statsmodels(fitted):
    records, p = lines(), fitted.params
    y, x = (np.concatenate([getattr(r, name)[:, 0] for r in records]) for name in "yu")
    X, groups = sm.add_constant(x), np.repeat(range(25), list(map(len, records)))
    peer = sm.MixedLM(y, X, groups, X).fit(reml=False, method="bfgs", gtol=1e-9)
    assert fitted.ok and not fitted.message
    assert float(fitted.loglik) == pytest.approx(peer.llf, abs=1e-8)
    assert_allclose([*p["typical"].values(), p["sigma"] ** 2], [*peer.fe_params, peer.scale], 1e-6)
    assert_allclose(gaussian(p, records[0])[1], peer.cov_re, 1e-6)
    assert_allclose([*fitted.stderr["typical"].values()], peer.bse_fe, 1e-5)
    own = jid.individuals(fitted, records)
    assert_allclose(np.transpose([*own.effects.values()]), [*peer.random_effects.values()], 0, 1e-6)
    assert_allclose(
        own["s3"].value["b"], peer.fe_params[1] + np.ravel(peer.random_effects[3])[1], 1e-6
    )
    # The population's own uncertainty adds a little.
    alone = np.sqrt(np.asarray(peer.random_effects_cov[3])[1, 1])
    assert alone < own["s3"].stderr["b"] < 1.1 * alone
    assert own.shrinkage["b"] == pytest.approx(
        1 - np.std(own.effects["b"], ddof=1) / p["spread"]["b"]
    )
    history = fitted.history
    assert abs(history.sampled_loglik - peer.llf) < 4 * history.sampled_error < 1


@slow
def test_likelihoods_predictions_and_residuals_are_the_dense_gaussians(fitted):
    records, p = lines(), fitted.params
    terms, weighted = fitted.model.loglik_by_record(p, records), diagnostics(fitted, records)
    found = zip(records, fitted.simulate(records), fitted.predict(records), strict=True)
    for i, (record, population, own) in enumerate(found):
        X, omega, V = gaussian(p, record)
        y, mean = np.asarray(record.y)[:, 0], X @ [*p["typical"].values()]
        assert terms[i] == pytest.approx(stats.multivariate_normal.logpdf(y, mean, V), abs=1e-9)
        assert_allclose([population.mean[:, 0], population.var[:, 0]], [mean, np.diag(V)])
        shared = X @ omega @ X.T
        assert_allclose(own.mean[:, 0], mean + shared @ np.linalg.solve(V, y - mean))
        assert_allclose(own.var[:, 0], np.diag(V - shared @ np.linalg.solve(V, shared)))
        white = np.linalg.solve(np.linalg.cholesky(V), y - mean)
        assert_allclose(weighted.weighted[weighted.subject == i, 0], white, atol=1e-8)


@slow
def test_saving_profiles_comparison_and_a_spread_of_nothing(fitted, tmp_path):
    jid.save(fitted, tmp_path / "fit.jaxid")
    bare, whole = (jid.load(tmp_path / "fit.jaxid", model) for model in (None, LINES))
    assert str(bare) == str(whole) == str(fitted)
    assert_allclose(whole.predict(lines())[2].mean, fitted.predict(lines())[2].mean)
    with pytest.raises(jid.InputError, match="varying"):
        jid.load(tmp_path / "fit.jaxid", replace_varying(LINES))

    ends = jid.profile(fitted, lines()).ends[fitted.names.index("typical.b")]
    assert_allclose(ends, [end["typical"]["b"] for end in fitted.confint()], atol=0.01)

    apart = jid.Population(LINE, {"a": 1.0, "b": 1.0})
    table = jid.compare({"apart": jid.fit(apart, lines()), "together": fitted})
    assert table.cell("together", "p") == pytest.approx(
        stats.chi2.sf(table.cell("together", "LR"), 1)
    )

    # Every subject has exactly the same least-squares slope.
    parallel = [
        r.with_outputs(r.y - (np.polyfit(r.u[:, 0], r.y[:, 0], 1)[0] + 1) * r.u)
        for r in lines(slopes=0)
    ]
    flat = jid.fit(apart, parallel)
    assert flat.ok and flat.params["spread"]["b"] == 0
    assert "spread.b ended on its lower bound" in flat.message
    assert jid.individuals(flat, parallel).shrinkage["b"] == 1


def replace_varying(model):
    return jid.extend.replaced(model, varying=model.varying[::-1])


@slow
def test_a_random_level_under_process_noise_is_a_dense_gaussian():
    def matrices(p):
        return jid.Matrices(A=-p["k"], C=1, Q=p["q"], R=0.1, output_bias=p["level"])

    start = {"k": jid.Param(1.0, lower=0), "q": jid.Param(1.0, lower=0), "level": 0.0}
    model = jid.Population(jid.LinearModel(matrices, start, initial="stationary"), {"level": 1.0})

    def covariance(t, k, q, spread):
        return q / (2 * k) * np.exp(-k * abs(t[:, None] - t)) + spread**2 + 0.1 * np.eye(len(t))

    random, records = np.random.default_rng(1), []
    for i in range(20):
        t = np.cumsum(random.uniform(0.2, 1.5, 8 + i % 5))
        y = random.multivariate_normal(np.full(len(t), 4), covariance(t, 0.7, 0.5, 1.5))
        records.append(jid.Data(np.where(np.arange(len(t)) == i, np.nan, y), t=t))

    def dense(x):
        (spread, k, level, q), total = x, 0
        for t, y in ((np.asarray(r.t), np.asarray(r.y)[:, 0]) for r in records):
            t, y = t[~np.isnan(y)], y[~np.isnan(y)]
            total += stats.multivariate_normal.logpdf(y - level, cov=covariance(t, k, q, spread))
        return total

    fit = jid.fit(model, records, jid.Laplace(tolerance=1e-7, starts=1))
    x = np.asarray(fit.estimates)
    assert fit.ok and float(fit.loglik) == pytest.approx(dense(x), abs=1e-8)
    slope = [(dense(x + step) - dense(x - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    assert_allclose(np.asarray(fit.cov) @ slope, 0, atol=1e-6)


def sparse_counts():
    random, x = np.random.default_rng(2), np.array([0.0, 1.0])
    means = 0.05 * np.exp(0.5 * x + 2.2 * random.normal(size=(300, 1)))
    return [jid.Data(y, x, inputs="x") for y in random.poisson(means)]


@slow
def test_a_poor_approximation_is_noticed_and_quadrature_mends_it():
    records = sparse_counts()  # more than one batch of subjects
    rough, fine = (jid.fit(COUNTS, records, jid.Laplace(nodes)) for nodes in (1, 61))
    assert rough.ok and "approximation is poor" in rough.message and not fine.message
    spread, b, rate = map(float, fine.estimates)
    y, z = np.array([r.y[:, 0] for r in records]), np.linspace(-9, 9, 9001)
    means = rate * np.exp(b * np.arange(2) + spread * z[:, None])
    densities = stats.poisson.pmf(y[:, None], means).prod(axis=2) * stats.norm.pdf(z)
    exact = np.log(integrate.trapezoid(densities, z)).sum()
    assert float(fine.loglik) == pytest.approx(exact, abs=1e-3)
    assert abs(fine.history.sampled_loglik - exact) < 4 * fine.history.sampled_error


@slow
def test_laplaces_value_and_its_exact_gradient():
    records = sparse_counts()[:6]

    def by_hand(x):
        (spread, b, rate), total = x, 0
        for y in (np.asarray(r.y)[:, 0] for r in records):
            base = rate * np.exp(b * np.arange(2))

            def slope(z, y=y, base=base):
                return spread * np.sum(y - base * np.exp(spread * z)) - z

            z = optimize.brentq(slope, -9, 9, xtol=1e-15)
            means = base * np.exp(spread * z)
            total += stats.poisson.logpmf(y, means).sum() - z**2 / 2
            total -= np.log1p(spread**2 * means.sum()) / 2
        return total

    x = np.array([1.3, 0.4, 0.5])
    loglik = jax.value_and_grad(lambda x: COUNTS.loglik(COUNTS.space.tree(x), records))
    value, gradient = jax.jit(loglik)(x)
    assert value == pytest.approx(by_hand(x), abs=1e-8)
    differences = [(by_hand(x + step) - by_hand(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(gradient, differences, atol=1e-6)


@slow
def test_a_subject_without_a_smooth_mode_is_named():
    corner = jid.Regression(lambda p, x: jnp.abs(p["a"]) + 0 * x["x"], {"a": 3.0}, "gaussian")
    model = jid.Population(corner, {"a": jid.Param(1.0, fixed=True)})
    random = np.random.default_rng(0)
    levels = {"ann": 3, "bob": -2, "cy": 4, "di": 2.5}  # no value of a reaches below 0
    records = [
        jid.Data(level + 0.1 * random.normal(size=8), np.ones(8), sigma=0.1, inputs="x", name=name)
        for name, level in levels.items()
    ]
    with pytest.warns(jid.FitWarning, match="No mode was found for subject bob."):
        fit = jid.fit(model, records, jid.Laplace(starts=1))
    own = jid.individuals(fit, records)
    assert fit.status == "mode_not_found" and own.found.tolist() == [True, False, True, True]
    assert np.isnan(own["bob"].value["a"]) and np.isfinite(own["cy"].value["a"])


@slow
@pytest.mark.long
def test_a_bootstrap_draws_subjects_and_runs_under_vmap():
    """Balanced subjects, for which the typical value is the mean of their means."""
    level = jid.Regression(lambda p, x: p["a"] + 0 * x["x"], {"a": 0.0}, "gaussian")
    random = np.random.default_rng(0)
    y = 5 + 2 * random.normal(size=(30, 1)) + random.normal(size=(30, 4))
    records = [jid.Data(row, np.ones(4), inputs="x") for row in y]
    model, method = jid.Population(level, {"a": 1.0}), jid.Laplace(starts=1)
    fit = jid.fit(model, records, method)
    study = jid.bootstrap(fit, records, n=400, batching="vmap")
    assert np.all(study.results.ok)
    found, subjects = np.asarray(study.results.params["typical"]["a"]), model.records(records)
    weights = subjects.resampled(
        jax.random.split(jax.random.fold_in(jax.random.key(0), 7))[0]
    ).weights
    assert found[7] == pytest.approx(np.average(y.mean(axis=1), weights=weights), abs=1e-4)
    assert found.std() == pytest.approx(y.mean(axis=1).std() / 30**0.5, rel=4 / 800**0.5)
    truth = fit.params
    assert (
        foreign_calls(lambda key: jid.fit(model, fit.model.sample(truth, records, key), method))
        == set()
    )


@slow
def test_binomial_subjects_have_laplaces_likelihood():
    dose, total = np.array([0, 1.0, 3, 9]), np.array([7, 20, 12, 15])
    counts = np.array([[0, 2, 7, 14], [0, 9, 11, 15], [0, 0, 2, 9]], float)
    records = [jid.Data(y, np.column_stack([dose, total]), inputs=["dose", "n"]) for y in counts]
    assay = jid.Curve("hill", trials="n", fixed={"E0": 0, "Einf": 1})
    params = {
        "typical": {"E0": 0.0, "ED50": 2.5, "Einf": 1.0, "slope": 1.7},
        "spread": {"ED50": 0.6},
    }

    def share(z):
        return dose**1.7 / (dose**1.7 + (2.5 * np.exp(0.6 * z)) ** 1.7)

    def by_hand(y):
        mode = optimize.minimize_scalar(
            lambda z: z**2 / 2 - stats.binom.logpmf(y, total, share(z)).sum(), (-1, 1), tol=1e-12
        )
        curvature = 1 + (0.6 * 1.7) ** 2 * np.sum(total * share(mode.x) * (1 - share(mode.x)))
        return -mode.fun - np.log(curvature) / 2

    found = jid.Population(assay, {"ED50": 0.3}).loglik(params, records)
    assert float(found) == pytest.approx(sum(map(by_hand, counts)), abs=1e-6)
