"""Time and peak memory of a fit with 4 states, 2 outputs and 8 parameters. Simulated data."""

import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
from timing import interleaved, versions

import jaxid as jid


def chain(p):
    A = jnp.diag(-p[:4]) + jnp.diag(jnp.ones(3), -1)
    C, Q = [[0, 1, 0, 0], [0, 0, 0, 1]], p[5] * jnp.eye(4)
    return jid.Matrices(A=A, B=p[4] * jnp.eye(4)[0], C=C, Q=Q, R=jnp.diag(p[6:]))


TRUTH = np.array([0.5, 2.0, 0.8, 1.5, 3.0, 0.2, 0.1, 0.05])
MODEL = jid.LinearModel(chain, jid.Param(1.3 * TRUTH, lower=0))


def simulate(rows):
    blank = jid.Data(np.zeros((rows, 2)), jid.inputs.prbs(rows, hold=5), dt=0.2)
    return np.asarray(MODEL.sample(TRUTH, blank, jax.random.key(0)).y), np.asarray(blank.u)


if __name__ == "__main__":
    # Another process simulates, so that the peak is that of importing, compiling and fitting.
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        y, u = pool.submit(simulate, 10**6).result()
    jobs = [partial(jid.fit, MODEL, jid.Data(y[:n], u[:n], dt=0.2)) for n in (10**6, 10**5)]
    assert jobs[0]().ok
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    long, short = interleaved(*jobs, rounds=3)
    print(f"{versions()}\n1e5 rows: {short:.2f} s; 1e6 rows: {long:.2f} s and {peak:.2f} GB")
