"""jaxid, through its public calls. Fits include making the Data."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from problems import FILTER_RUNS, grey_box_matrices, lotka_volterra, over_the_truth
from worker import Entry

import jaxid as jid
from jaxid.execution.program import LONG_LOOP

sys.path.append(str(Path(__file__).parents[2]))
from particle_em import benchmark

KEY = jax.random.key(0)


def waiting(function, *arguments):
    return lambda: jax.block_until_ready(function(*arguments))


def _kalman(transform, y, p, t=None, sigma=None):
    model = jid.LinearModel(lambda p: jid.Matrices(**p), p, continuous=t is not None)
    return waiting(
        jax.jit(transform(model.loglik)), jax.device_put(p), jid.Data(y, t=t, sigma=sigma)
    )


def kalman_gradient(**problem):
    return Entry(_kalman(jax.value_and_grad, **problem), lambda x: np.append(x[0], x[1]["A"]))


def kalman_value(batch, **problem):
    """A batch is of slightly different systems, and shares the cost of calling into JAX."""

    def several(loglik):
        factors = 1 - 1e-3 * np.arange(batch)
        return lambda p, data: jax.vmap(lambda f: loglik(p | {"A": f * p["A"]}, data))(factors)

    run = _kalman(several if batch > 1 else lambda loglik: loglik, **problem)
    return Entry(run, lambda values: np.ravel(values)[0], batch)


def grey_box(y, start):
    def fitting(prior):
        model = jid.LinearModel(
            lambda p: jid.Matrices(**grey_box_matrices(p, jnp), P0=prior * np.eye(4)), start, False
        )
        return waiting(lambda: jid.fit(model, jid.Data(y)))

    return Entry(fitting(1), lambda fit: np.abs(fit.estimates), 1, fitting(2), LONG_LOOP)


def ode(y, t, start, starts):
    model = jid.ODEModel(
        lambda p, x, u, t: lotka_volterra(p, x),
        lambda p, x, u, t: jid.Normal(x, var=p[6]),
        jid.Param(np.append(start, 10), lower=0),
        lambda p: p[4:6],
    )
    method = replace(model.default_method(), starts=starts)
    run = waiting(lambda: jid.fit(model, jid.Data(y, t=t), method))
    return Entry(run, lambda fit: fit.estimates[:6], settling=LONG_LOOP)


def regression(y, dose, exposure, fits):
    def fitting(unit):
        model = jid.Regression(
            lambda p, x: jnp.exp(jnp.polyval(p, x["dose"] / unit)), np.zeros(3), exposure="n"
        )
        u = np.column_stack([dose, exposure])
        return waiting(lambda: jid.fit(model, jid.Data(y, u, inputs=["dose", "n"])))

    return Entry(fitting(1), lambda fit: fit.estimates, 1, fitting(2), LONG_LOOP)


def polynomial(y, u, kind):
    model = {
        "ARMA": jid.ARIMA(2, 0, 2),
        "ARMAX": jid.ARMAX(2, 2, 2, 1),
        "BJ": jid.BJ(2, 2, 2, 2, 1),
        "OE": jid.StateSpace(2, disturbance=False),
    }[kind]

    def answer(fit):
        if kind == "OE":
            return np.std(y - fit.simulate(jid.Data(y, u)).mean[:, 0])
        names = {"ARMA": ["ar", "ma"], "ARMAX": "abc", "BJ": "fbc"}[kind]
        return [np.ravel(fit.params[name]) for name in names]

    run = waiting(lambda: jid.fit(model, jid.Data(y, None if kind == "ARMA" else u)))
    return Entry(run, answer, settling=LONG_LOOP)


def selection(y, u):
    def answer(found):
        p = jax.tree.map(lambda batch: batch[0], found).fit.params
        return [*-p["a"][:2], p["b"][0][0], p["b"][1][0], p["b"][1][-1]]

    select = jax.jit(jax.vmap(lambda y, u: jid.select_arx(jid.Data(y, u), 10, (1, 10))))
    return Entry(waiting(select, jnp.asarray(y), jnp.asarray(u)), answer, len(y))


def _nonlinear(y, params):
    return benchmark(params), jid.Data(y, t=np.arange(1.0, len(y) + 1))


def particle_em(y, particles, iterations, start):
    model, data = _nonlinear(y, start)
    method = jid.ParticleEM(particles, iterations, refine=False, stop=False)
    run = waiting(jax.jit(lambda data: jid.fit(model, data, method, KEY).params), data)
    return Entry(run, over_the_truth, iterations)


def particle_filter(y, particles):
    model, data = _nonlinear(y, {"q": 1.0})
    keys = list(jax.random.split(KEY, FILTER_RUNS))

    def filters():
        return [jid.particle_filter(model, model.params, data, k, particles).loglik for k in keys]

    return Entry(waiting(filters), np.mean, FILTER_RUNS, settling=LONG_LOOP)


def bootstrap(y, dose, exposure, fits):
    data = jid.Data(y, np.column_stack([dose, exposure]), inputs=["dose", "n"])
    fit = jid.fit(
        jid.Regression(lambda p, x: jnp.exp(jnp.polyval(p, x["dose"])), np.zeros(3), exposure="n"),
        data,
    )

    def spreads(study):
        return study.to_frame()[list(fit.names)].std() / fit.errors

    return Entry(lambda: jid.bootstrap(fit, data, fits, progress=False), spreads, fits)


def spectra(x, y):
    welch = jax.jit(jax.vmap(partial(jid.signals.cross_spectrum, method="welch", length=256)))
    return Entry(waiting(welch, x, y), lambda found: np.abs(found.sxy[0]))
