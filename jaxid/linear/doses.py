"""What doses add to a linear model, exactly.

An interval gains the response to the inflow at its start, and to each event within it over the time
that is left. The stretch from the first dose to the first row counts as one more interval.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.data.records import Record
from jaxid.linear.continuous import sample_each
from jaxid.linear.matrices import Matrices
from jaxid.model.dosing import events_of
from jaxid.numerics.small import congruence, matvec, symmetric


def dosed(
    matrices: Matrices, record: Record, x0: Array, P0: Array, diffuse: Array | None, push: Array
) -> tuple[Float[Array, "rows n"], Array, Array, Array | None]:
    """Each row's drive of the state; and the start, carried to the first row.

    `push` is what the inputs and any bias add to dx/dt before that row.
    """
    n, t = len(x0), record.data.t
    events = events_of(record, n, matrices.lag, matrices.bioavailability)
    rows, seen = len(t), events.row < record.length
    # Interval k leads to row k.
    into = jnp.concatenate([jnp.arange(rows), jnp.minimum(events.row, rows - 1)])
    left = jnp.where(seen, t[into[rows:]] - events.t, 0)
    times = jnp.concatenate([jnp.diff(t, prepend=events.start), left])
    A = matrices.A if matrices.A.ndim == 2 else matrices.A[jnp.maximum(into - 1, 0)]
    sampled = sample_each(A, jnp.eye(n), None, times, n, False)[0]

    inflows = jnp.concatenate([jnp.zeros((1, n)), events.inflow])
    standing = inflows[jnp.sum(events.row[None] < jnp.arange(rows)[:, None], axis=1)]
    arrivals = matvec(sampled.A[rows:], events.jump)
    arrivals += matvec(sampled.B[rows:], jnp.diff(inflows, axis=0))
    gained = matvec(sampled.B[:rows], standing.at[0].add(push))
    gained += jax.ops.segment_sum(seen[:, None] * arrivals, into[rows:], rows)

    carried, P0 = sampled.A[0], congruence(sampled.A[0], P0)
    if matrices.Q is not None:
        first_A, first_Q = (x if x.ndim == 2 else x[0] for x in (matrices.A, matrices.Q))
        P0 += sample_each(first_A, jnp.zeros((n, 0)), symmetric(first_Q), times[:1], n, False)[0].Q[
            0
        ]
    drive = jnp.concatenate([gained[1:], jnp.zeros((1, n))])
    return (
        drive,
        matvec(carried, x0) + gained[0],
        P0,
        None if diffuse is None else carried @ diffuse,
    )
