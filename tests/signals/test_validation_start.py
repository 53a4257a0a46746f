"""Where a model starts when it is judged, on simulated records."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxid as jid

RNG = np.random.default_rng(0)
U, E = np.repeat(RNG.choice([-1.0, 1.0], 200), 10), RNG.normal(size=2000)


def percent(y, mean):
    return 100 * (1 - np.linalg.norm(y - mean) / np.linalg.norm(y - y.mean()))


def test_a_second_half_at_an_operating_point_scores_as_from_its_true_state():
    y = 95 + lfilter([0, 0.1], [1, -0.95], U) + lfilter([1], [1, -0.95], 0.005 * E)
    data = jid.Data(y, U + 50)
    fit = jid.fit(jid.ARX(1, 1, 1, offset=True), data[:1000])
    carried = np.asarray(fit.simulate(data).mean)[1000:, 0]
    free = (-float(fit.params["a"][0])) ** np.arange(1000)
    best = carried + free * (free @ (y[1000:] - carried)) / (free @ free)

    found = jid.validate(fit, data[1000:])
    assert_allclose(found.fit_percent[None], percent(y[1000:], best), rtol=1e-9)
    assert found.fit_percent[None] > 97.7 and "initial state that is estimated" in str(found)
    own = jid.validate(fit, data[1000:], initial="model")
    assert own.fit_percent[None] < -1000 and own.initial == "model" and "own start" in str(own)

    (panel,) = jid.plot.fit(fit, data[1000:]).axes
    assert_allclose(panel.lines[1].get_ydata(), best, rtol=1e-9)
    assert "estimated initial state" in panel.lines[1].get_label()
    plt.close("all")


@pytest.mark.slow
def test_a_grey_box_keeps_its_start_on_its_own_data_only():
    def lag(p):
        return jid.Matrices(p["a"], p["b"], 1, R=1e-4, x0=p["x0"])

    data = jid.Data(lfilter([0, 0.1], [1, -0.95], U) + 0.01 * E, U)
    model = jid.LinearModel(lag, {"a": 0.9, "b": 0.2, "x0": np.zeros((2, 1))}, continuous=False)
    own, new = [data[:200], data[300:500]], data[1000:1200]
    fit = jid.fit(model, own)
    assert jid.validate(fit, own).initial == "model"
    assert jid.validate(fit, own, initial="estimate").initial == "estimate"
    found = jid.validate(fit, new)
    truth = np.asarray(new.y[:, 0]) - 0.01 * E[1000:1200]
    assert found.initial == "estimate"
    assert found.fit_percent[None] == pytest.approx(
        percent(np.asarray(new.y[:, 0]), truth), abs=0.1
    )

    unmeasured = new.with_outputs(np.full(200, np.nan))
    with pytest.raises(jid.InputError, match="all are missing"):
        fit.simulate(unmeasured, initial="estimate")
    with pytest.raises(jid.InputError, match="Did you mean 'estimate'"):
        jid.validate(fit, new, initial="estimated")


@pytest.mark.slow
def test_a_nonlinear_model_finds_a_distant_state():
    def step(rate, x, u):
        return x - rate * jnp.sqrt(x) + 0.1 * (u + 1.5)

    x = [1.0]
    for u in U[:399]:
        x.append(x[-1] - 0.03 * x[-1] ** 0.5 + 0.1 * (u + 1.5))
    data = jid.Data(np.log(x) + 0.001 * E[:400], U[:400])
    model = jid.NonlinearModel(
        lambda p: jid.Normal(1.0, var=0.0),
        lambda p, x, u, t: jid.Normal(step(p["rate"], x, u), var=0.0),
        lambda p, x, u, t: jid.Normal(jnp.log(x), var=1e-6),
        {"rate": 0.02},
    )
    fit = jid.fit(model, data[:200], jid.OutputError())
    assert x[200] > 10 and jid.validate(fit, data[:200]).initial == "model"
    simulated = fit.simulate(data[200:], initial="estimate").mean[:, 0]
    assert_allclose(simulated, np.log(x[200:]), atol=5e-4)


def test_arima_has_no_state_to_estimate():
    data = jid.Data(lfilter([1], [1, -0.6], E[:200]))
    fit = jid.fit(jid.ARIMA(1, 0, 0), data[:100])
    assert jid.validate(fit, data[100:]).initial == "model"
    with pytest.raises(jid.InputError, match="cannot be estimated"):
        fit.predict(data, initial="estimate")
