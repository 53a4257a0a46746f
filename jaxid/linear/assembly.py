"""From a model's matrices and a record to the sampled system that the filter runs on."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.core.data import Data
from jaxid.core.errors import InputError
from jaxid.core.records import Record
from jaxid.core.small import diagonal_matrix, is_covariance, matvec, symmetric
from jaxid.linear.kalman import System
from jaxid.linear.matrices import Matrices, covariances
from jaxid.linear.sampling import sample_system


class Assembled(NamedTuple):
    """A system, and its `shift` before the measurements were subtracted."""

    system: System
    drive: Float[Array, "rows m"]


def join(blocks: list[Array], axis: int) -> Array:
    """Concatenate matrices, of which some may have one entry a row and others be constant."""
    rows = jnp.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, rows + b.shape[-2:]) for b in blocks], axis)


def _measurement_covariance(R: Array | None, data: Data) -> Array:
    ny = data.y.shape[1]
    R = jnp.zeros((ny, ny)) if R is None else R
    if data.deviation is None:
        return R
    sigma = data.deviation[0] if len(data.deviation) == 1 else data.deviation
    if sigma.ndim == 2:
        sigma = jnp.where(jnp.isnan(sigma) & ~data.observed, 0, sigma)
    known = diagonal_matrix(sigma**2)
    return jnp.add(*jnp.broadcast_arrays(R, known))


def assemble(matrices: Matrices, record: Record, *, continuous: bool) -> Assembled:
    """The system for one record. It is all NaN where a covariance is not one."""
    data, (ny, n) = record.data, matrices.C.shape
    A, B, Q = matrices.A, matrices.B, matrices.Q
    if continuous:
        if matrices.S is not None:
            raise InputError(
                "S is given, but an instantaneous measurement cannot be correlated with "
                "continuous process noise. Drop S, or use continuous=False."
            )
        sampled = sample_system(A, B, None if Q is None else symmetric(Q), data.clock.intervals)
        A, B = data.clock.by_row(sampled.A), data.clock.by_row(sampled.B)
        Q = None if sampled.Q is None else data.clock.by_row(sampled.Q)
    elif data.irregular:
        raise InputError(
            "A discrete-time model needs evenly spaced rows, but these times are irregular. Use "
            "continuous=True; or add the missing rows with NaN outputs; or, if the times are "
            "only rounded, give dt instead."
        )

    Q = jnp.zeros((n, n)) if Q is None else Q
    S = jnp.zeros((n, ny)) if matrices.S is None else matrices.S
    R = _measurement_covariance(matrices.R, data)
    W = symmetric(join([join([R, S.mT], -1), join([S, Q], -1)], -2))
    P0 = jnp.zeros((n, n)) if matrices.P0 is None else symmetric(matrices.P0)
    valid = jnp.all(jnp.array([is_covariance(c) for c in covariances(matrices).values()], bool))
    poison = jnp.where(valid, 1.0, jnp.nan)

    drive = matvec(join([matrices.D, B], -2), data.u)
    shift = drive - jnp.pad(jnp.where(data.observed, data.y, 0), ((0, 0), (0, n)))
    H = join([matrices.C, A], -2) * poison
    return Assembled(System(H, W, shift, data.observed, matrices.x0, P0, record.length), drive)
