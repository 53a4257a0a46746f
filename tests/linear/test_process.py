"""Process models and transfer functions, against SciPy on simulated data and on a real heater."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

import jaxid as jid
from jaxid.linear.paths import is_stable

ROWS = 200
T = np.arange(float(ROWS))
VALVE = np.repeat([1, 0, 0, 1, 0, 1, 1, 1, 0, 1], 20) * 1.0
FEED = np.repeat([0, 1, 1, 0, 1, 0, 0, 1], 25) * 1.0
NOISE = np.random.default_rng(0).normal(size=ROWS)


def response(numerator, denominator, delay, u, t=T):
    """From rest, as a sum of step responses in partial fractions. The poles are distinct."""
    residues, poles, _ = signal.residue(numerator, np.append(denominator, 0), tol=1e-9)
    since = t[:, None] - t[None] - delay
    steps = (np.exp(np.maximum(since, 0)[..., None] * poles) @ residues).real * (since >= 0)
    return steps @ np.diff(u, prepend=0)


def within_errors(fit, truth):
    for name, value in truth.items():
        assert np.all(abs(fit.params[name] - np.array(value)) < 4 * fit.stderr[name]), name


def test_every_factor_of_two_inputs_is_scipys():
    p = {"gain": [2, -0.5], "time_constant": [4, 9], "damping": [0.3, 1.4], "lead": [-3, 5]}
    p |= {"time_constant_3": [11, 2], "dead_time": [2.5, 7.25], "offset": 20, "variance": 1}
    expected = 20.0
    for j, u in enumerate((VALVE, FEED)):
        lag, damping, third = (p[x][j] for x in ("time_constant", "damping", "time_constant_3"))
        denominator = np.polymul([lag**2, 2 * damping * lag, 1], [third, 1])
        numerator = p["gain"][j] * np.array([p["lead"][j], 1])
        expected += 30 * p["gain"][j] + response(numerator, denominator, p["dead_time"][j], u)
    data = jid.Data(T, 30 + np.column_stack([VALVE, FEED]), input_before=30)
    found = jid.Process(3, zero=True, underdamped=True).simulate(p, data)
    assert_allclose(found.mean[:, 0], expected, atol=1e-9)


def test_as_many_zeros_as_poles_pass_a_step_straight_through():
    p = {"numerator": [2, -1, 0.3], "denominator": [1, 0.5, 0.2], "offset": 0, "variance": 1}
    found = jid.TransferFunction(2, 2).simulate(p, jid.Data(T, FEED))
    expected = signal.lsim((p["numerator"], p["denominator"]), FEED, T, interp=False)[1]
    assert_allclose(found.mean[:, 0], expected, atol=1e-9)


def test_rouths_table_agrees_with_the_roots():
    quintics = np.poly(-np.ones(5)) * np.random.default_rng(1).lognormal(0, 0.5, (200, 6))
    stable = [np.roots(p).real.max() < 0 for p in quintics]
    assert 20 < sum(stable) < 180
    assert jax.jit(jax.vmap(is_stable))(quintics).tolist() == stable


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jid.Process(4), "at most 3 poles"),
        (lambda: jid.Process(0), "poles"),
        (lambda: jid.Process(underdamped=True), "needs poles=2"),
        (lambda: jid.Process(delay=5.0), "delay"),
        (lambda: jid.Process(integrator=True, initial="steady"), "no equilibrium"),
        (lambda: jid.TransferFunction(1, 2), "no more zeros than poles"),
        (lambda: jid.Process().starting_at({"deadtime": 3.0}), "Did you mean 'dead_time'"),
        (lambda: jid.fit(jid.Process(), jid.Data(T)), "at least one input"),
        (lambda: jid.fit(jid.Process(), jid.Data(np.c_[T, T], FEED)), "2 outputs"),
        (lambda: jid.fit(jid.Process(), jid.Data(T, 0 * T + 55)), "55 throughout.*input_before"),
        (
            lambda: jid.fit(jid.Process().starting_at({"gain": [1, 2]}), jid.Data(T, FEED)),
            "values for 2 inputs",
        ),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jid.InputError, match=words):
        call()


@pytest.mark.slow
def test_a_real_heater_has_its_second_order_values(reference):
    t, u, y = np.loadtxt(reference / "heater_step.csv", delimiter=",").T
    fit = jid.fit(jid.Process(2), jid.Data(y, u, t))
    names = "gain", "time_constant", "time_constant_2", "dead_time"
    assert fit.ok and fit.params["gain"] == pytest.approx(0.363, abs=5e-4)
    assert_allclose([fit.params[name] for name in names[1:]], [136.48, 9.97, 4.66], atol=0.006)


@pytest.mark.slow
def test_a_transfer_function_is_scipys_least_squares_in_any_units():
    """The record starts from rest with a step in its first row, and does not say so."""

    def simulated(x):
        return x[5] + response(x[:2], [1, *x[2:4]], x[4], VALVE)

    truth = np.array([-0.2, 0.12, 0.15, 0.06, 6.4, 3.0])
    y = simulated(truth) + 0.1 * NOISE
    peer = optimize.least_squares(lambda x: simulated(x) - y, truth, xtol=1e-13, ftol=1e-13)
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * np.mean(peer.fun**2))

    def flat(p):
        return np.hstack([p["numerator"], p["denominator"][1:], p["dead_time"], p["offset"]])

    model = jid.TransferFunction(2, delay=True)
    for dt, size in ((1, 1), (1e-5, 1e6), (3600, 1e-6)):
        fit = jid.fit(model, jid.Data(size * y, VALVE, dt=dt))
        units = np.array([size / dt, size / dt**2, 1 / dt, 1 / dt**2, dt, size])
        assert fit.ok and "start from rest" in str(fit)
        assert_allclose((flat(fit.params) / units - peer.x) / errors, 0, atol=0.01)
        assert_allclose(flat(fit.stderr) / units, errors, rtol=0.01)
        poles = np.sort_complex(jid.poles(fit, errors=False).value * dt)
        assert_allclose(poles, np.sort_complex(np.roots([1, *peer.x[2:4]])), rtol=1e-3)


@pytest.mark.slow
def test_a_switch_just_before_the_record_is_named_with_a_remedy_that_works():
    truth = {"gain": 2, "time_constant": 12, "dead_time": 12.3}
    y = response([2], [12, 1], 12.3, FEED) + 0.01 * NOISE

    def fitted(first, missing=0):
        rows = slice(first, first + 120)
        data = jid.Data(np.where(first + missing > T, np.nan, y)[rows], FEED[rows])
        return jid.fit(jid.Process(), data)

    for first in 28, 80:  # 3 rows after a step from rest, and 5 after one in mid-run
        with pytest.warns(jid.FitWarning, match="outputs of the first dead time move"):
            fitted(first)
        within_errors(fitted(first, missing=15), truth)
    for first in 25, 42:  # at the step, and more than a dead time after it
        within_errors(fitted(first), truth)


@pytest.mark.slow
@pytest.mark.long
def test_two_inputs_on_uneven_times_with_gaps_in_two_records():
    t = np.cumsum(np.random.default_rng(2).uniform(0.5, 1.5, ROWS))
    y = 300 + response([2], [12, 1], 8.3, VALVE, t) + response([-1], [4, 1], 2.6, FEED, t)
    y = np.where((T > 50) & (T < 58), np.nan, y + 0.03 * NOISE)
    run = jid.Data(y, np.column_stack([VALVE, FEED]) + 50, t)
    fit = jid.fit(jid.Process(), [run[14:110], run[112:]])
    assert fit.ok and "The initial state was estimated" in str(fit)
    within_errors(fit, {"gain": [2, -1], "time_constant": [12, 4], "dead_time": [8.3, 2.6]})


@pytest.mark.slow
def test_a_level_integrates_and_a_known_dead_time_is_held():
    filled = 0.2 * np.maximum(T[:, None] - T[None] - 3.5, 0) @ np.diff(FEED, prepend=0)
    y = 70 + filled - 0.08 * T + 0.05 * NOISE
    units = {"time": "min", "level": "cm", "feed": "%"}
    data = jid.Data(y, 40 + FEED, outputs="level", inputs="feed", units=units)
    known = {"dead_time": jid.Param(3.5, fixed=True)}
    fit = jid.fit(jid.Process(0, integrator=True).starting_at(known), data)
    assert fit.ok and fit.params["dead_time"] == 3.5
    within_errors(fit, {"gain": 0.2, "drift": -0.08 - 0.2 * 40})
    assert "cm per % per min" in str(fit) and "holds still where feed is 40.4" in str(fit)
    assert np.std(fit.simulate(data).mean[:, 0] - y) < 0.06
