"""Black-box models beside SIPPY's N4SID, on two real data sets from DaISy.

    python black_box.py FOLDER_WITH_THE_MAT_FILES PYTHON_THAT_HAS_SIPPY

Both fit the first half, less its means. Each model then runs over the whole record from rest, and
is judged by its fit % on the second half, averaged over the outputs: one step ahead, and in
simulation. SIPPY is shown with its default horizon of 20, and with the best of 10, 20 and 30.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import io, signal

ORDERS = {"dryer": (2, 3, 4), "cd_player_arm": (2, 4, 6, 8)}


def load(folder, name):
    found = io.loadmat(Path(folder, f"{name}.mat"))
    if name == "dryer":
        u, y = found["X"].reshape(-1, 1), found["y"].reshape(-1, 1)
    else:
        u, y = np.split(next(v for key, v in found.items() if not key.startswith("_")), 2, axis=1)
    half = len(y) // 2
    return u - u[:half].mean(0), y - y[:half].mean(0), half


def percent(A, B, C, u, y, half, K=None):
    """Of the simulation, or with K of the one-step predictor."""
    if K is not None:
        A, B, u = A - K @ C, np.hstack([B, K]), np.hstack([u, y])
    with np.errstate(all="ignore"):
        errors = y - signal.dlsim((A, B, C, np.zeros((len(C), u.shape[1])), 1), u)[1]
        shares = np.linalg.norm(errors[half:], axis=0) / np.std(y[half:], axis=0)
    return float(np.fmax(100 * np.mean(1 - shares / np.sqrt(len(y) - half)), -999))


def sippy(order, u, y, half):
    from sippy_unipi import system_identification

    settings = [{"SS_fixed_order": order, "SS_f": f, "SS_p": f} for f in (20, 10, 30)]
    models = [system_identification(y[:half].T, u[:half].T, "N4SID", **s) for s in settings]
    return [[percent(m.A, m.B, m.C, u, y, half, K) for K in (m.K, None)] for m in models]


def ours(order, u, y, half):
    import jaxid as jid

    data, method = (
        jid.Data(y[:half], u[:half]),
        jid.MaximumLikelihood(starts=1, max_iterations=5000),
    )
    fits = [jid.fit(jid.StateSpace(order, disturbance=d), data, method) for d in (True, False)]
    full, plain = ([np.asarray(fit.params[name]) for name in "ABC"] for fit in fits)
    ahead = percent(*full, u, y, half, np.asarray(fits[0].params["K"]))
    scores = ahead, percent(*full, u, y, half), percent(*plain, u, y, half)
    return scores, [fit.status for fit in fits]


if __name__ == "__main__":
    cases = [(name, order) for name, orders in ORDERS.items() for order in orders]
    if len(sys.argv) == 2:
        print(json.dumps([sippy(order, *load(sys.argv[1], name)) for name, order in cases]))
        sys.exit()
    output = subprocess.check_output([sys.argv[2], __file__, sys.argv[1]], text=True)
    for (name, order), peer in zip(cases, json.loads(output.splitlines()[-1]), strict=True):
        (ahead, simulated, plain), statuses = ours(order, *load(sys.argv[1], name))
        default, best = peer[0], np.max(peer, axis=0)
        print(f"{name}, order {order} ({', '.join(statuses)})")
        print(f"  one step:   jaxid {ahead:.2f}; SIPPY {default[0]:.2f}, at best {best[0]:.2f}")
        print(
            f"  simulation: jaxid {simulated:.2f}, without K {plain:.2f}; "
            f"SIPPY {default[1]:.2f}, at best {best[1]:.2f}"
        )
