"""Integrating measurements, delays, holds, biases and time-varying matrices, against quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxid as jid
from tests import dense

CLOSE = {"rtol": 1e-9, "atol": 1e-9}
VARYING = ("A", "B", "C", "D", "Q", "R", "state_bias")


def wobble(t, xp=np):
    return 1 + 0.5 * xp.sin(1.3 * t)


def time_varying(p):
    moving = {
        name: lambda t, x=p[name]: x * wobble(t, jnp) for name in (*VARYING, "S") if name in p
    }
    return jid.Matrices(**p | moving)


def oracle(p, data, measurement, hold, varying):
    """Each row from the definitions: integrals of exp(A s) against the delayed input."""
    t, u, (ny, n) = np.asarray(data.t), np.asarray(data.u), p["C"].shape
    delay, steps = p.get("delay", np.zeros(2)), []

    def applied(time):
        def one(column, s):
            held = column[np.searchsorted(t, s, "right") - 1]
            return 0 if s < t[0] else np.interp(s, t, column) if hold == "linear" else held

        return np.array([one(column, time - d) for column, d in zip(u.T, delay, strict=True)])

    for start, h in zip(t, dense.intervals(data), strict=True):
        m = p | {k: p[k] * wobble(start) for k in (*VARYING, "S") if k in p and varying}
        A, C, D, end = m["A"], m["C"], m["D"], start + h
        knots = np.unique(np.clip([start, end, *np.add.outer(t, delay).ravel()], start, end))

        def reach(s, A=A):
            """exp(A s) and its integral."""
            both = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * s)
            return both[:n, :n], both[:n, n:]

        def effect(s, C=C):
            """Of (de, dw) at s before the end, on (y, x)."""
            return np.block([[np.eye(ny), C @ reach(s)[1]], [np.zeros((n, ny)), reach(s)[0]]])

        def pushed(s, m=m, end=end):
            rates = m["D"] @ applied(s) + m["output_bias"], m["B"] @ applied(s) + m["state_bias"]
            return effect(end - s) @ np.concatenate(rates)

        drive = sum(dense.quadrature(pushed, a, b) for a, b in itertools.pairwise(knots))
        S = m.get("S", np.zeros((n, ny)))
        rate = np.block([[m["R"], S.T], [S, m["Q"]]])
        W = dense.quadrature(lambda s, rate=rate: effect(s) @ rate @ effect(s).T, 0, h)
        if measurement == "integrating":
            steps.append(dense.Step(reach(h)[0], drive[ny:], C @ reach(h)[1], drive[:ny], W))
        else:
            W[:ny], W[:, :ny] = 0, 0
            W[:ny, :ny] = m["R"]
            steps.append(
                dense.Step(reach(h)[0], drive[ny:], C, D @ applied(start) + m["output_bias"], W)
            )
    return dense.Joint(steps, p["x0"], p["P0"])


def system(rng, measurement, delay):
    p = dense.random_system(rng, True)
    if measurement == "integrating":
        W = dense.random_covariance(rng, 5)
        p |= {"R": W[:2, :2], "S": W[2:, :2], "Q": W[2:, 2:]}
    p |= {"state_bias": rng.normal(size=3), "output_bias": rng.normal(size=2)}
    return p if delay is None else p | {"delay": np.array(delay)}


@pytest.mark.parametrize(
    ("measurement", "hold", "irregular", "varying", "delays"),
    [
        ("integrating", "zero", False, False, [(0.3, 1.61), (0, 1.4)]),
        ("integrating", "linear", True, False, [None]),
        ("integrating", "linear", True, True, [(0.13, 2.9)]),
        ("instantaneous", "zero", True, False, [(0.2, 3.1), (0, -0.9), (50, 0.01)]),
        ("instantaneous", "linear", False, False, [(0.3, 1.61), (0, -1)]),
        ("instantaneous", "zero", False, True, [(1.61, 0.3)]),
    ],
)
@pytest.mark.slow
def test_likelihood_of_two_records_with_gaps(measurement, hold, irregular, varying, delays):
    rng = np.random.default_rng(0)
    records = [dense.random_data(rng, rows, irregular=irregular) for rows in (8, 5)]
    for delay in delays:
        p = system(rng, measurement, delay)
        function = time_varying if varying else dense.as_matrices
        model = jid.LinearModel(function, p, measurement=measurement, hold=hold)
        expected = sum(oracle(p, r, measurement, hold, varying).loglik(r.y) for r in records)
        assert_allclose(model.loglik(p, records), expected, **CLOSE)


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.slow
def test_gradient_in_the_delays_under_vmap(irregular):
    rng = np.random.default_rng(1)
    p, data = system(rng, "integrating", (0, 0)), dense.random_data(rng, 8, irregular=irregular)
    model = jid.LinearModel(dense.as_matrices, p, measurement="integrating")
    both = jax.jit(
        jax.vmap(jax.value_and_grad(lambda delay: model.loglik(p | {"delay": delay}, data)))
    )
    points = np.array([[0.23, 1.61], [2.5, 0.5]])
    expected = dense.finite_differences(lambda move: both(points + move)[0], np.zeros(2), 1e-5)
    assert_allclose(both(points)[1], expected, rtol=1e-6)
    # At a delay of 0, its usual bound, the derivative looks towards longer delays.
    assert_allclose(*both(np.array([[0, 0], [1e-9, 1e-9]]))[1], rtol=1e-6)


def test_a_discrete_model_blends_neighbouring_inputs_and_whole_delays_survive_rounding():
    data = jid.Data(np.zeros(6), [1, 0, 0, 0, 0, 0], dt=0.1)
    for continuous, delay, expected in [
        (False, 0.23, [0, 0, 0.7, 0.3, 0, 0]),
        (True, 3 * 0.1, np.eye(6)[3]),
    ]:
        model = jid.LinearModel(lambda p: jid.Matrices(D=1, delay=p), delay, continuous)
        assert_allclose(np.ravel(model.simulate(delay, data).mean), expected, atol=1e-12)


def test_discrete_time_varying_matrices_and_the_innovations_form():
    rng = np.random.default_rng(2)
    p, data = dense.random_system(rng, False), dense.random_data(rng)
    del p["Q"], p["S"]
    p |= {"K": rng.normal(size=(3, 2)), "state_bias": rng.normal(size=3)}
    gain, steps = np.vstack([np.eye(2), p["K"]]), []
    for t, u in zip(np.asarray(data.t), np.asarray(data.u), strict=True):
        A, B, C, D, R, bias = (p[name] * wobble(t) for name in VARYING if name != "Q")
        steps.append(dense.Step(A, B @ u + bias, C, D @ u, gain @ R @ gain.T))
    expected = dense.Joint(steps, p["x0"], p["P0"]).loglik(data.y)
    assert_allclose(jid.LinearModel(time_varying, p, False).loglik(p, data), expected, **CLOSE)


def test_the_steady_state_shortcut_equals_the_full_recursion():
    rng = np.random.default_rng(3)
    p, data = dense.random_system(rng, False), dense.random_data(rng, 3000, missing=0.002)

    def never_settles(p):
        return jid.Matrices(**p | {"C": lambda t: p["C"] + 0 * t})

    models = (jid.LinearModel(f, p, False) for f in (dense.as_matrices, never_settles))
    found = (jax.jit(jax.value_and_grad(model.loglik))(p, data) for model in models)
    assert_allclose(*(ravel_pytree(pair)[0] for pair in found), rtol=1e-9)


def lag(p):
    return jid.Matrices(A=-p["rate"], B=p["gain"], C=1, R=0.04, delay=p["delay"])


@pytest.mark.slow
def test_a_delay_of_whole_intervals_is_a_corner_and_still_converges():
    model = jid.LinearModel(lag, {"rate": 0.4, "gain": 0.8, "delay": 1.6})
    blank = jid.Data(np.zeros(200), jid.inputs.prbs(200, hold=3))

    def trial(key):
        return jid.fit(model, model.sample({"rate": 0.5, "gain": 1, "delay": 2}, blank, key))

    study = jid.monte_carlo(trial, 200)
    assert np.sum(np.abs(study.results.params["delay"] - 2) < 1e-5) > 10
    assert study.failures == {}
