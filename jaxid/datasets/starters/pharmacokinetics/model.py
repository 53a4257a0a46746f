"""The states are the amounts in the gut and in the body. All subjects share the parameters."""

import jaxid as jid


def matrices(p):
    return jid.Matrices(
        A=[[-p["ka"], 0], [p["ka"], -p["CL"] / p["V"]]],
        C=[0, 1 / p["V"]],
        # lag=p["lag"] delays the doses, and bioavailability=p["F"] scales them.
    )


def error(p, concentration):
    # A combined error is jid.Normal(concentration, var=p["a"]**2 + (p["b"] * concentration)**2).
    return jid.LogNormal(concentration, var=p["cv"] ** 2)


start = {"ka": 1.0, "CL": 2.0, "V": 20.0, "cv": 0.3}
model = jid.LinearModel(
    matrices, {name: jid.Param(x, lower=0) for name, x in start.items()}, error=error
)
