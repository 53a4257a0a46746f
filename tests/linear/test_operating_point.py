"""State-space models on simulated records that do not start at rest."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxid as jid


def matrices(p):
    A, B = -1 / p["time_constant"], p["gain"] / p["time_constant"]
    return jid.Matrices(A, B, 1, delay=p["dead_time"], output_bias=p["bias"], R=p["variance"])


start = {
    "gain": 1.0,
    "time_constant": jid.Param(50, lower=0),
    "dead_time": jid.Param(5, lower=0),
    "bias": 0.0,
    "variance": jid.Param(1, lower=0),
}
T = np.arange(300.0)
TRUTH = {"bias": 20.0, "dead_time": 15.5, "gain": 2.0, "time_constant": 40.0, "variance": 0.01}
NOISE = 0.1 * np.random.default_rng(0).normal(size=300)


def response(p, t, u, before, excess=0.0):
    """The closed form, from `excess` above the equilibrium with the input `before`."""
    y = p["bias"] + p["gain"] * before + excess * np.exp(-(t - t[0]) / p["time_constant"])
    for at, step in zip(t, np.diff(u, prepend=before), strict=True):
        since = np.maximum(t - at - p["dead_time"], 0)
        y = y - p["gain"] * step * np.expm1(-since / p["time_constant"])
    return y


VALVE = 50 + 5.0 * (T >= 30) - 8 * (T >= 170)
Y = response(TRUTH, T, VALVE, 50) + NOISE
STEADY = jid.LinearModel(matrices, start, initial="steady")


def by_scipy(rows, before, excess):
    def errors(q):
        return (
            response(
                dict(zip(TRUTH, q, strict=False)), T[rows], VALVE[rows], before, excess * q[-1]
            )
            - Y[rows]
        )

    found = least_squares(
        errors, [*list(TRUTH.values())[:4], *[0] * excess], "3-point", xtol=1e-14, ftol=1e-14
    )
    variance = 2 * found.cost / (len(found.fun) - excess)
    return found.x[:4], np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))[:4]


def assert_like(fit, estimates, errors):
    assert fit.ok
    assert_allclose((fit.estimates[:4] - estimates) / errors, 0, atol=1e-3)
    assert_allclose(fit.errors[:4], errors, rtol=1e-3)


@pytest.mark.parametrize("before", [None, 44.0])
@pytest.mark.parametrize("uneven", [False, True])
def test_a_steady_start_is_the_closed_form(before, uneven):
    t = T + uneven * 0.3 * np.sin(T)
    simulated = STEADY.simulate(TRUTH, jid.Data(Y, VALVE, t, input_before=before))
    assert_allclose(simulated.mean[:, 0], response(TRUTH, t, VALVE, before or 50), rtol=1e-10)


def test_steady_states_beside_given_ones_with_noise_and_feedthrough():
    def two(p):
        A, Q = [[0.9, 0], [0.3, 0.6]], np.diag([0.0, 0.32])
        return jid.Matrices(A, [1, 2], [0, 1], 0.5, Q, 0.1, x0=[4, 99], delay=2, state_bias=[0, 1])

    model = jid.LinearModel(two, {}, continuous=False, initial=["given", "steady"])
    found = model.simulate({}, jid.Data(np.zeros(5), np.full(5, 7), input_before=3))
    assert_allclose(found.mean[0], (0.3 * 4 + 2 * 3 + 1) / 0.4 + 0.5 * 3)
    assert_allclose(found.var[0], 0.32 / (1 - 0.36) + 0.1)


def test_a_stationary_start_has_no_input_whatever_came_before():
    model = jid.LinearModel(
        lambda p: jid.Matrices(0.5, 1, 1, Q=1, delay=1), {}, False, "stationary"
    )
    found = model.simulate({}, jid.Data(np.zeros(3), np.zeros(3), input_before=3))
    assert_allclose(found.mean[:, 0], [0, 3, 1.5], atol=1e-12)


@pytest.mark.slow
def test_a_step_test_needs_no_preparing():
    fit = jid.fit(STEADY, jid.Data(Y, VALVE))
    assert_like(fit, *by_scipy(slice(None), 50, 0))
    assert fit.message == "" and fit.dof == 5


@pytest.mark.slow
def test_a_record_that_is_not_steady_is_noticed_and_still_right():
    data, expected = jid.Data(Y, VALVE)[60:], by_scipy(slice(60, None), 55, 1)
    with pytest.warns(jid.FitWarning, match='initial="estimate"'):
        noticed = jid.fit(STEADY, data)
    told = jid.fit(jid.LinearModel(matrices, start, initial="estimate"), data)
    for fit in (noticed, told):
        assert_like(fit, *expected)
        assert fit.dof == 6 and fit.model.loglik(fit.params, data) == pytest.approx(
            float(fit.loglik)
        )
    assert told.message == ""


def with_x0(p):
    return jid.Matrices(**vars(matrices(p)) | {"x0": p["x0"]})


@pytest.mark.slow
def test_an_input_that_held_before_the_record_is_noticed():
    model = jid.LinearModel(with_x0, start | {"gain": 2.0, "bias": 20.0, "x0": 100.0})
    with pytest.warns(jid.FitWarning, match="input_before"):
        noticed = jid.fit(model, jid.Data(Y, VALVE))
    told = jid.fit(model, jid.Data(Y, VALVE, input_before="first"))
    estimates, errors = by_scipy(slice(None), 50, 1)
    for fit in (noticed, told):
        assert_allclose((fit.estimates[:4] - estimates) / errors, 0, atol=1e-3)
    assert told.message == "" and "input_before" in noticed.message

    # A real step at the first row, from rest.
    step = jid.Data(response(TRUTH, T, VALVE, 0) + NOISE, VALVE)
    fit = jid.fit(model, step)
    assert fit.ok and fit.message == ""
    assert abs(fit.params["dead_time"] - 15.5) < 3 * fit.stderr["dead_time"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jid.Data(Y, input_before=1), "no input"),
        (lambda: jid.Data(Y, VALVE, input_before=[1, 2]), r"one number, or \(1,\)"),
        (lambda: jid.Data(Y, VALVE, input_before="last"), "'first'"),
        (lambda: jid.Data(Y, VALVE, input_before=np.nan), "finite"),
        (
            lambda: jid.LinearModel(with_x0, TRUTH | {"x0": 1.0}, initial="steady").loglik(
                TRUTH | {"x0": 1.0}, jid.Data(Y, VALVE)
            ),
            "x0 is given",
        ),
        (
            lambda: STEADY.loglik(TRUTH | {"time_constant": -9.0}, jid.Data(Y, VALVE)),
            "steady start needs a stable",
        ),
    ],
)
@pytest.mark.slow
def test_refusals(build, message):
    with pytest.raises(jid.InputError, match=message):
        build()


def pole_and_gain(p):
    return p["A"][0, 0], (p["C"] @ p["B"])[0, 0] / (1 - p["A"][0, 0])


@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.slow
def test_a_black_box_finds_the_gain_during_a_cool_down(offset):
    rng = np.random.default_rng(0)
    u = 0.2 * np.repeat(rng.choice([-1.0, 1.0], 100), 10)
    y = lfilter([0, 0.5], [1, -0.98], u) + 0.05 * rng.normal(size=1000)
    model = jid.StateSpace(1, offset=offset)
    assert jid.fit(model, jid.Data(y, u)).dof == 4 + offset
    data = jid.Data(y + 300 * 0.98 ** np.arange(1000) + 80 * offset, u + 50 * offset)
    fit = jid.fit(model, data)
    found = fit.derived(pole_and_gain)
    assert fit.ok and fit.dof == 5 + offset
    assert np.all(abs(np.subtract(found.value, [0.98, 25])) < 3 * np.array(found.stderr))
    assert found.stderr[1] < 0.1


@pytest.mark.slow
def test_the_concentrated_likelihood_is_the_maximum_over_x0_to_second_order():
    def system(p, x0=None):
        A = [[p["a"], 0.2], [-0.1, 0.9]]
        return jid.Matrices(
            A, [1, 0.5], [[1, 0], [1, 2]], Q=0.1 * np.eye(2), R=np.diag([1, 3.0]), x0=x0
        )

    y = np.random.default_rng(0).normal(size=(40, 2)) + 30 * 0.9 ** np.arange(40)[:, None]
    y[0, 1] = y[3] = np.nan
    data, p = jid.Data(y, np.sin(np.arange(40))), {"a": 0.7}
    given = jid.LinearModel(lambda p: system(p, p["x0"]), p | {"x0": np.zeros(2)}, False)

    def joint(q):
        return given.loglik({"a": q[0], "x0": q[1:]}, data)

    slope, bend = jax.jit(jax.grad(joint)), jax.jit(jax.hessian(joint))
    q = np.array([0.7, 0, 0])
    q[1:] = -np.linalg.solve(bend(q)[1:, 1:], slope(q)[1:])
    model = jid.LinearModel(system, p, False, "estimate")

    def concentrated(a):
        return model.loglik({"a": a}, data)

    assert_allclose(jax.jit(jax.value_and_grad(concentrated))(0.7), (joint(q), slope(q)[0]), 1e-9)
    assert_allclose(jax.jit(jax.hessian(concentrated))(0.7), 1 / np.linalg.inv(bend(q))[0, 0], 1e-7)
