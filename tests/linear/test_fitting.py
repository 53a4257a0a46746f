"""Fits of dynamic models, on simulated data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxid as jid

ROWS = 1000
U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], ROWS // 10), 10)


def circuit(p):
    rate = 1 / (p["R"] * p["C"])
    return jid.Matrices(A=-rate, B=rate, C=1, Q=p["q"], R=p["r"])


def circuit_model(R=1.0, C=1.0, q=0.1, fixed=True):
    positive = {
        name: jid.Param(value, lower=0) for name, value in {"C": C, "q": q, "r": 0.1}.items()
    }
    return jid.LinearModel(circuit, {"R": jid.Param(R, lower=0, fixed=fixed), **positive})


def draw(key):
    truth = {"R": 1.0, "C": 0.6, "q": 0.05, "r": 0.02}
    return circuit_model().sample(truth, jid.Data(np.zeros(ROWS), U, dt=0.1), key)


@pytest.fixture(scope="module")
def data():
    return draw(jax.random.key(0))


@pytest.fixture(scope="module")
def fit(data):
    return jid.fit(circuit_model(), data)


def test_inseparable_parameters_are_named(data, fit):
    with pytest.warns(jid.FitWarning, match="cannot separate C and R"):
        both = jid.fit(circuit_model(R=2.0, fixed=False), data)
    assert (bool(both.ok), both.status) == (False, "inseparable")
    assert np.isnan([both.stderr["R"], both.stderr["C"]]).all()
    assert_allclose(both.stderr["q"], fit.stderr["q"], rtol=1e-5)
    product = both.derived(lambda p: p["R"] * p["C"])
    assert_allclose([product.value, product.stderr], [fit.params["C"], fit.stderr["C"]], rtol=1e-5)
    assert fit.ok
    assert fit.stderr["R"] == 0 < fit.stderr["C"]


def test_the_origin_of_time_does_not_matter(data, fit):
    late = jid.fit(circuit_model(), jid.Data(data.y, U, t=1.7e9 + 0.1 * np.arange(ROWS)))
    assert np.array_equal(late.estimates, fit.estimates)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_the_unit_of_time_does_not_matter(data, fit, unit):
    scaled = jid.fit(circuit_model(C=unit, q=0.1 / unit), jid.Data(data.y, U, dt=0.1 * unit))
    assert_allclose(scaled.estimates / np.array([unit, 1 / unit, 1]), fit.estimates, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.long
def test_a_batch_equals_single_fits_and_one_failure_stays_alone():
    model, keys = circuit_model(), jax.random.split(jax.random.key(1), 100)
    batch = jax.vmap(draw)(keys)
    batch = jax.tree.map(np.array, batch)
    batch.y[7] = 1e200
    fits = jax.vmap(lambda data: jid.fit(model, data))(batch)
    assert fits.status[7] == "non_finite_start"
    assert np.sum(fits.ok) == 99
    estimates, errors, logliks = map(np.asarray, (fits.estimates, fits.errors, fits.loglik))
    for i in np.delete(np.arange(100), 7):
        single = jid.fit(model, jid.Data(batch.y[i], U, dt=0.1))
        assert_allclose(estimates[i], single.estimates, rtol=1e-7)
        assert_allclose(errors[i], single.errors, rtol=1e-7)
        assert_allclose(logliks[i], single.loglik, rtol=1e-12)
