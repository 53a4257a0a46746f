"""How often a fit reaches the maximum, and whether `ok` and its intervals can be believed.

    pip install statsmodels
    python experiments/benchmarks/trust.py [FAMILY ...] [--systems 40] [--sippy PYTHON_WITH_SIPPY]

The maximum is the highest that any fit found, one from the truth included. A peer has another
criterion or start-up, so its estimate counts if one local search goes from there to the maximum.
"""

import argparse
import json
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import random_processes
import random_regressions
import random_seasons
import random_systems

import jaxid as jid

SHORT = 0.5  # in log-likelihood
FIRST_SEED = 1000
FAMILIES = {
    **{name: partial(random_systems.polynomial, name) for name in ("OE", "BJ", "ARMAX")},
    "StateSpace": random_systems.state_space,
    "continuous": random_systems.continuous_state_space,
    "Subspace": random_systems.state_space,
    "ARIMA": random_systems.arma,
    "SARIMA": random_seasons.seasonal_arima,
    "Process": random_processes.process,
    "TransferFunction": random_processes.transfer_function,
    "LinearModel": random_systems.grey_box,
    "Regression": random_systems.regression,
    "VARX": random_regressions.varx,
    "FIR": random_regressions.fir,
}
COLUMNS = ["family", "start", "reach", "wrong and ok", "false alarms", "coverage"]
COLUMNS += ["starts=1: reach", "starts=1: wrong and ok", "peer: reach"]


class Sippy:
    """It needs an environment of its own."""

    def __init__(self, python):
        command = [python, Path(__file__).with_name("sippy_estimates.py")]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(command, text=True, **pipes)

    def __call__(self, family, case):
        record = [family, case.data.y.tolist(), case.data.u.tolist()]
        print(json.dumps(record), file=self.process.stdin, flush=True)
        line = next(line for line in self.process.stdout if line.startswith("estimates"))
        found = {name: np.array(x) for name, x in json.loads(line.partition(" ")[2]).items()}
        return case.truth | found if found else None


def by_statsmodels(family, case):
    from statsmodels.tsa.arima.model import ARIMA

    x = ARIMA(np.ravel(case.data.y), order=(2, 0, 2)).fit().params
    return {"mean": x[0], "ar": x[1:3], "ma": x[3:5], "variance": x[5]}


def local_fit(case, start=None):
    model = case.model if start is None else case.model.starting_at(start)
    method = jid.MaximumLikelihood(starts=1) if model.dynamic else jid.Scoring(starts=1)
    return jid.fit(model, case.data, method)


@jax.jit
def gain(fit, frequency):
    return jid.frequency_response(fit, frequency).gain


def covered(case, fit):
    """The share of 95% intervals that hold the truth: of the gain, or else of the parameters."""
    if case.gain is not None:
        lower, upper = (end[:, 0, 0] for end in gain(fit, case.frequency).confint())
        return np.mean((lower <= case.gain) & (case.gain <= upper))
    (lower, upper), names = fit.confint(), case.truth.keys() - {"variance"}
    return np.mean(
        np.hstack([(lower[n] <= case.truth[n]) & (case.truth[n] <= upper[n]) for n in names])
    )


def solved_trial(case):
    """Of a family without starting values, whose maximum was found independently."""
    fit = jid.fit(case.model, case.data)
    reach = getattr(fit.history, "marginal_loglik", fit.loglik) > case.maximum - SHORT
    ok = bool(fit.ok)
    coverage = covered(case, fit) if ok else np.nan
    return reach, ok and not reach, reach and not ok, coverage, np.nan, np.nan, np.nan


def subspace_trial(case):
    """It seeks no maximum, so only its status and its intervals are judged."""
    fit = jid.fit(case.model, case.data, jid.Subspace())
    coverage = covered(case, fit) if fit.ok else np.nan
    return np.nan, np.nan, not fit.ok, coverage, np.nan, np.nan, np.nan


def trial(family, case, peer):
    if family == "Subspace":
        return subspace_trial(case)
    if isinstance(case, random_regressions.Solved):
        return solved_trial(case)
    default, single = jid.fit(case.model, case.data), local_fit(case)
    starts = case.truth, peer and peer(family, case)
    others = [float(local_fit(case, start).loglik) if start else -np.inf for start in starts]
    logliks = np.array([default.loglik, single.loglik, *others])
    reach, alone, _, by_peer = logliks > np.nanmax(logliks) - SHORT
    ok = bool(default.ok)
    coverage = covered(case, default) if ok else np.nan
    own = reach, ok and not reach, reach and not ok, coverage
    return *own, alone, bool(single.ok) and not alone, by_peer if peer else np.nan


def study(family, running, seeds, peer=None):
    """A row for each system, with the figures of `COLUMNS`."""
    with warnings.catch_warnings(action="ignore"):
        rows = [trial(family, FAMILIES[family](seed, running), peer) for seed in seeds]
    return np.array(rows, float)


def percent(column):
    return "" if np.isnan(column).all() else f"{100 * np.nanmean(column):.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--systems", type=int, default=40)
    parser.add_argument("--sippy", help="a Python that has sippy-unipi")
    options, rows = parser.parse_args(), []
    sippy = options.sippy and Sippy(options.sippy)
    peers = dict.fromkeys(("OE", "BJ", "ARMAX", "StateSpace"), sippy) | {"ARIMA": by_statsmodels}
    peers["SARIMA"] = random_seasons.by_statsmodels
    for family in options.families:
        for running in (False,) if family == "Regression" else (False, True):
            first = FIRST_SEED + running * options.systems
            found = study(family, running, range(first, first + options.systems), peers.get(family))
            rows.append([family, "mid-run" if running else "at rest", *map(percent, found.T)])
            print(*rows[-1], sep=" | ", file=sys.stderr)
    print(jid.Table(COLUMNS, rows, [f"Percent of {options.systems} simulated systems a row."]))
