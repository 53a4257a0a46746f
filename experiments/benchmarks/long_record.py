"""Time and peak memory of a fit with 4 states, 2 outputs and 8 parameters. Simulated data."""

import resource
from functools import partial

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
model, jobs, peak = jid.LinearModel(chain, jid.Param(1.3 * TRUTH, lower=0)), [], None
for rows in (1_000_000, 100_000):
    blank = jid.Data(np.zeros((rows, 2)), jid.inputs.prbs(rows, hold=5), dt=0.2)
    jobs.append(partial(jid.fit, model, model.sample(TRUTH, blank, jax.random.key(0))))
    assert jobs[-1]().ok
    peak = peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
long, short = interleaved(*jobs, rounds=3)
print(
    f"{versions()}\n100,000 rows: {short:.2f} s; 1,000,000 rows: {long:.2f} s; peak {peak:.2f} GB"
)
