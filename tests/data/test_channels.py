"""Channels go by name wherever a fit meets data."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxid as jid

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(120, 3)), columns=["heat", "fan", "spare"])
STATE = lfilter([0, 1], [1, -0.5], 3 * FRAME.heat - FRAME.fan)
FRAME["core"], FRAME["skin"] = (c * STATE + 0.01 * RNG.normal(size=120) for c in (1, -4))


def two_outputs(p):
    return jid.Matrices(p["a"], p["b"], [1, p["c"]], R=1e-4 * np.eye(2))


GREY = jid.LinearModel(two_outputs, {"a": 0.4, "b": np.ones(2), "c": -1.0}, continuous=False)
NONLINEAR = jid.NonlinearModel(
    lambda p: jid.Normal(0.0, var=0.0),
    lambda p, x, u, t: jid.Normal(p["a"] * x + p["b"] @ u, var=0.0),
    lambda p, x, u, t: jid.Normal(x * jax.numpy.array([1, p["c"]]), var=1e-4),
    GREY.params,
)
CASES = {
    "arx": (jid.ARX(1, 1, 1), None, ["core"]),
    "grey": (GREY, None, ["core", "skin"]),
    "nonlinear": (NONLINEAR, jid.OutputError(), ["core", "skin"]),
}


@pytest.fixture(scope="module", params=CASES)
def fit(request):
    model, method, outputs = CASES[request.param]
    return jid.fit(model, jid.read(FRAME, outputs, ["heat", "fan"]), method)


def swapped(fit, inputs=("fan", "heat")):
    return jid.read(FRAME, fit.outputs[::-1], inputs)


@pytest.mark.parametrize("inputs", [["fan", "heat"], ["spare", "fan", "heat"]])
def test_results_are_right_and_in_the_datas_order(fit, inputs):
    data = swapped(fit, inputs)
    assert_allclose(fit.simulate(data).mean, data.y, atol=0.06)
    assert_allclose(fit.predict([data])[0].mean[1:], data.y[1:], atol=0.06)
    drawn = fit.sample(data, jax.random.key(0))
    assert drawn.outputs == data.outputs and drawn.inputs == ("fan", "heat")
    assert_allclose(drawn.y, data.y, atol=0.1)
    for future in (data.u[100:], FRAME[["heat", "fan"]][100:], FRAME[["fan", "heat"]][100:]):
        ahead = fit.forecast(data[:100], 20, future)
        assert_allclose(ahead.mean, data.y[100:], atol=0.06)
        assert str(ahead).split()[1] == data.outputs[0]


def test_checks_and_plots(fit):
    same, data = jid.read(FRAME, fit.outputs, fit.inputs), swapped(fit)
    before, after = (jid.validate(fit, d) for d in (same, data))
    assert_allclose(after.fit_percent[None], before.fit_percent[None][::-1])
    assert {c.name: c.value for c in after.checks} == pytest.approx(
        {c.name: c.value for c in before.checks}
    )
    panel = jid.plot.fit(fit, data).axes[0]
    assert_allclose(panel.lines[1].get_ydata(), data.y[:, 0], atol=0.06)
    assert_allclose(
        jid.loss_slices(fit, data)[fit.names[0]], jid.loss_slices(fit, same)[fit.names[0]]
    )
    plt.close("all")


def test_default_and_other_names_go_by_position_and_a_mixture_is_refused(fit):
    y, u = FRAME[list(fit.outputs)].to_numpy(), FRAME[["heat", "fan"]].to_numpy()
    for names in (None, ["a", "b"], ["heat", "blower"]):
        assert_allclose(fit.simulate(jid.Data(y, u, inputs=names)).mean, y, atol=0.06)
    with pytest.raises(jid.InputError, match="'fan' is absent, and 'heat' is in another place"):
        fit.simulate(jid.Data(y, u, inputs=["blower", "heat"]))


@pytest.mark.slow
def test_a_bootstrap_samples_the_named_inputs():
    inputs = FRAME.assign(fan=100 * FRAME.fan)
    fit = jid.fit(jid.ARX(1, 1, 1), jid.read(inputs, "core", ["heat", "fan"]))
    orders = ["heat", "fan"], ["fan", "heat"]
    first, second = (jid.bootstrap(fit, jid.read(inputs, "core", x), 8) for x in orders)
    assert_allclose(first.results.estimates, second.results.estimates)
