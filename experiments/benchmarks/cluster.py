"""What a local Dask cluster adds to a vectorised study: python -m experiments.benchmarks.cluster.

One worker process has a thread for each core. The data are simulated.
"""

from functools import partial

import jax
import jax.numpy as jnp
from distributed import Client, LocalCluster

import jaxid as jid
from experiments.benchmarks.batched_jobs import TRIALS
from experiments.benchmarks.timing import interleaved, seconds, versions
from jaxid.trials.devices import cores


def walk(key):
    return jnp.cumsum(jax.random.normal(key, (200,))).max()


def main():
    jobs = {"random walks": (walk, 4096), "Box-Jenkins fits": (TRIALS["Box-Jenkins"](200), 1024)}
    loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    made = LocalCluster(n_workers=1, threads_per_worker=cores(), host="127.0.0.1", **loopback)
    rows = []
    with made, Client(made) as client:
        for name, (trial, n) in jobs.items():
            study = partial(jid.monte_carlo, trial, n, batching="vmap", progress=False)
            sides = partial(study, client=client), study
            for when, times in ("first", map(seconds, sides)), ("warm", None):
                there, here = times or interleaved(*sides, rounds=5)
                rows.append([f"{n:,} {name}, {when}", there, here, there / here])
    print(jid.Table(["job", "cluster, s", "without, s", "ratio"], rows, [versions()]))


if __name__ == "__main__":
    main()
