"""One subject. The states are the amounts in the gut and in the body."""

import jaxid as jid


def matrices(p):
    return jid.Matrices(A=[[-p["ka"], 0], [p["ka"], -p["CL"] / p["V"]]], C=[0, 1 / p["V"]])


def error(p, concentration):
    return jid.LogNormal(concentration, var=p["cv"] ** 2)


# With a lower bound, a parameter varies log-normally among the subjects.
start = {"ka": 1.0, "CL": 2.0, "V": 20.0, "cv": 0.3}
model = jid.LinearModel(
    matrices, {name: jid.Param(x, lower=0) for name, x in start.items()}, error=error
)
