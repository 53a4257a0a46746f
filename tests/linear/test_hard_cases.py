"""Small cases with closed forms, at the edges of floating point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid.linear.discretisation import sample_system
from tests.dense import as_matrices


def given(continuous, **p):
    p = {name: np.array(value, float) for name, value in p.items()}
    return jid.LinearModel(as_matrices, p, continuous), p


@pytest.mark.slow
def test_a_missing_sensor_has_no_effect_on_any_derivative():
    def sensors(p):
        first, second, correlation, offset = p
        R = [[first, correlation], [correlation, second]]
        return jid.Matrices(A=1, C=[1, 1], D=[0, offset], R=R, P0=1)

    p, data = np.array([1, 1, 0.6, 40]), jid.Data([[2, np.nan]], u=[1])
    model = jid.LinearModel(sensors, p, continuous=False)
    assert_allclose(model.loglik(p, data), -2.265512, atol=5e-7)
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(mode(model.loglik))(p, data), [0.25, 0, 0, 0], atol=1e-14)
    # d²/dv² of −(log v + 4 / v) / 2 at v = 2
    assert_allclose(jax.jit(jax.hessian(model.loglik))(p, data), np.diag([-0.375, 0, 0, 0]))


def test_brownian_bridge():
    model, p = given(True, A=0, C=1, Q=1, R=1e-12)
    states = model.smooth(p, jid.Data([np.nan, np.nan, 10], t=[0, 1, 10]))
    assert_allclose([states.mean[1, 0], states.var[1, 0]], [1, 0.9], rtol=1e-10)


def test_stiff_systems_and_integrators_sample_exactly():
    gaps = np.array([1, 1e4])

    @jax.jit
    @jax.grad
    def slope(rate):
        return jnp.sum(sample(rate).Q)

    @jax.jit
    def sample(rate):
        return sample_system(-rate * jnp.eye(1), jnp.eye(1), jnp.eye(1), gaps)

    assert_allclose(np.ravel(sample(1000.0).A), 0, atol=1e-15)
    assert_allclose(np.ravel(sample(1000.0).Q), 5e-4, rtol=1e-13)
    assert_allclose(slope(1000.0), 2 * -5e-7, rtol=1e-11)
    assert_allclose(np.ravel(sample(0.0).Q), gaps, rtol=1e-14)
    assert_allclose(slope(0.0), -np.sum(gaps**2), rtol=1e-13)


def test_a_slow_mode_survives_beside_a_fast_one():
    sampled = sample_system(np.diag([-1e9, -1e-3]), np.ones((2, 1)), None, np.array([10.0]))
    assert_allclose(sampled.A[0, 1, 1], np.exp(-1e-2), rtol=1e-14)
    assert_allclose(np.ravel(sampled.B), [1e-9, -np.expm1(-1e-2) * 1e3], rtol=1e-13)


def test_a_vague_prior_does_not_round_away_a_precise_sensor():
    eye = np.eye(2)
    model, p = given(False, A=[[1, 1], [0, 1]], C=[1, 0], Q=1e-10 * eye, R=1e-10, P0=1e8 * eye)
    data = jid.Data(3 + 0.5 * np.arange(5000) + 1e-5 * np.random.default_rng(0).normal(size=5000))
    filtered, smoothed = model.filter(p, data), model.smooth(p, data)
    assert_allclose(filtered.var[0, 0], 1e-10, rtol=1e-6)
    for cov in map(np.asarray, (filtered.cov, smoothed.cov)):
        assert (cov == cov.mT).all()
        assert np.linalg.eigvalsh(cov).min() > 0
    assert np.max(smoothed.var) < 1e-9


def test_two_steps_ahead():
    model, p = given(False, A=0.5, C=2, Q=1, R=0.25, x0=4, P0=0.2)
    ahead = model.forecast(p, jid.Data([np.nan]), 2)
    assert_allclose([ahead.mean[1, 0], ahead.var[1, 0]], [2, 5.3], rtol=1e-14)


def test_without_process_noise_it_is_output_error():
    model, p = given(True, A=-0.4, B=2, C=1, R=0.09)
    t, y = np.array([0, 0.5, 2, 3.7]), np.array([0.1, 1, 2.5, 4])
    errors = y - 5 * (1 - np.exp(-0.4 * t))
    expected = -np.sum(errors**2 / 0.09 + np.log(2 * np.pi * 0.09)) / 2
    assert_allclose(model.loglik(p, jid.Data(y, np.ones(4), t)), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((2, 3))}, r"A has shape \(2, 3\); it must be square"),
        ({"B": np.ones((1, 2))}, r"B has shape \(1, 2\), but must be \(2, 1\).*Transpose"),
        ({"C": np.ones((2, 2))}, r"C has shape \(2, 2\), but must be \(1, 2\) for 1 output"),
        ({"Q": [1, 2]}, "For a diagonal matrix use jnp.diag"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is not a covariance: it has the negative eigenvalue -1"),
        ({"Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        ({"S": [0.1, 0]}, "cannot be correlated"),
    ],
)
def test_bad_matrices_are_named(changes, message):
    model, p = given(True, **{"A": -np.eye(2), "C": [1, 0], "R": 1} | changes)
    with pytest.raises(jid.InputError, match=message):
        model.loglik(p, jid.Data([1, 2, 3], [1, 0, 0]))


def test_models_that_do_not_suit_the_data():
    model, p = given(False, A=0.5, B=1, C=1)
    with pytest.raises(jid.InputError, match="no noise"):
        model.loglik(p, jid.Data([1, 2, 3], [1, 0, 0]))
    with pytest.raises(jid.InputError, match="evenly spaced"):
        model.simulate(p, jid.Data([1, 2, 3], [1, 0, 0], t=[0, 1, 3]))
    with pytest.raises(jid.InputError, match="future inputs"):
        model.forecast(p, jid.Data([1, 2, 3], [1, 0, 0]), 2)
    with pytest.raises(jid.InputError, match=r"no parameter 'a'\. Did you mean 'A'"):
        model.simulate({"a": 1, "B": 1, "C": 1}, jid.Data([1, 2, 3], [1, 0, 0]))


def test_overflow_is_never_quiet():
    model, p = given(False, A=1e3, C=1, R=1, x0=1)
    with pytest.warns(jid.FitWarning, match="not finite"):
        assert model.loglik(p, jid.Data(np.zeros(200))) == -np.inf


def test_an_absent_channel_needs_no_sigma():
    model, p = given(False, C=[1, 1], P0=1)
    assert_allclose(
        model.loglik(p, jid.Data([[2, np.nan], [np.nan] * 2], sigma=[1, np.nan])),
        -2.265512,
        atol=5e-7,
    )
