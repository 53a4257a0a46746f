"""Poles, zeros and responses against scipy.signal, and their errors against finite differences."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import jaxid as jid
from tests.dense import finite_differences


def resonance(p):
    """(p2 s + p3) / (s² + p0 s + p1), delayed by p4."""
    return jid.Matrices(A=[[-p[0], -p[1]], [1, 0]], B=[1, 0], C=[p[2], p[3]], R=0.01, delay=p[4])


@pytest.fixture(scope="module")
def fit():
    model = jid.LinearModel(resonance, np.array([0.8, 4, 1, 3, 0.33]))
    blank = jid.Data(np.zeros(300), jid.inputs.prbs(300, hold=4), dt=0.2, inputs="force")
    return jid.fit(model, model.sample(model.params, blank, jax.random.key(0)))


def agrees(fit, value, stderr, function):
    x = np.asarray(fit.estimates)
    jacobian = finite_differences(function, x)
    assert_allclose(np.ravel(value), function(x), atol=1e-9)
    expected = np.sqrt(np.diag(jacobian @ np.asarray(fit.cov) @ jacobian.T))
    assert_allclose(np.ravel(stderr), expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    ("ours", "peer"), [(jid.step_response, signal.step), (jid.impulse_response, signal.impulse)]
)
def test_responses_over_time(fit, ours, peer):
    t = np.array([0, 0.2, 0.5, 1.7, 6])

    def delayed(p):
        system = signal.lti(p[2:4], [1, *p[:2]])
        return np.array([peer(system, T=[0, s])[1][1] if s > 0 else 0 for s in t - p[4]])

    found = ours(fit, t=t)
    agrees(fit, found.value, found.stderr, delayed)


def test_frequency_response(fit):
    w = 2 * np.pi * np.geomspace(0.01, 2.5, 30)
    found = jid.frequency_response(fit, w / (2 * np.pi))

    def peer(p):
        return signal.freqs(p[2:4], [1, *p[:2]], w)[1]

    agrees(fit, found.gain.value, found.gain.stderr, lambda p: np.abs(peer(p)))
    agrees(fit, found.phase.value, found.phase.stderr, lambda p: np.angle(peer(p)) - w * p[4])


def test_poles_and_zeros(fit):
    poles, zeros = jid.poles(fit), jid.zeros(fit, input="force")
    upper = poles.value[0]
    agrees(
        fit,
        [upper.real, upper.imag],
        poles.stderr[0],
        lambda p: np.array([-p[0] / 2, np.sqrt(p[1] - p[0] ** 2 / 4)]),
    )
    agrees(fit, zeros.value.real, zeros.stderr[:, 0], lambda p: np.array([-p[3] / p[2]]))
    assert poles.stable.tolist() == [True, True]
    with pytest.raises(jid.InputError, match="Did you mean 'force'"):
        jid.zeros(fit, input="forc")


def test_default_plots_span_the_dynamics(fit):
    t, settled = jid.plot.step(fit).axes[0].lines[0].get_data()
    assert_allclose(settled[-1], fit.params[3] / fit.params[1], rtol=0.01)
    assert t[0] == 0
    frequency, gain = jid.plot.bode(fit).axes[0].lines[0].get_data()
    assert_allclose([frequency[-1], gain[0]], [2.5, fit.params[3] / fit.params[1]], rtol=0.01)
    assert len(jid.plot.poles(fit).axes[0].containers) == 2
    plt.close("all")
