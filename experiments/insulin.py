"""Plasma kinetics of insulin: (5.1) in Källström, Essebo & Åström (1975).

The paper does not give the rate of the infusion, so the input is 1 while it runs and `gain`
is estimated. Rates are per minute.
"""

import jaxid as jid


def two_compartments(p):
    return jid.Matrices(
        A=[[-p["k21"], p["k12"]], [p["k21"], -p["k12"] - p["k32"]]],
        B=[[p["gain"]], [0]],
        C=[[1, 0]],
    )


def one_compartment(p):
    return jid.Matrices(A=-p["k21"], B=p["gain"], C=1)


def elimination(p):
    """The total elimination rate."""
    return {"ke": p["k21"] * p["k32"] / (p["k12"] + p["k32"])}


shared = {"gain": jid.Param(50, lower=0), "k21": jid.Param(0.2, lower=0)}
model = jid.LinearModel(
    two_compartments,
    {**shared, "k12": jid.Param(0.02, lower=0), "k32": jid.Param(0.1, lower=0)},
    continuous=True,
)
first_order = jid.LinearModel(one_compartment, shared, continuous=True)
