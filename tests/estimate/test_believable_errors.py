"""What a fit says of its own errors, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxid as jid
from jaxid.report.fit_report import verdict

pytestmark = pytest.mark.filterwarnings("ignore::jaxid.FitWarning")
NOISE = np.random.default_rng(0).normal(size=(3, 1200))


def lag(p):
    return jid.Matrices(A=-1 / p["tau"], B=p["gain"] / p["tau"], C=1, R=p["noise"])


LAG = jid.LinearModel(lag, {"tau": jid.Param(1.0, 0), "gain": 1.0, "noise": jid.Param(0.1, 0)})
SQUARE = np.sign(np.sin(np.arange(100) / 4 + 0.1))


@pytest.mark.slow
def test_a_model_that_does_not_exist_on_its_bound_stays_just_inside():
    """Where the plant is faster than the sampling, about half of all fits run to τ = 0."""
    pressed = 0
    for e in NOISE[0].reshape(12, 100):
        data = jid.Data(3 * np.r_[0, SQUARE[:-1]] + 0.1 * e, SQUARE, dt=0.1)
        for fit in jid.fit(LAG, data), jid.fit(LAG.starting_at(LAG.params | {"tau": 1e-3}), data):
            assert LAG.loglik(fit.params, data) == pytest.approx(float(fit.loglik), abs=1e-6)
            np.testing.assert_allclose(np.abs(fit.simulate(data).mean[1:]), 3, atol=0.2)
            pressed += bool(fit.params["tau"] < 5e-3)
    assert pressed


def test_coloured_residuals_of_output_error_are_named():
    clean = signal.lfilter([0, 0.4], [1, -0.8], SQUARE)
    for pole in (0, 0.9):
        y = clean + 0.05 * signal.lfilter([1], [1, -pole], NOISE[1, :100])
        message = jid.fit(LAG, jid.Data(y, SQUARE, dt=0.1)).message
        assert ("too small" in message and "PredictionError" in message) == (pole > 0)


def test_vague_parameters_are_named_in_the_message_and_the_verdict():
    """A ramp that has hardly begun to bend shows only gain / τ."""
    y = 0.02 * np.arange(100) * (1 - np.arange(100) * 2e-4)
    fit = jid.fit(LAG, jid.Data(y + 0.1 * np.resize([1, -1, -1, 1], 100), np.ones(100), dt=0.1))
    assert fit.ok and "hardly determine gain (" in fit.message and "tau (" in fit.message
    assert "every parameter" not in verdict(fit) and "hardly" in verdict(fit)


def test_small_samples_have_the_intervals_of_least_squares():
    x, y = np.arange(7.0), 1 + 0.5 * np.arange(7) + 0.3 * NOISE[0, :7]
    model = jid.LinearModel(
        lambda p: jid.Matrices(A=0, C=0, D=p["slope"], output_bias=p["level"], R=p["variance"]),
        {"level": 0.0, "slope": 1.0, "variance": jid.Param(1.0, 0)},
        continuous=False,
    )
    fit, line = jid.fit(model, jid.Data(y, x)), stats.linregress(x, y)
    expected = line.slope + stats.t.ppf([0.025, 0.975], 5) * line.stderr
    np.testing.assert_allclose([end["slope"] for end in fit.confint()], expected, 1e-5)
    np.testing.assert_allclose(fit.derived(lambda p: p["slope"]).confint(), expected, 1e-5)
    np.testing.assert_allclose(jid.profile(fit, jid.Data(y, x)).ends[1], expected, 1e-4)


def oral(p):
    A = [[-p["ka"], 0], [p["ka"], -p["CL"] / p["V"]]]
    return jid.Matrices(A, C=[0, 1 / p["V"]], R=p["variance"], x0=[4.0, 0])


@pytest.mark.slow
def test_intervals_from_eight_samples_cover():
    truth, trials = {"CL": 0.04, "V": 0.5, "ka": 1.5, "variance": 0.09}, 600
    model = jid.LinearModel(oral, {name: jid.Param(x, 0) for name, x in truth.items()})
    t = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 12, 24])
    mean = np.where(t > 0, 8 * 1.5 / 1.42 * (np.exp(-0.08 * t) - np.exp(-1.5 * t)), np.nan)
    ys = mean + 0.3 * np.random.default_rng(0).normal(size=(trials, 9))
    lower, upper = jax.lax.map(lambda y: jid.fit(model, jid.Data(y, t=t)), ys).confint()
    for name in ("CL", "V", "ka"):
        share = np.mean((lower[name] < truth[name]) & (truth[name] < upper[name]))
        assert share == pytest.approx(0.95, abs=3.3 * np.sqrt(0.95 * 0.05 / trials))


def response_to(u, first):
    y = signal.lfilter([0, 1, 0.5], [1, -1.2, 0.5], u)[first:]
    return jid.Data(y + 0.05 * NOISE[2, : len(y)], u[first:], inputs="valve")


@pytest.mark.parametrize(
    "model",
    [
        jid.ARX(1, 4),
        *(pytest.param(m, marks=pytest.mark.slow) for m in (jid.StateSpace(2), jid.OE(2, 2))),
    ],
)
def test_one_steady_sinusoid_is_named_as_too_little(model):
    sine = 5 * np.sin(0.3 * np.arange(700))
    fit = jid.fit(model, response_to(sine, 200))
    assert not fit.ok and "valve excites too little" in fit.message and "2 numbers" in fit.message
    assert "Param" not in fit.message and "Fix" not in fit.message
    richer = jid.fit(model, response_to(sine + np.sin(np.arange(700)), 200))
    assert richer.ok and "excites" not in richer.message
    if not isinstance(model, jid.ARX):  # from rest, the transient shows the rest
        assert jid.fit(model, response_to(sine[:500], 0)).ok
        assert jid.fit(model, response_to(np.ones(500), 0)).ok


def test_an_idle_input_of_a_grey_box_is_named():
    fit = jid.fit(LAG, jid.Data(NOISE[0, :100], np.zeros(100), dt=0.1))
    assert fit.status == "inseparable" and "input u excites too little" in fit.message


def test_a_constant_series_is_called_so():
    data = jid.Data(np.full(120, 7.0), outputs="level")
    fit = jid.fit(jid.ARIMA(1, 0, 0), data)
    assert not fit.ok and fit.message.startswith("level is constant") and "Param" not in fit.message
    np.testing.assert_allclose(fit.forecast(data, 2).mean, 7)


def test_a_slow_system_has_the_errors_of_its_jacobians_svd():
    """The information's condition number is beyond 1e14."""
    a = np.poly(np.exp(-np.array([0.004, 0.006, 0.01, 0.015])))
    u, e = NOISE[:2]
    y = signal.lfilter([0, 1], a, u + 0.3 * e)
    fit = jid.fit(jid.ARX(4, 1), jid.Data(y, u))
    J = np.column_stack([*(-y[4 - i : -i] for i in range(1, 5)), u[3:-1]])
    size = np.linalg.norm(J, axis=0)
    _, values, vectors = np.linalg.svd(J / size, full_matrices=False)
    root = vectors.T / values / size[:, None] * np.sqrt(float(fit.params["variance"]))
    assert fit.ok and (values[-1] / values[0]) ** 2 < 1e-14
    np.testing.assert_allclose(fit.errors[:5], np.linalg.norm(root, axis=1), 1e-4)
    at_rest = fit.derived(lambda p: jnp.sum(p["a"])).stderr
    assert float(at_rest) == pytest.approx(np.linalg.norm(root[:4].sum(axis=0)), rel=1e-3)


def test_regressors_far_from_zero_give_least_squares():
    i, noise = np.arange(40.0), 0.05 * NOISE[0, :40]
    x, y = 1.7e9 + 10 * i, 20 + 0.1 * i + noise
    fit = jid.fit(jid.Curve("linear", family="gaussian"), jid.Data(y, x, inputs="dose"))
    line = stats.linregress(x, y)
    assert fit.ok
    np.testing.assert_allclose([fit.estimates[1], fit.errors[1]], [line.slope, line.stderr], 1e-5)
    middle = fit.derived(lambda p: p["c0"] + p["c1"] * x.mean()).stderr
    assert float(middle) == pytest.approx(line.stderr * x.std(), rel=1e-4)

    y = 5 + 1e-3 * (i - 15) ** 3 + noise
    cubic = jid.Curve("polynomial", degree=3, family="gaussian")
    fit = jid.fit(cubic, jid.Data(y, 1985 + i, inputs="dose"))
    c, cov = np.polyfit(i - 20, y, 3, cov=True)
    assert fit.ok
    np.testing.assert_allclose([fit.estimates[3], fit.errors[3]], [c[0], cov[0, 0] ** 0.5], 1e-5)


@pytest.mark.slow
def test_arima_takes_dates_as_a_regressor():
    i = np.arange(120.0)
    y = 20 + 0.1 * i + signal.lfilter([1], [1, -0.5], NOISE[0, :120])
    far, near = (jid.fit(jid.ARIMA(1, 0, 0), jid.Data(y, x)) for x in (1.7e9 + 10 * i, 10 * i))
    assert far.ok and float(far.loglik) == pytest.approx(float(near.loglik), abs=1e-4)
    np.testing.assert_allclose(far.params["beta"], near.params["beta"], 1e-4)
    np.testing.assert_allclose(far.stderr["beta"], near.stderr["beta"], 0.03)
