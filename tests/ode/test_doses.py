"""Doses and error models against closed forms, for each model that takes them. Simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxid as jid
from tests.dense import finite_differences

TRUTH = {"F": 0.7, "k": 0.2, "ka": 1.3, "lag": 0.45}
T = np.array([0.3, 1, 2, 2, 5, 12, 13, 20, 30.0])
DOSES = [jid.Doses(-1, 100, repeat=2, every=13), jid.Doses([2, 4], [30, 80], 1, [0, 8.5])]
DATA = jid.Data(np.ones(len(T)), t=T, doses=DOSES)


def closed_form(x):
    """Oral doses with a lag, and a bolus and an infusion into the body."""
    F, k, ka, lag = x
    s = np.maximum(T[:, None] - np.array([-1, 12]) - lag, 0)
    oral = 100 * F * ka / (ka - k) * (np.exp(-k * s) - np.exp(-ka * s)).sum(axis=1)
    running = np.clip(T - 4, 0, 8.5)
    infused = 80 / 8.5 / k * -np.expm1(-k * running) * np.exp(-k * np.maximum(T - 12.5, 0))
    return oral + 30 * np.exp(-k * (T - 2)) * (T > 2) + infused


def drift(p, x, u, t):
    return jnp.array([-p["ka"] * x[0], p["ka"] * x[0] - p["k"] * x[1]])


def observation(p, x, u, t):
    return jid.Normal(x[1], var=1.0)


UPTAKE = {"lag": lambda p: [p["lag"], 0], "bioavailability": lambda p: [p["F"], 1]}


def matrices(p):
    uptake = {name: function(p) for name, function in UPTAKE.items()}
    return jid.Matrices(A=[[-p["ka"], 0], [p["ka"], -p["k"]]], C=[0, 1], R=1, **uptake)


MODELS = {
    "linear": jid.LinearModel(matrices, TRUTH),
    "ode": jid.ODEModel(drift, observation, TRUTH, [0, 0], tolerance=1e-10, **UPTAKE),
    "rk4": jid.NonlinearModel(
        lambda p: jid.Normal(np.zeros(2), var=0.0),
        lambda p, x, u, t, dt: jid.Normal(jid.rk4(drift, p, x, u, t, dt, 1000), var=0.0),
        observation,
        TRUTH,
        **UPTAKE,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_dose_and_its_gradient(name):
    model, x = MODELS[name], np.array([*TRUTH.values()])
    assert_allclose(model.simulate(TRUTH, DATA).mean[:, 0], closed_form(x), rtol=1e-8)
    # A shorter record with fewer doses, in the same stack.
    other = jid.Data(np.ones(3), t=[1, 2, 3], doses=jid.Doses(0, 10, 1))

    def loglik(x):
        curves = np.append(closed_form(x), 10 * np.exp(-x[1] * np.array([1, 2, 3])))
        return stats.norm.logpdf(1, curves).sum()

    value, gradient = jax.value_and_grad(model.loglik)(TRUTH, [DATA, other])
    assert_allclose(value, loglik(x), rtol=1e-8)
    assert_allclose([gradient[k] for k in TRUTH], finite_differences(loglik, x), rtol=1e-6)


def one_compartment(p):
    return jid.Matrices(A=-p["CL"] / p["V"], C=1 / p["V"])


def positive(**values):
    return {name: jid.Param(value, lower=0) for name, value in values.items()}


ERRORS = {
    "log-normal": (
        lambda p, y: jid.LogNormal(y, p["s"] ** 2),
        lambda y, s: stats.lognorm(s, scale=y),
    ),
    "combined": (
        lambda p, y: jid.Normal(y, var=0.01 + (p["s"] * y) ** 2),
        lambda y, s: stats.norm(y, np.sqrt(0.01 + (s * y) ** 2)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ERRORS)
def test_a_fit_with_censored_values_and_what_it_says_of_a_new_regimen(name, tmp_path):
    (error, reference), t = ERRORS[name], np.array([0, 0.5, 1, 2, 4, 8, 11, 13, 16, 23, 30, 36, 40])

    def curve(CL, V):
        return sum(100 / V * np.exp(-CL / V * (t - s)) * (t > s) for s in (0, 12))[1:]

    y = reference(curve(2, 10), 0.1).rvs(random_state=0)
    below, y = y < 0.5, np.maximum(y, 0.5)
    assert 1 < below.sum() < 5

    def loss(x):
        found = reference(curve(*np.exp(x[:2])), np.exp(x[2]))
        return -np.where(below, found.logcdf(y), found.logpdf(y)).sum()

    best = optimize.minimize(loss, np.log([2, 10, 0.1]), tol=1e-10)
    # The first row comes before the dose, where the logarithm of its prediction is −∞.
    data = jid.Data([np.nan, *y], t=t, doses=jid.Doses([0, 12], 100), censored=[0, *below])
    model = jid.LinearModel(one_compartment, positive(CL=1, V=5, s=0.5), error=error)
    fit = jid.fit(model, data)
    assert fit.ok
    assert_allclose([*fit.estimates, -fit.loglik], [*np.exp(best.x), best.fun], rtol=1e-5)

    jid.save(fit, tmp_path / "fit.jaxid")
    found = jid.exposure(
        jid.load(tmp_path / "fit.jaxid", model), jid.Data([0], t=[24], doses=jid.Doses(0, 50))
    )
    CL, V, _ = np.asarray(fit.estimates)
    names = "AUC to infinity", "Cmax", "half-life"
    assert_allclose(
        [found.value[k] for k in names], [50 / CL, 50 / V, np.log(2) * V / CL], rtol=1e-5
    )
    assert_allclose(found.stderr["AUC to infinity"], 50 / CL**2 * fit.stderr["CL"], rtol=1e-4)


def test_two_measurements_at_one_time_with_process_noise():
    t, y = np.array([0, 1, 1, 2.5, 2.5]), np.array([0.3, 1.0, 1.4, -0.2, 0.1])
    covariance = np.exp(-0.5 * np.abs(t[:, None] - t)) + 0.2 * np.eye(5)
    model = jid.LinearModel(
        lambda a: jid.Matrices(A=a, C=1, Q=1, R=0.2), -0.5, initial="stationary"
    )
    stepped = jid.NonlinearModel(
        lambda a: jid.Normal(0.0, var=1.0),
        lambda a, x, u, t, dt: jid.Normal(jnp.exp(a * dt) * x, var=-jnp.expm1(2 * a * dt)),
        lambda a, x, u, t: jid.Normal(x, var=0.2),
        -0.5,
    )
    for each in (model, stepped):
        assert_allclose(
            each.loglik(-0.5, jid.Data(y, t=t)), stats.multivariate_normal(cov=covariance).logpdf(y)
        )


@pytest.mark.parametrize(
    ("model", "extra", "said"),
    [
        (jid.ARX(1, 0), {"doses": jid.Doses(0, 1)}, "have doses"),
        (jid.ARIMA(1, 0, 0), {"censored": np.arange(9) == 2}, "censored"),
        (jid.ARX(1, 0), {"t": T}, "share a time"),
        (MODELS["linear"], {"doses": jid.Doses(0, 1, 2)}, "state 2.*2 states"),
        (MODELS["ode"], {"doses": jid.Doses(0, 1, 2)}, "state 2.*2 states"),
        (MODELS["rk4"], {"censored": np.arange(9) == 2}, "censored"),
        (
            jid.LinearModel(lambda a: jid.Matrices(A=a, C=1, Q=1, R=1), -1.0),
            {"censored": np.arange(9) == 2},
            "known path.*has Q",
        ),
    ],
)
def test_nothing_is_passed_over_in_silence(model, extra, said):
    with pytest.raises(jid.InputError, match=said):
        jid.fit(model, jid.Data(np.sin(np.arange(9)), **extra))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (jid.Binomial(7, 0.3), stats.binom(7, 0.3)),
        (jid.NegativeBinomial(4.0, 2.5), stats.nbinom(2.5, 2.5 / 6.5)),
    ],
)
def test_counts(ours, theirs):
    found = ours.log_prob(jnp.array([3.0])), ours.mean[0], ours.var[0]
    assert_allclose(found, [theirs.logpmf(3), theirs.mean(), theirs.var()])
    draws = jax.vmap(ours.sample)(jax.random.split(jax.random.key(0), 4000))
    assert abs(draws.mean() - theirs.mean()) < 4 * theirs.std() / 4000**0.5
