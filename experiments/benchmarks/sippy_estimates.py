"""SIPPY's estimates for `trust.py`, which sends a line of JSON for each record."""

import contextlib
import json
import sys

import numpy as np
from sippy_unipi import system_identification

SETTINGS = {
    "OE": {"OE_orders": [4, 4, 0]},
    "BJ": {"BJ_orders": [4, 1, 1, 4, 0]},
    "ARMAX": {"ARMAX_orders": [4, 4, 1, 0], "ARMAX_mod": "OPT"},
}


def estimates(family, y, u):
    if family == "StateSpace":
        found = system_identification(y.T, u.T, "N4SID", SS_fixed_order=4)
        return {name: getattr(found, name) for name in "ABCK"}
    found = system_identification(y[:, 0], u[:, 0], family, **SETTINGS[family])
    b, f, c, d = (np.ravel(x) for x in (found.G.num, found.G.den, found.H.num, found.H.den))
    own = {"OE": {"f": f[1:5]}, "BJ": {"f": f[1:5], "c": c[1:2], "d": d[1:2]}}
    return own.get(family, {"a": f[1:5], "c": c[1:2]}) | {"b": b[:4]}


for line in sys.stdin:
    family, y, u = json.loads(line)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            found = estimates(family, np.array(y), np.array(u))
    except (RuntimeError, ValueError, IndexError):  # it gave up
        found = {}
    print("estimates", json.dumps({name: x.tolist() for name, x in found.items()}), flush=True)
