"""The Silverbox (Schoukens et al.), a circuit that imitates a mass on a hardening spring.

Run it with: python -m experiments.silverbox silverbox.mat
"""

import sys

import jax.numpy as jnp
import numpy as np

import jaxid as jid

DT = 2**14 / 1e4  # in milliseconds


def duffing(p, x, u, t):
    spring = p["k"] * x[0] + p["k3"] * x[0] ** 3
    return jnp.array([x[1], p["gain"] * u[0] - spring - p["c"] * x[1]])


start = {"gain": 0.2, "k": 0.18, "k3": 0.5, "c": 0.04, "x0": np.zeros(2)}
model = jid.ODEModel(
    duffing,
    lambda p, x, u, t: jid.Normal(x[0], var=p["variance"]),
    start | {"variance": jid.Param(1e-4, lower=0)},
    lambda p: p["x0"],
    hold="cubic",
    tolerance=1e-6,
)


def run(path):
    """The fit, and its simulation's RMS error on the test record in millivolts."""
    data = jid.prepare(jid.read(path, "V2", "V1", dt=DT), remove="mean")[0]
    fit = jid.fit(
        model, data[40_650 : 40_650 + 8192], jid.MaximumLikelihood(None, 1, tolerance=1e-3)
    )
    test = data[:40_500]
    error = (np.asarray(fit.simulate(test).mean) - np.asarray(test.y))[100:]
    return fit, 1e3 * np.sqrt(np.mean(error**2))


if __name__ == "__main__":
    print("{}\ntest RMS {:.3f} mV".format(*run(sys.argv[1])))
