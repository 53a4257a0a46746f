"""`jid.fit` and `Fit`, on a straight line, for which everything has a closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxid as jid

ROWS = 40
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(ROWS), RNG.uniform(1, 4, ROWS)])
Y = X @ [2, -0.7] + 0.1 * X[:, 1] ** 2 * RNG.normal(size=ROWS)
DATA, PEER = jid.Data(Y, X), sm.OLS(Y, X).fit()
VARIANCE = PEER.ssr / ROWS
COV = VARIANCE * np.linalg.inv(X.T @ X)


def line(p):
    return jid.Matrices(D=p["b"], R=p["variance"])


def line_model(b=(0.0, 0.0), variance=1.0, **bounds):
    params = {"b": jid.Param(b, **bounds), "variance": jid.Param(variance, lower=0)}
    return jid.LinearModel(line, params, continuous=False)


@pytest.fixture(scope="module")
def fit():
    return jid.fit(line_model(), DATA)


def test_estimates_errors_and_criteria(fit):
    assert (bool(fit.ok), fit.status, fit.message) == (True, "converged", "")
    assert fit.names == ("b[0]", "b[1]", "variance")
    assert_allclose(fit.estimates, [*PEER.params, VARIANCE], rtol=1e-6)
    assert_allclose(fit.cov[:2, :2], COV, rtol=1e-6)
    assert_allclose(fit.stderr["variance"], VARIANCE * np.sqrt(2 / ROWS), rtol=1e-6)
    assert_allclose(fit.loglik, PEER.llf, rtol=1e-12)
    assert_allclose([fit.aic, fit.bic], [PEER.aic + 2, PEER.bic + np.log(ROWS)], rtol=1e-12)


def test_history_falls_from_the_start_to_the_optimum(fit):
    loss = np.asarray(fit.history.loss)
    assert_allclose(loss[[0, -1]], [-stats.norm.logpdf(Y).sum(), -PEER.llf], rtol=1e-12)
    assert np.diff(loss).max() < 1e-10


def test_intervals_and_derived_quantities(fit):
    assert_allclose([end["b"] for end in fit.confint(0.9)], PEER.conf_int(0.1).T, rtol=1e-6)
    root, (a, b) = fit.derived(lambda p: -p["b"][0] / p["b"][1]), PEER.params
    slope = np.array([-1 / b, a / b**2])
    assert_allclose([root.value, root.stderr], [-a / b, np.sqrt(slope @ COV @ slope)], rtol=1e-6)


def test_summary(fit):
    summary = fit.summary(lambda p: {"<sd>": jnp.sqrt(p["variance"])})
    assert_allclose(summary.to_frame().loc["b[1]", "estimate"], PEER.params[1], rtol=1e-6)
    assert_allclose(summary.cell("<sd>", "estimate"), np.sqrt(VARIANCE), rtol=1e-6)
    assert f"AIC {PEER.aic + 2:.2f}" in summary
    assert "&lt;sd&gt;" in summary._repr_html_()


def test_sandwich_errors_are_whites():
    fit = jid.fit(line_model(), DATA, jid.MaximumLikelihood(covariance="sandwich"))
    assert_allclose(fit.cov[:2, :2], PEER.cov_HC0, rtol=1e-5)


def test_observed_hessian_differs_from_the_information_where_the_model_bends():
    def bent(p):
        return jid.Matrices(D=[p, -(p**2)], R=1)

    model = jid.LinearModel(bent, 0.5, continuous=False)
    fit = jid.fit(model, DATA, jid.MaximumLikelihood(covariance="hessian"))
    p = float(fit.params)
    information, errors = np.sum((X @ [1, -2 * p]) ** 2), Y - X @ [p, -(p**2)]
    hessian = information + 2 * errors @ X[:, 1]
    assert abs(hessian / information - 1) > 0.05
    assert_allclose(fit.stderr, hessian**-0.5, rtol=1e-6)


@pytest.mark.parametrize("optimizer", ["nelder_mead", optax.adam(0.05)], ids=["simplex", "adam"])
def test_other_optimisers(optimizer):
    fit = jid.fit(line_model(), DATA, jid.MaximumLikelihood(optimizer))
    assert fit.ok
    assert_allclose(fit.estimates, [*PEER.params, VARIANCE], rtol=1e-5)


@pytest.mark.parametrize(("y_unit", "x_unit"), [(1e-6, 1), (1e8, 1), (1, 1e9), (1e-5, 1e7)])
def test_units_do_not_matter_even_from_the_same_start(fit, y_unit, x_unit):
    scaled = jid.fit(line_model(), jid.Data(Y * y_unit, X * [1, x_unit]))
    factors = np.array([y_unit, y_unit / x_unit, y_unit**2])
    assert scaled.ok
    assert_allclose(scaled.estimates / factors, fit.estimates, rtol=1e-5)
    assert_allclose(scaled.errors / factors, fit.errors, rtol=1e-5)


def test_a_parameter_on_its_bound_is_noted_and_ok():
    fit = jid.fit(line_model(b=(1, 1), lower=[-np.inf, 0]), DATA)
    assert fit.ok
    assert "b[1] ended on its lower bound, 0" in fit.message
    assert_allclose(fit.estimates, [Y.mean(), 0, Y.var()], rtol=1e-6, atol=0)


def test_every_kind_of_number_gives_one_result_and_one_compilation(compilations):
    y, x = np.round(10 * Y).astype(int), np.round(X).astype(int)
    first = jid.fit(line_model(), jid.Data(y.tolist(), x.tolist()))
    with compilations() as compiled:
        for dtype in (np.int32, np.float32, np.float64):
            model = line_model(b=np.zeros(2, dtype), variance=dtype(1))
            data = jid.Data(y.astype(dtype), x.astype(dtype), outputs=dtype.__name__)
            assert np.array_equal(jid.fit(model, data).estimates, first.estimates)
    assert not compiled
    with compilations() as compiled:
        jax.jit(lambda x: x + 1)(1)
    assert compiled


def test_a_non_finite_start_says_so():
    with pytest.warns(jid.FitWarning, match="not finite at the starting values"):
        fit = jid.fit(line_model(variance=0), DATA)
    assert (bool(fit.ok), fit.status) == (False, "non_finite_start")
    assert np.isnan(fit.errors).all()


def test_an_unused_parameter_is_named():
    with pytest.warns(jid.FitWarning, match=r"does not depend on b\[1\]"):
        fit = jid.fit(line_model(), jid.Data(Y, X * [1, 0]))
    assert_allclose(fit.stderr["b"], [Y.std() / np.sqrt(ROWS), np.nan], rtol=1e-6)


def test_parameters_may_be_an_equinox_module():
    class Line(eqx.Module):
        layer: eqx.nn.Linear
        variance: jid.Param

    layer = eqx.nn.Linear(2, 1, use_bias=False, key=jax.random.key(0))
    model = jid.LinearModel(
        lambda p: jid.Matrices(D=p.layer.weight, R=p.variance),
        Line(layer, jid.Param(1, lower=0)),
        continuous=False,
    )
    assert_allclose(jid.fit(model, DATA).params.layer(X[3]), PEER.fittedvalues[3], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((line, DATA), "not function"),
        ((line_model(), Y), "Wrap arrays"),
        ((line_model(), []), "empty"),
        ((line_model(), DATA, "ml"), "method must be"),
        ((line_model(), DATA, None, 3), "key must be"),
        ((line_model(), DATA.with_outputs(Y * np.nan)), "Every output value is missing"),
    ],
)
def test_bad_calls_are_named(arguments, message):
    with pytest.raises(jid.InputError, match=message):
        jid.fit(*arguments)


@pytest.mark.parametrize(
    "model",
    [
        jid.LinearModel(
            lambda p: jid.Matrices(A=-p["k"], B=1, C=1, Q=p["q"], R=0.3), {"k": 0.5, "q": 1.0}
        ),
        jid.ARX(2, 2),
    ],
    ids=["state space", "ARX"],
)
@pytest.mark.slow
def test_similar_lengths_share_a_program_and_padding_changes_nothing(model, compilations):
    u, e = np.random.default_rng(0).normal(size=(2, 220))
    y = np.convolve(u + e, 0.6 ** np.arange(30))[:220]

    def fit_and_predict(rows):
        data = jid.Data(y[:rows], u[:rows])
        fit = jid.fit(model, data)
        return fit, fit.predict(data), fit.summary()

    fit_and_predict(200)
    with compilations() as compiled:
        fit, prediction, _ = [fit_and_predict(rows) for rows in (197, 220, 211)][-1]
    assert compiled == []
    data = jid.Data(y[:211], u[:211])
    unpadded = jax.jit(lambda data: jid.fit(model, data))(data)
    np.testing.assert_allclose(fit.estimates, unpadded.estimates, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, unpadded.cov, rtol=1e-6)
    np.testing.assert_allclose(prediction.mean, jax.jit(fit.predict)(data).mean, atol=1e-12)
    assert (fit.n_obs, fit.loglik) == (unpadded.n_obs, pytest.approx(float(unpadded.loglik)))


def test_a_regression_sees_its_own_rows_only():
    x = np.arange(11.0) ** 2
    centred = jid.Regression(
        lambda p, x: p[0] + p[1] * (x["u"] - x["u"].mean()), np.ones(2), "gaussian"
    )
    data = jid.Data(np.sqrt(x), x)
    fit = jid.fit(centred, data, jid.MaximumLikelihood())
    assert float(fit.estimates[0]) == pytest.approx(5)
    assert float(fit.simulate(data).mean.mean()) == pytest.approx(5)
