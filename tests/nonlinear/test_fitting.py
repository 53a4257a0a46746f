from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxid as jid
from jaxid.data.records import as_records
from jaxid.nonlinear import kalman
from jaxid.nonlinear.expectation import expected_loglik
from jaxid.nonlinear.iteration import expectation
from tests.nonlinear.systems import disguised, linear, nonlinear, record

RECORDS, KEY = [record(60), record(40, seed=1)], jax.random.key(0)
START = {"a": 0.1, "b": 0.0, "q": 2.0}


@pytest.fixture(scope="module")
def best():
    return jid.fit(linear, RECORDS)


@pytest.mark.slow
def test_exact_em_never_lowers_the_likelihood_and_ends_at_its_maximum(best):
    fit = jid.fit(linear.starting_at(START), RECORDS, jid.ExactEM())
    assert fit.ok and np.diff(fit.history.loss).max() < 1e-10
    assert fit.history.loss[0] - fit.history.loss[-1] > 10
    np.testing.assert_allclose(fit.estimates, best.estimates, atol=1e-4)
    np.testing.assert_array_equal(fit.history.path[0], list(START.values()))


@pytest.mark.parametrize(
    ("model", "smoother"), [(nonlinear, "mcmc"), (nonlinear, "exact"), (disguised, "exact")]
)
@pytest.mark.slow
def test_the_slope_of_q_is_the_score(model, smoother):
    records, x = as_records(RECORDS), jnp.array([0.5, 0.5, 2.0])

    def slope(key):
        smoothed, starts, _ = expectation(model, x, records, key, 300, smoother)
        return jax.grad(
            lambda y: expected_loglik(model.system_at(y), smoothed, starts, model.system_at(x))
        )(x)

    slopes = np.asarray(jax.jit(lambda keys: jax.lax.map(slope, keys))(jax.random.split(KEY, 8)))
    score = jax.grad(lambda x: linear.loglik(linear.space.tree(x), RECORDS))(x)
    assert (np.abs(slopes.mean(0) - score) < stats.t(7).isf(1e-4) * stats.sem(slopes)).all()
    assert (10 * stats.sem(slopes) < np.abs(score)).all()


@pytest.mark.slow
def test_the_default_fit_of_a_linear_model_is_exact_and_compiles_once(best, compilations):
    fit = jid.fit(nonlinear.starting_at(START), RECORDS, key=KEY)
    assert fit.ok and fit.history.iterations < 1000 and fit.history.refinement == 1
    np.testing.assert_allclose(fit.estimates, best.estimates, atol=1e-3)
    np.testing.assert_allclose(fit.errors, best.errors, rtol=1e-2)
    assert abs(fit.loglik - best.loglik) < 4 * fit.loglik_error
    assert "(Monte Carlo)" in fit.summary()

    stuck = nonlinear.starting_at(START | {"q": 0.0})
    with compilations() as events, pytest.warns(jid.FitWarning, match="fixed point"):
        fit = jid.fit(stuck, RECORDS, key=KEY)
    assert fit.status == "no_density" and np.isnan(fit.errors).all() and not events


@pytest.mark.slow
@pytest.mark.long
def test_particles_alone_find_the_maximum_and_its_errors(best, capsys):
    fit = jid.fit(
        disguised.starting_at(START), RECORDS, jid.ParticleEM(iterations=10, progress=True), KEY
    )
    assert "10/10" in capsys.readouterr().err
    assert fit.ok and fit.history.refinement == 2
    assert best.loglik - linear.loglik(fit.params, RECORDS) < 0.3
    np.testing.assert_allclose(fit.errors, best.errors, rtol=0.3)


@pytest.mark.slow
def test_a_closed_form_m_step_and_averaging():
    from experiments.particle_em import BLANK, linear, linear_by_particles

    def closed_form(p, smoothed):  # (69)
        weighted = (smoothed.weights * smoothed.rows.moves[:, None])[..., None] * smoothed.x
        return {"a": jnp.sum(weighted * smoothed.successor) / jnp.sum(weighted * smoothed.x)}

    data, model = (
        linear.sample(linear.params, BLANK, KEY),
        linear_by_particles.starting_at({"a": 0.2}),
    )
    method = jid.ParticleEM(50, 20, "exact", refine=False, averaging=20)
    automatic, closed = (
        jax.jit(lambda key, m=m: jid.fit(model, data, m, key).history.path[:, 0])(KEY)
        for m in (method, replace(method, m_step=closed_form))
    )
    steps = np.abs(np.diff(closed))
    np.testing.assert_allclose(automatic[1], closed[1], atol=0.05 * steps[0])
    np.testing.assert_allclose(automatic[5:], closed[5:], atol=steps[5:20].max())
    assert steps[30:].mean() < steps[10:20].mean() / 4


def test_sigma_points_get_the_moments_of_a_square():
    state = kalman.Belief(jnp.array([2.0]), jnp.array([[0.5]]))
    mean, cov = kalman.unscented(lambda x: jid.Normal(x**2, var=0.1), state, None).belief()
    assert (mean[0], cov[0, 0]) == pytest.approx((4.5, 4 * 4 * 0.5 + 2 * 0.5**2 + 0.1))


@pytest.mark.slow
def test_output_error_on_irregular_times_is_poisson_regression():
    import statsmodels.api as sm

    def transition(p, x, u, t, dt):
        return jid.Normal(jid.rk4(lambda p, x, u, t: -p["rate"] * x, p, x, u, t, dt, 40), var=0)

    model = jid.NonlinearModel(
        lambda p: jid.Normal(jnp.exp(p["first"]), var=0),
        transition,
        lambda p, x, u, t: jid.Poisson(x),
        {"first": 3.0, "rate": 0.1},
    )
    t, y = np.array([0, 0.3, 1, 1.2, 2.5, 4]), np.array([50, 41, np.nan, 30, 11, 7])
    fit = jid.fit(model, jid.Data(y, t=t), jid.OutputError())
    peer = sm.GLM(y, sm.add_constant(-t), sm.families.Poisson(), missing="drop").fit()
    np.testing.assert_allclose([fit.estimates, fit.errors], [peer.params, peer.bse], rtol=1e-5)
    assert fit.loglik == pytest.approx(peer.llf) and not fit.message


def test_output_error_says_that_it_left_the_noise_out():
    def transition(p, x, u, t):
        return jid.Normal(p * x, var=0.5)

    model = jid.NonlinearModel(
        lambda p: jid.Normal(8.0, var=0), transition, lambda p, x, u, t: jid.Normal(x, var=1), 0.4
    )
    fit = jid.fit(model, jid.Data([8, 4, 2, 1]), jid.OutputError())
    assert float(fit.params) == pytest.approx(0.5) and "left out the noise" in fit.message


@pytest.mark.slow
def test_particle_errors_beside_a_bound_carry_a_caution():
    model = jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=1.0),
        lambda p, x, u, t: jid.Normal(p["a"] * x, var=p["q"]),
        lambda p, x, u, t: jid.StudentT(1e4, x, p["r"] ** 0.5),
        {"a": 0.5, "q": jid.Param(1.0, 0), "r": jid.Param(1.0, 0)},
    )
    data = model.sample({"a": 0.8, "q": 0.5, "r": 0.3}, jid.Data(np.zeros(60)), KEY)
    fit = jid.fit(model, data, key=KEY)
    assert np.any(fit.estimates[1:] < 2 * fit.errors[1:]) and "A bound lies" in fit.message


@pytest.mark.slow
def test_exact_em_is_not_changed_by_padding():
    data, method = record(59), jid.ExactEM(5, 0)
    unpadded = jax.jit(lambda data: jid.fit(linear, data, method))(data)
    with pytest.warns(jid.FitWarning):
        fit = jid.fit(linear, data, method)
    # An M step ends at a gain of 1e-14 of Q, so rounding decides a last step of about 1e-7.
    np.testing.assert_allclose(fit.history.path, unpadded.history.path, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxid.FitWarning")
@pytest.mark.long
def test_a_network_learns_the_drift():
    def model(drift, params):
        return jid.NonlinearModel(
            lambda p: jid.Normal(0.0, var=1.0),
            lambda p, x, u, t: jid.Normal(drift(p, x) + u, var=p["q"]),
            lambda p, x, u, t: jid.Normal(x, var=0.05),
            params,
        )

    truth = model(lambda p, x: 1.5 * jnp.sin(x), {"q": 0.05})
    # 22 weights and an error variance near 0.12 leave an error of about 0.05 at this length.
    blank = jid.Data(np.zeros(1200), jid.inputs.white(1200, KEY) / 2)
    data = truth.sample(truth.params, blank, KEY)
    network = eqx.nn.MLP(1, 1, 7, 1, jnp.tanh, key=KEY)
    learner = model(lambda p, x: p["net"](x), {"net": network, "q": jid.Param(1.0, lower=0)})
    fit = jid.fit(learner, data, key=KEY)
    # A neuron may sharpen into a step for ever, so the function settles and the weights need not.
    assert fit.status in ("converged", "inseparable", "em_unfinished")
    assert np.abs(fit.history.path[:101]).max() < 1e3  # they creep, and do not leap
    x = jnp.linspace(-2, 2, 21)[:, None]
    assert np.std(jax.vmap(fit.params["net"])(x) - 1.5 * np.sin(x)) < 0.1
    assert fit.loglik > truth.loglik(truth.params, data, KEY, 10_000) - 1
