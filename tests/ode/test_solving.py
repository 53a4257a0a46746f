"""Differential equations against SciPy, on simulated data unless a file is read."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize

import jaxid as jid
from tests.dense import finite_differences

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxid.FitWarning")]


def positive(**values):
    return {name: jid.Param(value, lower=0) for name, value in values.items()}


def stepped(drift, x0, observation, params, steps, **options):
    return jid.NonlinearModel(
        lambda p: jid.Normal(x0, var=0.0),
        lambda p, x, u, t, dt: jid.Normal(jid.rk4(drift, p, x, u, t, dt, steps), var=0.0),
        observation,
        params,
        **options,
    )


def test_robertsons_reactions_agree_with_radau():
    def drift(k, x, u, t):
        first, second = k * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-first, first - second, second]

    t = np.append(0, np.logspace(-2, 5, 8))

    def radau(k):
        field = lambda t, x: drift(k[0], x, None, t)  # noqa: E731
        return integrate.solve_ivp(
            field, t[[0, -1]], [1, 0, 0], "Radau", t, rtol=1e-10, atol=1e-16
        ).y.T

    model = jid.ODEModel(drift, lambda k, x, u, t: jid.Normal(x[0], var=1.0), 0.04, [1, 0, 0])
    found, slope = jax.jvp(lambda k: model.states(k, jid.Data(0 * t, t=t)), (0.04,), (1.0,))
    assert_allclose(found, radau([0.04]), rtol=1e-6)
    assert_allclose(slope[3:], finite_differences(radau, np.array([0.04]))[3:, :, 0], rtol=1e-3)


@pytest.mark.parametrize("hold", ["linear", "cubic"])
def test_an_input_between_its_rows(hold):
    t = np.cumsum(np.random.default_rng(0).uniform(0.3, 1, 15))
    u = np.sin(t)
    spline = interpolate.make_interp_spline(
        t, u, *((1,) if hold == "linear" else (3, None, "natural"))
    )
    data, area = jid.Data(u, u, t), spline.antiderivative()
    parts = lambda p, x, u, t: p * u, lambda p, x, u, t: jid.Normal(x, var=1.0)
    solved = jid.ODEModel(*parts, 2.0, 0.0, hold)
    for model in (solved, stepped(parts[0], 0.0, parts[1], 2.0, 1, hold=hold)):
        assert_allclose(model.simulate(2.0, data).mean[:, 0], 2 * (area(t) - area(t[0])), atol=1e-8)


def test_too_few_steps_are_noticed_and_a_solver_needs_none():
    t, truth = np.array([0, 0.08, 0.25, 0.5, 1, 2, 4, 8, 12, 24, 36, 48]), [10, 12, 4, 1.8, 1.0]

    def drift(q, x, u=None, t=None):
        exchange, c = q[3] * x[0] - q[4] * x[1], x[0] / q[0]
        return [-q[1] * c / (q[2] + c) - exchange, exchange]

    def logs(q):
        found = integrate.solve_ivp(
            lambda _, x: drift(q, x), (0, 48), [400, 0], "LSODA", t, rtol=1e-11, atol=1e-12
        )
        return np.log(found.y[0] / q[0])

    y = logs(truth) + 0.05 * np.random.default_rng(0).normal(size=len(t))
    y[0], start = np.nan, np.array([12, 10, 5, 1, 0.7, 0.1])
    best = optimize.least_squares(lambda q: (logs(q) - y)[1:], start[:5], diff_step=1e-5).x
    params, data = jid.Param(start, lower=0), jid.Data(y, t=t)

    def observation(q, x, u, t):
        return jid.Normal(jnp.log(x[0] / q[0]), var=q[5] ** 2)

    fit = jid.fit(jid.ODEModel(drift, observation, params, [400, 0]), data)
    assert fit.ok
    assert_allclose(fit.estimates[:5], best, rtol=1e-3)
    coarse = stepped(drift, np.array([400.0, 0]), observation, params, 10)
    fit = jid.fit(coarse, data, jid.OutputError(starts=1))
    assert fit.status == "too_coarse" and "Raise steps" in fit.message


def test_a_power_of_a_state_that_starts_at_zero():
    t = 0.25 * np.arange(40)

    def effect(k, n):
        c = -np.expm1(-k * np.minimum(t, 5)) / k * np.exp(-k * np.maximum(t - 5, 0))
        return c**n / (1 + c**n)

    y = effect(0.5, 0.7) + 0.01 * np.random.default_rng(0).normal(size=40)
    model = stepped(
        lambda p, x, u, t: u - p["k"] * x,
        0.0,
        lambda p, x, u, t: jid.Normal(x ** p["n"] / (1 + x ** p["n"]), var=p["r"]),
        positive(k=0.3, n=0.8, r=0.01),
        steps=2,
    )
    fit = jid.fit(model, jid.Data(y, 1.0 * (t < 5), t), jid.OutputError(starts=1))
    assert fit.ok and np.isfinite(fit.errors).all()
    assert_allclose(
        fit.estimates[:2], optimize.least_squares(lambda p: effect(*p) - y, [0.3, 1]).x, 1e-4
    )


def test_a_row_without_an_output_may_predict_the_logarithm_of_zero():
    t = np.array([0, 1, 2, 4, 8, 12.0])
    y = np.log(10) - 0.2 * t + 0.1 * np.random.default_rng(0).normal(size=6)
    model = jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=0.0),
        lambda p, x, u, t, dt: jid.Normal((x + u) * jnp.exp(-p["k"] * dt), var=0.0),
        lambda p, x, u, t: jid.Normal(jnp.log(x / p["V"]), var=p["s"] ** 2),
        positive(k=0.1, V=5.0, s=0.2),
    )
    fit = jid.fit(model, jid.Data([np.nan, *y[1:]], 100.0 * (t == 0), t), jid.OutputError())
    slope, level = np.polyfit(t[1:], y[1:], 1)
    assert fit.ok
    assert_allclose([fit.params["k"], fit.params["V"]], [-slope, 100 / np.exp(level)], rtol=1e-6)


def test_coulomb_friction_is_named_as_the_cause_of_a_stall():
    def drift(p, x, u, t):
        return [x[1], (u[0] - p[1] * x[1] - p[2] * jnp.sign(x[1]) - p[3]) / p[0]]

    t = 0.005 * np.arange(1000)
    start = jid.Param(np.array([80, 150, 15, 0, 1e-3]), lower=[0, 0, 0, -np.inf, 0])
    model = stepped(drift, np.zeros(2), lambda p, x, u, t: jid.Normal(x[0], var=p[4]), start, 1)
    blank = jid.Data(0 * t, 60 * np.sin(2 * t) + 50 * np.sin(7 * t), dt=0.005)
    data = model.sample(np.array([95.11, 203.5, 20.39, -3.16, 1e-8]), blank, jax.random.key(0))
    fit = jid.fit(model, data, jid.OutputError(starts=1))
    assert fit.status == "drift_jumps" and "tanh" in fit.message


def test_a_state_that_blows_up_and_a_start_for_each_record():
    model = jid.ODEModel(
        lambda a, x, u, t: a * x**2, lambda a, x, u, t: jid.Normal(x, var=1e-4), 1.0, [[1.0], [0.5]]
    )
    t = np.arange(5.0)
    records = [jid.Data(1 / (1 / x0 - 0.1 * t), t=t) for x0 in (1, 0.5)]
    method = jid.MaximumLikelihood(starts=1)
    assert jid.fit(model, records, method).status == "solver_failed"
    fit = jid.fit(model.starting_at(-1.0), records, method)  # its steps overshoot into the blow-up
    assert fit.ok and fit.params == pytest.approx(0.1, abs=1e-6)


def test_a_network_in_the_drift():
    import diffrax

    network = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=jax.random.key(0))
    parts = lambda p, x, u, t: p(x), lambda p, x, u, t: jid.Normal(x, var=1.0)
    data = jid.Data(np.cos(np.arange(6)))
    models = (
        jid.ODEModel(*parts, network, 1.0, solver=diffrax.Dopri5()),
        stepped(parts[0], 1.0, parts[1], network, 50),
    )
    solved, fine = (eqx.filter_grad(lambda p, m=m: m.loglik(p, data))(network) for m in models)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), solved, fine)
