"""The equations of Lotka and Volterra, with counts that err by a share of their size."""

import jax.numpy as jnp

import jaxid as jid


def drift(p, x, u, t):
    prey, predators = x
    return x * jnp.array([p["growth"] - p["eaten"] * predators, p["fed"] * prey - p["death"]])


def observation(p, x, u, t):
    return jid.LogNormal(x, var=p["cv"] ** 2)


start = {"growth": 0.5, "eaten": 0.03, "fed": 0.03, "death": 0.9, "x0": [30.0, 5.0], "cv": 0.3}
start = {name: jid.Param(value, lower=0) for name, value in start.items()}
model = jid.ODEModel(drift, observation, start, x0=lambda p: p["x0"])
