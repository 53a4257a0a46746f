"""First order plus dead time: time_constant dx/dt = gain u(t − dead_time) − x,  y = x + bias."""

import jaxid as jid


def matrices(p):
    return jid.Matrices(
        A=-1 / p["time_constant"],
        B=p["gain"] / p["time_constant"],
        C=1,
        delay=p["dead_time"],
        output_bias=p["bias"],
        R=p["variance"],
    )


def derived(p):
    """Further quantities to report, each with its standard error."""
    return {"time to 95%": p["dead_time"] + 3 * p["time_constant"]}


start = {
    "gain": 1.0,
    "time_constant": jid.Param(50, lower=0),
    "dead_time": jid.Param(5, lower=0),
    "bias": 0.0,
    "variance": jid.Param(1, lower=0),
}
# The plant is in equilibrium when the record begins. If the data show otherwise, the fit says so.
model = jid.LinearModel(matrices, start, initial="steady")
