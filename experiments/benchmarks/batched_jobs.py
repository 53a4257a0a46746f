"""A job of each family for a device, on simulated data of any number of rows."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid

POSITIVE = jid.Param(0.5, lower=0)


def two_states(p):
    return jid.Matrices(A=p["A"], C=np.array([[1.0, 0.0]]), Q=np.eye(2) / 10, R=p["r"])


def kalman_gradients(rows, batch):
    """A function and its arguments."""
    start = {"A": np.array([[0.5, 0.1], [0.0, 0.4]]), "r": np.array(0.1)}
    model = jid.LinearModel(two_states, start, continuous=False)
    gradient = jax.grad(lambda p, y: model.loglik(p, jid.Data(y)))
    values = {name: np.stack([x] * batch) for name, x in start.items()}
    return jax.vmap(gradient), values, np.random.default_rng(0).normal(size=(batch, rows))


def design(rows, inputs=True, uneven=False):
    random = np.random.default_rng(0)
    u = np.sign(random.normal(size=rows)) if inputs else None
    return jid.Data(np.zeros(rows), u, np.cumsum(random.uniform(0.2, 1, rows)) if uneven else None)


def trial_of(model, truth, blank, method=None, system=None):
    def trial(key):
        sample_key, fit_key = jax.random.split(key)
        return jid.fit(model, (system or model).sample(truth, blank, sample_key), method, fit_key)

    return trial


def lag(p):
    return jid.Matrices(-p["rate"], p["gain"], 1.0, Q=0.2, R=p["noise"], P0=0.2)


def grey_box(rows, method=None):
    model = jid.LinearModel(lag, {"rate": POSITIVE, "gain": 1.0, "noise": POSITIVE})
    truth = {"rate": 0.6, "gain": 2.0, "noise": 0.3}
    return trial_of(model, truth, design(rows, uneven=True), method)


def polynomial(rows, model, method=None):
    truth = {"b": [1.0], "c": [0.3], "d": [-0.6], "f": [-0.7], "variance": 0.2}
    truth = {name: np.array(x) for name, x in truth.items()}
    return trial_of(model, truth, design(rows), method, jid.BJ(1, 1, 1, 1))


def arima(rows):
    truth = {"ar": np.array([0.6]), "ma": np.array([0.3]), "variance": 2.0}
    return trial_of(jid.ARIMA(1, 1, 1), truth, design(rows, inputs=False))


def nonlinear(rows, method):
    model = jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=1.0),
        lambda p, x, u, t: jid.Normal(p["a"] * jnp.tanh(x) + u, var=0.05),
        lambda p, x, u, t: jid.Normal(x, var=p["noise"]),
        {"a": 0.3, "noise": POSITIVE},
    )
    return trial_of(model, {"a": 0.8, "noise": 0.2}, design(rows), method)


def counts(rows):
    doses = jid.Data(np.zeros(rows), np.arange(rows) % 8 / 2, inputs="dose")
    return trial_of(jid.Curve("exponential"), {"scale": 80.0, "rate": 0.7}, doses)


GRADIENTS = {
    "Kalman gradients": kalman_gradients,
    "one long record": lambda rows, batch: kalman_gradients(rows, 1),
}
TRIALS = {
    "grey box": grey_box,
    "prediction error": lambda rows: grey_box(rows, jid.PredictionError((1, 2))),
    "exact EM": lambda rows: grey_box(rows, jid.ExactEM(20)),
    "black box": lambda rows: polynomial(rows, jid.StateSpace(2)),
    "ARX": lambda rows: polynomial(rows, jid.ARX(2, 2)),
    "Box-Jenkins": lambda rows: polynomial(rows, jid.BJ(1, 1, 1, 1)),
    "recursive": lambda rows: polynomial(rows, jid.ARMAX(1, 1, 1), jid.Recursive()),
    "ARIMA": arima,
    "extended Kalman": lambda rows: nonlinear(rows, jid.ExtendedKalman()),
    "particle EM": lambda rows: nonlinear(rows, jid.ParticleEM(20, 20)),
    "Poisson": counts,
}
