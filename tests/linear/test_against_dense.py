"""Every result of a linear model against the dense joint Gaussian, on random systems."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxid as jid
from tests import dense

seeds, shares = st.integers(0, 2**32 - 1), st.sampled_from([0.0, 0.3, 0.7])
kinds = pytest.mark.parametrize("continuous", [False, True], ids=["discrete", "irregular"])
CLOSE = {"rtol": 1e-9, "atol": 1e-9}


def case(seed, continuous, missing=0.3, rows=12, **sizes):
    rng = np.random.default_rng(seed)
    p = dense.random_system(rng, continuous, **sizes)
    sizes.pop("n", None)
    data = dense.random_data(
        rng, rows, missing=missing, irregular=continuous, sigma=continuous, **sizes
    )
    return jid.LinearModel(dense.as_matrices, p, continuous), p, data


@kinds
@given(seed=seeds, missing=shares)
@pytest.mark.slow
def test_likelihood_filter_and_smoother(continuous, seed, missing):
    model, p, data = case(seed, continuous, missing)
    joint = dense.joint(p, data, continuous)
    assert_allclose(model.loglik(p, data), joint.loglik(data.y), **CLOSE)
    filtered, smoothed = jax.device_get((model.filter(p, data), model.smooth(p, data)))
    for row, state in enumerate(joint.x):
        for states, known in ((filtered, row + 1), (smoothed, None)):
            mean, cov = joint.given(state, data.y, known)
            assert_allclose(states.mean[row], mean, **CLOSE)
            assert_allclose(states.cov[row], cov, **CLOSE)


@kinds
@pytest.mark.parametrize("horizon", [1, 3, None])
def test_predictions(continuous, horizon):
    model, p, data = case(1, continuous)
    joint = dense.joint(p, data, continuous)
    found = model.simulate(p, data) if horizon is None else model.predict(p, data, horizon)
    for row, outputs in enumerate(joint.y):
        mean, cov = joint.given(outputs, data.y, max(row + 1 - (horizon or np.inf), 0))
        assert_allclose(np.asarray(found.mean)[row], mean, **CLOSE)
        assert_allclose(np.asarray(found.var)[row], np.diag(cov), **CLOSE)


def test_forecast_on_future_inputs_and_times():
    model, p, whole = case(2, True)
    y, u, t, sigma = map(np.asarray, (whole.y, whole.u, whole.t, whole.sigma))
    past = jid.Data(y[:9], u[:9], t[:9], sigma=sigma[:9])
    found = model.forecast(p, past, 3, u=u[9:], t=t[9:], sigma=sigma[9:])
    joint = dense.joint(p, whole, True)
    mean, cov = joint.given(joint.y[9:].ravel(), y, 9)
    assert_allclose(np.ravel(found.mean), mean, **CLOSE)
    assert_allclose(np.ravel(found.var), np.diag(cov), **CLOSE)


@kinds
@pytest.mark.slow
def test_samples_have_the_joint_distribution(continuous):
    model, p, data = case(3, continuous, rows=4)
    joint, count = dense.joint(p, data, continuous), 20_000
    keys = jax.random.split(jax.random.key(0), count)
    draws = np.asarray(jax.vmap(lambda key: model.sample(p, data, key).y)(keys)).reshape(count, -1)
    mean, cov = joint.given(joint.y.ravel(), data.y, 0)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(8)).max() < 4 * np.sqrt(2 / count)


@pytest.mark.slow
def test_records_of_any_lengths_add_up():
    model, p, _ = case(4, True)
    rng = np.random.default_rng(4)
    records = [dense.random_data(rng, rows, irregular=True) for rows in (7, 30, 3, 21)]
    joints = [dense.joint(p, record, True) for record in records]
    expected = sum(joint.loglik(record.y) for joint, record in zip(joints, records, strict=True))
    assert_allclose(model.loglik(p, records), expected, **CLOSE)
    for joint, record, states in zip(joints, records, model.smooth(p, records), strict=True):
        assert_allclose(np.ravel(states.mean), joint.given(joint.x.ravel(), record.y)[0], **CLOSE)


@pytest.mark.parametrize("n", [1, 20, 45])
@pytest.mark.slow
def test_each_size_of_matrix_product(n):
    model, p, data = case(5, False, rows=6, n=n)
    value, gradient = jax.jit(jax.value_and_grad(model.loglik))(p, data)
    assert_allclose(value, dense.joint(p, data, False).loglik(data.y), **CLOSE)
    move = np.random.default_rng(0).normal(size=(n, n)) / n

    def moved(step):
        return dense.joint(p | {"A": p["A"] + step[0] * move}, data, False).loglik(data.y)

    slope = dense.finite_differences(moved, np.zeros(1))
    assert_allclose(np.sum(np.asarray(gradient["A"]) * move), slope[0], rtol=1e-7)


def test_against_statsmodels_through_the_steady_state():
    rng = np.random.default_rng(6)
    p = dense.random_system(rng, False)
    del p["S"]
    y, u = rng.normal(size=(600, 2)), rng.normal(size=(600, 2))
    y[200:203], y[350:480, 1] = np.nan, np.nan
    peer = KalmanSmoother(k_endog=2, k_states=3, tolerance=0)
    peer.bind(y)
    for name, matrix in {
        "design": "C",
        "obs_cov": "R",
        "transition": "A",
        "state_cov": "Q",
    }.items():
        peer[name] = p[matrix]
    peer["selection"], peer["obs_intercept"] = np.eye(3), p["D"] @ u.T
    peer["state_intercept"] = p["B"] @ u.T
    peer.initialize_known(p["x0"], p["P0"])
    model, data, expected = (
        jid.LinearModel(dense.as_matrices, p, False),
        jid.Data(y, u),
        peer.smooth(),
    )
    assert_allclose(model.loglik(p, data), expected.llf, rtol=1e-12)
    states = model.smooth(p, data)
    assert_allclose(states.mean, expected.smoothed_state.T, **CLOSE)
    assert_allclose(states.cov, expected.smoothed_state_cov.transpose(2, 0, 1), **CLOSE)


def symmetrised(p):
    return jid.Matrices(**p | {name: (p[name] + p[name].T) / 2 for name in ("Q", "R", "P0")})


@pytest.mark.parametrize(("continuous", "rows", "missing"), [(False, 400, 0.01), (True, 12, 0.3)])
@pytest.mark.slow
def test_derivatives_in_every_entry(continuous, rows, missing):
    _, p, data = case(7, continuous, missing, rows)
    model, (x, unravel) = jid.LinearModel(symmetrised, p, continuous), ravel_pytree(p)

    def loglik(x):
        return model.loglik(unravel(x), data)

    x, gradient = np.asarray(x), jax.jit(jax.grad(loglik))
    assert_allclose(gradient(x), dense.finite_differences(jax.jit(loglik), x), rtol=1e-6, atol=1e-6)
    expected = dense.finite_differences(gradient, x)
    assert_allclose(jax.jit(jax.hessian(loglik))(x), expected, rtol=1e-5, atol=1e-5)


def test_vmap_of_the_value_and_gradient():
    cases = [case(seed, False) for seed in range(64)]
    params, data = jax.tree.map(lambda *leaves: np.stack(leaves), *(c[1:] for c in cases))
    single = jax.jit(jax.value_and_grad(cases[0][0].loglik))
    values, gradients = jax.device_get(jax.jit(jax.vmap(single))(params, data))
    for i, (_, p, record) in enumerate(cases):
        assert_allclose(values[i], dense.joint(p, record, False).loglik(record.y), **CLOSE)
        assert_allclose(gradients["A"][i], single(p, record)[1]["A"], **CLOSE)
