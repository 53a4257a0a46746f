"""Your GPU against your CPU: python -m experiments.benchmarks.gpu [WORD ...] [--trials N ...].

Each study runs in a process of its own, once on JAX's default device and once on all of the CPU's
cores. The data are simulated. Without a GPU it compares the CPU's two ways of batching.
"""

import argparse
import json
import os
import subprocess
import sys

import jax
import numpy as np

import jaxid as jid
from experiments.benchmarks.batched_jobs import TRIALS
from experiments.benchmarks.timing import seconds, versions

USUAL = ["grey box", "Box-Jenkins", "particle EM", "Poisson"]
COLUMNS = ["job", "trials", "device", "times faster", "device, trials/s", "CPU, trials/s"]
COLUMNS += ["device, first s", "CPU, first s", "share that agree"]


def measured(job, rows, n, batching):
    trial, studies = TRIALS[job](rows), []

    def run():
        studies.append(jid.monte_carlo(trial, n, batching=batching, progress=False))

    first, warm = seconds(run), min(seconds(run) for _ in range(2))
    loglik = np.asarray(studies[-1].results.loglik).tolist()
    return {"first": first, "warm": warm, "loglik": loglik, "kind": jax.devices()[0].device_kind}


def apart(job, rows, n, batching):
    variables = os.environ | {"JAXID_CACHE": "off"}
    variables |= {"JAX_PLATFORMS": "cpu"} if batching == "loop" else {}
    command = [sys.executable, "-m", __spec__.name, "--one", json.dumps([job, rows, n, batching])]
    return json.loads(subprocess.check_output(command, env=variables))


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Jobs: {', '.join(TRIALS)}.")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--trials", type=int, nargs="+", default=[256, 4096])
    parser.add_argument("--one", type=json.loads, help=argparse.SUPPRESS)
    given, table = parser.parse_args(), []
    if given.one:
        print(json.dumps(measured(*given.one)))
        return
    jobs = [job for job in TRIALS if any(word in job for word in given.words or USUAL)]
    if not jobs:
        raise SystemExit(f"No job matches. They are: {', '.join(TRIALS)}.")
    for job in jobs:
        for n in given.trials:
            print(f"{job}, {n} trials", file=sys.stderr)
            device, cpu = (apart(job, given.rows, n, batching) for batching in ("vmap", "loop"))
            agree = np.isclose(device["loglik"], cpu["loglik"], 0, 0.01, equal_nan=True).mean()
            rates = cpu["warm"] / device["warm"], n / device["warm"], n / cpu["warm"]
            table.append([job, n, device["kind"], *rates, device["first"], cpu["first"], agree])
    print(jid.Table(COLUMNS, table, [f"{versions()}; {given.rows} rows"]))


if __name__ == "__main__":
    main()
