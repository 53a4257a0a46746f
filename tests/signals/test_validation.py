import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxid as jid


def arx(p):
    return jid.Matrices(A=p["a"], B=p["b"], C=1, K=p["a"], R=p["r"])


MODEL = jid.LinearModel(arx, {"a": 0.5, "b": 1.0, "r": jid.Param(1, lower=0)}, continuous=False)


def simulated(seed, b=(0, 1), c=(1,), a=0.8):
    u, e = np.random.default_rng(seed).normal(size=(2, 2000))
    return jid.Data(signal.lfilter(b, [1, -a], u) + signal.lfilter(c, [1, -a], e), u)


def outcomes(data, fit=None):
    checks = jid.validate(fit or jid.fit(MODEL, data), data, level=0.001).checks
    return {check.name: check for check in checks}


@pytest.mark.slow
def test_a_true_model_passes_and_only_its_own_data_lose_degrees_of_freedom():
    fit = jid.fit(MODEL, simulated(0))
    own, new = outcomes(simulated(0), fit), outcomes(simulated(1), fit)
    assert all(check.passed is not False for check in [*own.values(), *new.values()])
    assert (new["whiteness of y"].dof, new["independence of y from u"].dof) == (20, 21)
    # The two parameters of the path share their two degrees of freedom between the tests.
    assert own["whiteness of y"].dof + own["independence of y from u"].dof == pytest.approx(
        39, abs=0.3
    )


@pytest.mark.slow
def test_each_kind_of_fault_is_told():
    assert (
        "correlated, most at lag 1" in outcomes(simulated(2, c=(1, 0.6)))["whiteness of y"].verdict
    )
    late = outcomes(simulated(3, b=(0, 1, 0, 0, 0.5)))["independence of y from u"]
    assert (late.passed, "lag 4" in late.verdict) == (False, True)


def test_a_slow_pole_predicts_well_and_simulates_badly():
    data = simulated(4, b=(0,), a=0.99)
    fit, (y, u) = jid.fit(MODEL, data), np.hstack([data.y, data.u]).T
    found, (a, b) = jid.validate(fit, data), fit.estimates[:2].tolist()
    errors = (
        signal.lfilter([1, -a], 1, y) - signal.lfilter([0, b], 1, u),
        y - signal.lfilter([0, b], [1, -a], u),
    )
    expected = [100 * (1 - np.linalg.norm(e) / np.linalg.norm(y - y.mean())) for e in errors]
    assert_allclose([found.fit_percent[1][0], found.fit_percent[None][0]], expected, rtol=1e-9)
    assert expected[0] > 75 > 5 > expected[1]
    assert {"fit % of y, 1 step ahead", "fit % of y, simulation"} < {c.name for c in found.checks}


def test_what_cannot_be_tested_is_said():
    fit = jid.fit(MODEL, simulated(0))
    flat = outcomes(jid.Data(np.ones(2000), np.ones(2000)), fit)
    assert "constant" in flat["fit % of y, simulation"].verdict
    assert "does not vary" in flat["independence of y from u"].verdict
    with pytest.raises(jid.InputError, match="inside jit"):
        jax.jit(jid.validate)(fit, simulated(0))
