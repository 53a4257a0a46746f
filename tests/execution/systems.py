"""Small simulated problems."""

import numpy as np
from scipy.signal import lfilter

import jaxid as jid

noise = np.random.default_rng(0).normal(size=(2, 120))
u = np.repeat(np.sign(noise[0, :24]), 5)
DATA = jid.Data(lfilter([0, 0.6], [1, -0.7], u) + 0.1 * noise[1], u, dt=0.5)
START = {"rate": jid.Param(1.0, lower=0), "gain": 1.0, "noise": jid.Param(0.1, lower=0)}


def lag(factor=1.0, **more):
    """A new function each time, as when a notebook's cell runs again."""

    def matrices(p):
        B = factor * p["gain"] * p["rate"]
        return jid.Matrices(-p["rate"], B, 1.0, R=p["noise"] + p.get("floor", 0) ** 2)

    return jid.LinearModel(matrices, START | more)
