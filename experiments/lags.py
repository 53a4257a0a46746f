"""First-order lags: one with a delay, and one that stands in for a system of higher order."""

import jaxid as jid


def delayed_lag(p):
    rate = 1 / p["time_constant"]
    return jid.Matrices(A=-rate, B=p["gain"] * rate, C=1, R=p["sd"] ** 2, delay=p["delay"])


starts = {"time_constant": 3.0, "gain": 1.0, "delay": 1.0, "sd": 0.5}
delayed = jid.LinearModel(delayed_lag, {k: jid.Param(v, lower=0) for k, v in starts.items()})


def fast_and_slow(p):
    """A fast and a slow lag side by side, with 15% and 85% of the static gain."""
    B = [0.15 * 0.8 * p["gain"], 0.85 * 0.1 * p["gain"]]
    return jid.Matrices(A=[[0.2, 0], [0, 0.9]], B=B, C=[1, 1], R=0.04)


def one_lag(p):
    return jid.Matrices(
        A=p["pole"], B=p["gain"] * (1 - p["pole"]), C=1, K=p["pole"], R=p["variance"]
    )


second_order = jid.LinearModel(fast_and_slow, {"gain": 2.0}, continuous=False)
too_simple = jid.LinearModel(
    one_lag,
    {"pole": jid.Param(0.5, -1, 1), "gain": 1.0, "variance": jid.Param(0.1, lower=0)},
    continuous=False,
)
