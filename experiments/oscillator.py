"""A mass on a spring, pushed by an input and by noise, whose position is measured."""

import jax.numpy as jnp

import jaxid as jid


def mass_and_spring(p):
    return jid.Matrices(
        A=[[0, 1], [-p["stiffness"], -p["damping"]]],
        B=[0, p["gain"]],
        C=[1, 0],
        Q=[[0, 0], [0, p["force_sd"] ** 2]],
        R=p["sensor_sd"] ** 2,
    )


def resonance(p):
    return {"frequency": jnp.sqrt(p["stiffness"]) / (2 * jnp.pi)}


starts = {"stiffness": 3.0, "damping": 1.0, "gain": 1.0, "force_sd": 0.3, "sensor_sd": 0.2}
model = jid.LinearModel(mass_and_spring, {k: jid.Param(v, lower=0) for k, v in starts.items()})
