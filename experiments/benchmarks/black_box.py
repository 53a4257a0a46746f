"""Black-box models beside SIPPY's N4SID, on four real data sets from DaISy.

    python black_box.py FOLDER_WITH_THE_MAT_FILES PYTHON_THAT_HAS_SIPPY

Both fit the first part, less its means, and every choice is made within that part. Each model then
simulates the rest from the state that suits it best, and is judged by its fit %, averaged over the
outputs. jaxid's call for the best simulation is the same on each:

    order = jid.suggest_order(data, by="simulation", tolerance=0).order
    jid.fit(jid.StateSpace(order), data, jid.Subspace())

SIPPY has that order, with its default horizon of 20; and it has the order and horizon that are best
on the last quarter of the first part.
"""

import json
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy import io, signal

INPUTS = {"dryer": 1, "evaporator": 3, "cd_player_arm": 2, "flexible_structure": 2}
FRAME, FRAME_ORDER, FRAME_HORIZON = "flexible_structure", 20, 60
REPEATS = 6  # of a timed fit, on both sides


def load(folder, name):
    """Of the frame's 28 outputs, the first four."""
    found = io.loadmat(Path(folder, f"{name}.mat"))
    if name == "dryer":
        u, y = found["X"].reshape(-1, 1), found["y"].reshape(-1, 1)
    else:
        table = next(v for key, v in found.items() if not key.startswith("_"))
        u, y = np.split(table[:, : INPUTS[name] + 4], [INPUTS[name]], axis=1)
    half = 4096 if name == FRAME else len(y) // 2
    return u - u[:half].mean(0), y - y[:half].mean(0), half


def percent(A, B, C, u, y, first):
    """The fit % of a simulation of the rows from `first` on."""
    u, y, free = u[first:], y[first:], [C]
    with np.errstate(all="ignore"):
        errors = y - signal.dlsim((A, B, C, np.zeros((len(C), u.shape[1])), 1), u)[1]
        for _ in u[1:]:
            free.append(free[-1] @ A)
        errors, free = errors / y.std(0), np.vstack(free / y.std(0)[:, None])
        if not np.abs(free).max() < 1e12 * np.abs(free[: len(C)]).max():
            return -np.inf
        errors -= (free @ np.linalg.lstsq(free, errors.ravel())[0]).reshape(y.shape)
    return float(100 * np.mean(1 - np.sqrt(np.mean(errors**2, axis=0))))


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def sippy(name, order, u, y, half):
    from sippy_unipi import system_identification

    def score(order, horizon, first, end=None):
        settings = {"SS_fixed_order": order, "SS_f": horizon, "SS_p": horizon}
        m, seconds = timed(
            lambda: system_identification(y[:first].T, u[:first].T, "N4SID", **settings)
        )
        return percent(m.A, m.B, m.C, u[:end], y[:end], first), seconds

    if name == FRAME:
        runs = [score(order, FRAME_HORIZON, half) for _ in range(REPEATS)]
        return f"{runs[0][0]:.2f} with a horizon of 60, in {min(x for _, x in runs):.2f} s"
    grid = [
        (n, horizon) for horizon in (10, 20, 30) for n in (2, 3, 4, 6, 8, 12, 16) if n < horizon
    ]
    best = max(grid, key=lambda choice: score(*choice, half - half // 4, half)[0])
    return f"{score(order, 20, half)[0]:.2f}; {score(*best, half)[0]:.2f} at {best}"


def ours(name, u, y, half):
    """Prints the scores at the best order and at the fewest states, and gives the best order."""
    import jax

    import jaxid as jid

    data = jid.Data(y[:half], u[:half])
    warnings.simplefilter("ignore", jid.FitWarning)
    if name == FRAME:
        best, fewest, calls = FRAME_ORDER, FRAME_ORDER, []
    else:
        best, fewest = (jid.suggest_order(data, by="simulation", tolerance=x).order for x in (0, 1))
        calls = [(best, jid.Subspace())]
    for order, method in *calls, (fewest, jid.Subspace()), (fewest, jid.MaximumLikelihood()):
        repeats = REPEATS if name == FRAME and isinstance(method, jid.Subspace) else 1
        runs = [
            timed(partial(jid.fit, jid.StateSpace(order), data, method)) for _ in range(repeats)
        ]
        fit, first, least = *runs[0], min(seconds for _, seconds in runs)
        score = percent(*(np.asarray(fit.params[name]) for name in "ABC"), u, y, half)
        times = f"{first:.2f} s at first" + (f", then {least:.2f}" if repeats > 1 else "")
        print(f"{name}, order {order}: {type(method).__name__} {score:.2f}, {fit.status}, {times}")
    if name == FRAME:
        whole = jax.jit(partial(jid.fit, jid.StateSpace(best), method=jid.Subspace()))
        runs = [timed(lambda: jax.block_until_ready(whole(data)))[1] for _ in range(REPEATS + 1)]
        print(f"{name}: Subspace as one program, {runs[0]:.2f} s at first, then {min(runs):.2f}")
    return best


if __name__ == "__main__":
    folder, peer = sys.argv[1:3]
    if peer.startswith("["):  # this is the peer's process
        name, order = json.loads(peer)
        print(f"{name}, order {order}: SIPPY", sippy(name, order, *load(folder, name)))
        sys.exit()
    for name in sys.argv[3:] or INPUTS:
        order = ours(name, *load(folder, name))
        subprocess.run([peer, __file__, folder, json.dumps([name, order])], check=True)
