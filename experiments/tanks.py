"""Two tanks in a cascade. A pump fills the upper one, both can overflow, and the sensor saturates.

Levels are in the sensor's volts. The upper level is not measured, so its top is defined as 10.
To choose among the structures and then validate: python -m experiments.tanks cascaded_tanks.csv
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid

TOP = 10.0
WIDTH = 0.1  # of the level over which an overflow sets in

# What each structure leaves at 0.
STRUCTURES = {
    "Torricelli": ("loss", "idle"),
    "with losses": ("idle",),
    "with losses and a pump offset": (),
}


def drift(p, x, u, t):
    # Torricelli's outflow, and a term in the level itself for the losses.
    outflow = p["outlet"] * jnp.sqrt(jnp.maximum(x, 1e-6)) + p["loss"] * x
    # Near its top, a tank spills whatever would raise it further.
    full = jax.nn.sigmoid((x - jnp.array([TOP, TOP - p["offset"]])) / WIDTH)
    inflow = p["pump"] * u[0] + p["idle"]
    lower = p["ratio"] * outflow[0] + p["caught"] * full[0] * inflow
    return (1 - full) * jnp.array([inflow, lower]) - outflow


def observation(p, x, u, t):
    level = TOP - WIDTH / 2 * jax.nn.softplus((TOP - x[1] - p["offset"]) / (WIDTH / 2))
    return jid.Normal(level, var=p["variance"])


def tanks(structure):
    start = {"outlet": np.full(2, 0.05), "loss": np.zeros(2), "pump": 0.04, "idle": 0.0}
    start |= {"ratio": 1.0, "caught": 0.5, "offset": 0.0, "x0": np.full(2, 5.0)}
    start |= {name: jid.Param(start[name], fixed=True) for name in STRUCTURES[structure]}
    start["variance"] = jid.Param(1.0, lower=0)
    return jid.ODEModel(drift, observation, start, lambda p: p["x0"], tolerance=1e-6)


def fitted(structure, path):
    method = jid.MaximumLikelihood(starts=1, tolerance=1e-3)
    return jid.fit(tanks(structure), jid.read(path, "yEst", "uEst", dt=4), method)


def validation_error(fit, path):
    """From the first state that was fitted to the estimation record."""
    new = jid.read(path, "yVal", "uVal", dt=4)
    return float(np.sqrt(np.mean((fit.simulate(new).mean - new.y) ** 2)))


if __name__ == "__main__":
    fits = {structure: fitted(structure, sys.argv[1]) for structure in STRUCTURES}
    chosen = min(fits, key=lambda structure: float(fits[structure].bic))
    print(jid.compare(fits), fits[chosen], sep="\n")
    print(f"{chosen}: validation RMSE {validation_error(fits[chosen], sys.argv[1]):.3f} V")
