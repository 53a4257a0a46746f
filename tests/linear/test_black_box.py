import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxid as jid
from experiments.benchmarks.black_box import load, percent
from tests import dense

TRUE = {
    "A": np.array([[0.8, 0.4, 0], [-0.4, 0.8, 0], [0, 0, -0.5]]),
    "B": np.array([[1.0, 0], [0.3, 1], [0.5, -1]]),
    "C": np.array([[1.0, 0, 1], [0, 2, -0.5]]),
    "D": np.array([[0.0, 0.5], [0, 0]]),
    "K": np.array([[0.3, 0], [0, 0.1], [0.2, 0.1]]),
    "R": np.array([[0.2, 0.05], [0.05, 0.1]]),
}


@pytest.fixture(scope="module")
def records():
    """Simulated around an operating point."""
    rng = np.random.default_rng(0)
    blanks = [jid.Data(np.zeros((n, 2)), rng.normal(size=(n, 2)), dt=0.5) for n in (900, 600)]
    drawn = jid.LinearModel(dense.as_matrices, TRUE, False).sample(TRUE, blanks, jax.random.key(0))
    return [
        jid.Data(np.add(np.asarray(d.y), [50, -20]), np.asarray(d.u) + 3, dt=0.5) for d in drawn
    ]


def test_the_singular_values_show_the_order(records):
    assert jid.suggest_order(records).order == 3
    noise = np.random.default_rng(0).normal(size=(20, 500, 2))
    assert [jid.suggest_order(jid.Data(*x.T)).order for x in noise] == [0] * 20


@pytest.mark.slow
def test_a_system_is_recovered_in_any_units(records):
    rng, model = np.random.default_rng(1), jid.StateSpace(3, feedthrough=True, offset=True)
    gapped = [
        r.with_outputs(np.where(rng.uniform(size=r.y.shape) < 0.02, np.nan, r.y)) for r in records
    ]
    fit = jid.fit(model, gapped)
    assert (bool(fit.ok), fit.dof) == (True, 3 * 6 + 4 + 3 + 2)
    assert "arbitrary" in fit.message
    assert np.isnan(fit.stderr["A"]).all()
    assert np.isfinite(fit.stderr["D"]).all()

    response = jid.impulse_response(fit, 12)
    expected = np.stack(signal.dimpulse((*(TRUE[name] for name in "ABCD"), 1), n=12)[1], axis=2)
    assert_allclose(response.t, 0.5 * np.arange(12))
    assert 1 < np.abs((response.value - expected) / response.stderr).max() < 4
    poles = jid.poles(fit)
    errors = poles.value - [0.8 + 0.4j, 0.8 - 0.4j, -0.5]
    assert (4 * poles.stderr >= np.abs([errors.real, errors.imag]).T).all()

    scales = np.array([1e-5, 1e4])
    scaled = jid.fit(
        model,
        [jid.Data(np.asarray(r.y) * scales, np.asarray(r.u) / scales, dt=0.5) for r in gapped],
    )
    assert scaled.ok
    assert_allclose(jid.poles(scaled).value, poles.value, atol=1e-6)


@pytest.mark.slow
def test_the_gain_is_that_of_a_stable_predictor():
    e = np.random.default_rng(0).normal(size=3000)
    mirrored = {
        "A": [[0.5]],
        "B": np.zeros((1, 0)),
        "C": [[1]],
        "K": [[2.5]],
        "L": [[0.5]],
        "input_rms": [],
    }
    fit = jid.fit(
        jid.StateSpace().starting_at(mirrored), jid.Data(signal.lfilter([1, 0.5], [1, -0.5], e))
    )
    zero = fit.derived(lambda p: (p["A"] - p["K"] @ p["C"])[0, 0])
    assert abs(zero.value + 0.5) < 3.5 * zero.stderr


@pytest.mark.slow
def test_the_dryer_with_the_suggested_order(reference):
    u, y, half = load(reference, "dryer")
    fit = jid.fit(jid.StateSpace(), jid.Data(y[:half], u[:half]))
    assert (bool(fit.ok), fit.model.order) == (True, 3)
    # The ARX(2, 2, 3) model that is usual for these data reaches 85.6%.
    assert percent(*(np.asarray(fit.params[name]) for name in "ABC"), u, y, half) > 85.6


def test_what_a_subspace_start_cannot_do_is_said():
    with pytest.raises(jid.InputError, match="too few"):
        jid.fit(jid.StateSpace(4), jid.Data(np.arange(20), np.ones(20)))
    with pytest.raises(jid.InputError, match="needs its order"):
        jax.jit(lambda y: jid.fit(jid.StateSpace(), jid.Data(y)))(np.ones(100))
