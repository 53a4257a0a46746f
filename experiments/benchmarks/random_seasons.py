"""Seeded random seasonal ARIMA models, with ten years of monthly records SIMULATED by SciPy."""

import numpy as np
from random_systems import Case
from scipy import signal

import jaxid as jid

PERIOD, ROWS, EARLIER = 12, 120, 600

# The orders, the seasonal orders and any drift. Each has a pole and a zero that may nearly cancel.
KINDS = (
    ((1, 1, 1), (0, 1, 1), False),
    ((1, 0, 1), (1, 1, 1), True),
    ((2, 1, 1), (1, 0, 1), True),
)


def polynomial(rng, order):
    """A stable one, with random partial autocorrelations."""
    p = np.ones(1)
    for reflection in rng.uniform(-0.95, 0.95, order):
        p = np.append(p, 0) + reflection * np.append(p, 0)[::-1]
    return p


def at_seasons(p):
    return np.kron(p, np.eye(PERIOD)[0])[: PERIOD * (len(p) - 1) + 1]


def seasonal_arima(seed, running):
    rng = np.random.default_rng(seed)
    (p, d, q), (P, D, Q), drift = KINDS[seed % len(KINDS)]
    ar, ma, sar, sma = (polynomial(rng, order) for order in (p, q, P, Q))
    y = rng.normal(size=EARLIER + ROWS) * (running | (np.arange(EARLIER + ROWS) >= EARLIER))
    y = signal.lfilter(np.convolve(ma, at_seasons(sma)), np.convolve(ar, at_seasons(sar)), y)
    for difference in [[1, -1]] * d + [at_seasons([1, -1])] * D:
        y = signal.lfilter([1], difference, y)
    truth = {"ar": -ar[1:], "ma": ma[1:], "sar": -sar[1:], "sma": sma[1:], "variance": 1.0}
    truth |= {"drift": rng.normal(0, 0.2)} if drift else {}
    y = 100 + y[EARLIER:] + truth.get("drift", 0) * np.arange(ROWS)
    return Case(jid.ARIMA(p, d, q, (P, D, Q, PERIOD), drift), jid.Data(y), truth)


def by_statsmodels(family, case):
    """Its ARIMA takes a drift as ours does, as a regression on the row."""
    from statsmodels.tsa.arima.model import ARIMA

    model, trend = case.model, "t" if case.model.drift else "n"
    peer = ARIMA(np.ravel(case.data.y), None, model.orders, model.seasonal, trend).fit()
    found = {"ar": peer.arparams, "ma": peer.maparams, "variance": peer.params[-1]}
    found |= {"sar": peer.seasonalarparams, "sma": peer.seasonalmaparams}
    found = {name: x if np.size(case.truth[name]) else np.zeros(0) for name, x in found.items()}
    return found | ({"drift": peer.params[0]} if model.drift else {})
