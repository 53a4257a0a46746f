"""A continuous-time model, sampled over the intervals of one record."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.data.records import Record
from jaxid.linear.discretisation import Sampled, sample_system, sample_with_ramp
from jaxid.linear.forcing import Pieces, Unit, delayed_drive
from jaxid.numerics.small import join, matvec, symmetric


class Flow(NamedTuple):
    """dz = (A z + B u + bias) dt + dw, where w has covariance Q per unit time.

    Each is constant or has one entry a row. The last `order` entries of z are the states. Any
    before them only integrate, and start each interval at 0.
    """

    A: Float[Array, "... q q"]
    B: Float[Array, "... q nu"]
    bias: Float[Array, "... q 1"] | None
    Q: Float[Array, "... q q"] | None
    order: int


class Steps(NamedTuple):
    """z⁺ = A x + drive + w. The drive includes `bias`, which is the part without the inputs."""

    A: Float[Array, "... q n"]
    Q: Float[Array, "... q q"] | None
    drive: Float[Array, "rows q"]
    bias: Float[Array, "... q"]


def sample_each(A: Array, B: Array, Q: Array | None, times: Array, order: int, ramp: bool) -> tuple:
    """The sampled system and its ramp response for each time, of matrices that may vary too."""

    def constant(A: Array, B: Array, Q: Array | None, times: Array) -> tuple[Sampled, Array | None]:
        dynamics = A[-order:, -order:]
        if ramp:
            return sample_with_ramp(A, B, Q, times, dynamics)
        return sample_system(A, B, Q, times, dynamics), None

    axes = tuple(0 if matrix is not None and matrix.ndim == 3 else None for matrix in (A, B, Q))
    if 0 not in axes:
        return constant(A, B, Q, times)
    rows = len((A, B, Q)[axes.index(0)])  # type: ignore[arg-type]
    each = jax.vmap(constant, (*axes, 0))(A, B, Q, jnp.broadcast_to(times, (rows,))[:, None])
    return jax.tree.map(lambda x: x[:, 0], each)


def sample_flow(flow: Flow, signal: Pieces, delay: Array | None, record: Record) -> Steps:
    """One step for each row, with the row's matrices held until the next."""
    clock, nu, ramp = record.data.clock, flow.B.shape[-1], signal.slope is not None
    B = flow.B if flow.bias is None else join([flow.B, flow.bias], -1)
    Q = None if flow.Q is None else symmetric(flow.Q)
    if any(matrix is not None and matrix.ndim == 3 for matrix in (flow.A, B, Q)):
        sampled, ramps = sample_each(flow.A, B, Q, clock.by_row(clock.intervals), flow.order, ramp)
    else:
        table = sample_each(flow.A, B, Q, clock.intervals, flow.order, ramp)
        sampled, ramps = jax.tree.map(clock.by_row, table)
    whole = Unit(sampled.B[..., :nu], None if ramps is None else ramps[..., :nu])

    def one_input(signal: Pieces, delay: Array, whole: Unit, column: Array) -> Array:
        def after(times: Array, rows: Array) -> Unit:
            A, b = (x[rows] if x.ndim == 3 else x for x in (flow.A, column[..., None]))
            part, ramps = sample_each(A, b, None, times, flow.order, ramp)
            return jax.tree.map(lambda x: x[..., 0], Unit(part.B, ramps))

        return delayed_drive(signal, delay, whole, after, clock, record.length)

    if delay is not None:
        drive = jnp.sum(jax.vmap(one_input, (-1, 0, -1, -1))(signal, delay, whole, flow.B), axis=0)
    else:
        drive = matvec(whole.step, signal.level)
        if whole.ramp is not None and signal.slope is not None:
            drive += matvec(whole.ramp, signal.slope)
    bias = jnp.sum(sampled.B[..., nu:], axis=-1)
    return Steps(sampled.A[..., -flow.order :], sampled.Q, drive + jnp.atleast_2d(bias), bias)
