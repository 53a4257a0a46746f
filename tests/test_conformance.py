"""Every family, the manual's own, and wrappers of them, on simulated data."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid as jid
from jaxid import extend
from tests.conformance import Case, conform
from tests.manual import DOCS, definitions

manual = definitions(DOCS / "architecture.md")
random, ROWS = np.random.default_rng(0), 200
U, T = np.sign(random.normal(size=ROWS)), np.cumsum(random.uniform(0.2, 1, ROWS))
EVEN, UNEVEN = jid.Data(np.zeros(ROWS), U), jid.Data(np.zeros(ROWS), U, T)
DOSES = jid.Data(np.zeros(ROWS), np.arange(ROWS) % 8 / 2, inputs="dose")
POSITIVE = jid.Param(1.0, lower=0)


def lag(p):
    return jid.Matrices(-p["rate"], p["gain"], 1.0, Q=0.2, R=p["noise"], P0=0.2)


linear = Case(
    jid.LinearModel(lag, {"rate": POSITIVE, "gain": 1.0, "noise": POSITIVE}),
    {"rate": 0.6, "gain": 2.0, "noise": 0.3},
    UNEVEN,
)
black_box = {"A": 0.7, "B": 1.0, "C": 1.0, "K": 0.4, "L": 0.5}
black_box = {name: np.full((1, 1), x) for name, x in black_box.items()} | {"input_rms": np.ones(1)}
nonlinear = jid.NonlinearModel(
    lambda p: jid.Normal(0.0, var=1.0),
    lambda p, x, u, t: jid.Normal(p["a"] * jnp.tanh(x) + u, var=0.05),
    lambda p, x, u, t: jid.Normal(x, var=p["noise"]),
    {"a": 0.3, "noise": POSITIVE},
)
box_jenkins = {"b": [1.0], "c": [0.3], "d": [-0.6], "f": [-0.7], "variance": 0.2}
line = jid.Regression(
    lambda p, x: p["a"] + p["b"] * x["dose"], {"a": 1.0, "b": 1.0}, "gaussian", variance=0.5
)
relaxation = Case(
    manual.Relaxation(level=15.0),
    {"rate": 0.5, "level": 20.0, "variance": 4.0},
    jid.Data(np.zeros(ROWS), t=T),
)
ode = jid.ODEModel(
    lambda p, x, u, t: p["gain"] * u - p["rate"] * jnp.tanh(x),
    lambda p, x, u, t: jid.Normal(x, var=p["noise"]),
    {"rate": POSITIVE, "gain": 1.0, "noise": POSITIVE},
    [0.0],
)
varx = {"ar": [[[0.7, 0.2], [-0.3, 0.4]]], "b": [[[1.0, -0.5]]], "offset": [3.0, -1.0]}
varx |= {"variance": [0.2, 0.5], "correlation": [0.6]}
fir = {"b": [np.arange(20) * 0.6 ** np.arange(20)], "offset": 3.0, "variance": 0.2}
STEPS = np.repeat(U[:20], 10) + 5
plant = {"gain": 2.0, "time_constant": 3.0, "dead_time": 1.7, "offset": 20.0, "variance": 0.04}
resonance = {
    "numerator": [0.3, 0.5],
    "denominator": [1, 0.4, 0.25],
    "offset": 3.0,
    "variance": 0.04,
}
CASES = {
    "process": Case(jid.Process(), plant, jid.Data(np.zeros(ROWS), STEPS, T)),
    "transfer_function": Case(
        jid.TransferFunction(2),
        {name: np.array(x, float) for name, x in resonance.items()},
        jid.Data(np.zeros(ROWS), STEPS),
    ),
    "linear": linear,
    "ode": Case(ode, {"rate": 1.5, "gain": 0.8, "noise": 0.05}, UNEVEN),
    "state_space": Case(jid.StateSpace(1), black_box, EVEN),
    "subspace": Case(jid.StateSpace(1), black_box, EVEN, jid.Subspace(), regularised=True),
    "continuous_state_space": Case(
        jid.StateSpace(1, continuous=True, offset=False),
        black_box | {"A": np.full((1, 1), -0.5), "interval": np.mean(np.diff(T))},
        UNEVEN,
    ),
    "arx": Case(jid.ARX(1, 1), {"a": [-0.7], "b": [1.0], "variance": 0.2}, EVEN, takes_gaps=False),
    "box_jenkins": Case(jid.BJ(1, 1, 1, 1), box_jenkins, EVEN, takes_gaps=False),
    "arima": Case(jid.ARIMA(1, 1, 0), {"ar": [0.6], "variance": 2.0}, jid.Data(np.zeros(ROWS))),
    "varx": Case(
        jid.VARX(1, 1, offset=True), varx, jid.Data(np.zeros((ROWS, 2)), U), takes_gaps=False
    ),
    "fir": Case(jid.FIR(20), fir, jid.Data(np.zeros(ROWS), U, input_before=0), regularised=True),
    "seasonal_arima": Case(
        jid.ARIMA(1, 0, 0, seasonal=(0, 1, 1, 4), drift=True),
        {"ar": [0.6], "sma": [-0.5], "drift": 0.3, "variance": 2.0},
        jid.Data(np.zeros(ROWS)),
    ),
    "nonlinear": Case(nonlinear, {"a": 0.8, "noise": 0.2}, EVEN, jid.ExtendedKalman()),
    "counts": Case(jid.Curve("exponential"), {"scale": 80.0, "rate": 0.7}, DOSES),
    "binomial": Case(
        jid.Curve("hill", trials="total", fixed={"E0": 0.05, "Einf": 0.9}),
        {"E0": 0.05, "Einf": 0.9, "ED50": 1.2, "slope": 2.0},
        jid.Data(
            np.zeros(ROWS), np.c_[DOSES.u, 10 + np.arange(ROWS) % 3], inputs=["dose", "total"]
        ),
    ),
    "negative_binomial": Case(
        jid.Regression(
            lambda p, x: p["scale"] * jnp.exp(-p["rate"] * x["dose"]),
            {"scale": 50.0, "rate": 0.4},
            "negative_binomial",
            size=6.0,
        ),
        {"scale": 80.0, "rate": 0.7},
        DOSES,
        shares_noise=True,
    ),
    "least_squares": Case(line, {"a": 3.0, "b": -2.0}, DOSES, shares_noise=True),
    "manual": relaxation,
}
CASES |= {
    f"wrapped_{name}": replace(CASES[name], model=extend.Wrapper(CASES[name].model))
    for name in ("linear", "box_jenkins", "least_squares")
}
half_life = {"half_life": POSITIVE, "level": 15.0, "variance": POSITIVE}
CASES["half_life"] = replace(
    relaxation,
    model=manual.HalfLife(manual.Relaxation(), half_life),
    truth={"half_life": 1.4, "level": 20.0, "variance": 4.0},
)
LONG = {"process", "transfer_function", "ode", "state_space", "continuous_state_space", "subspace"}
LONG |= {"arima", "seasonal_arima", "wrapped_box_jenkins", "wrapped_linear"}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.long) if name in LONG else name for name in CASES],
)
@pytest.mark.slow
def test_conformance(name, tmp_path):
    conform(CASES[name], tmp_path)


@pytest.mark.slow
def test_particles_give_each_records_likelihood():
    case, key = CASES["nonlinear"], jax.random.key(1)
    model, data = case.model, case.sample(jax.random.key(0))
    records = [data[:10], data[:60], data[100:150]]
    terms = model.loglik_by_record(case.truth, records, key)
    assert terms.sum() == pytest.approx(float(model.loglik(case.truth, records, key)))
    # The state is known well, so the extended Kalman filter is nearly exact.
    np.testing.assert_allclose(terms, model.loglik_by_record(case.truth, records), atol=1)
