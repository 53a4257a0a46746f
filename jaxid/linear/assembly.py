"""From a model's matrices and a record to the sampled system that the filter runs on."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.base.errors import InputError
from jaxid.base.node import replaced
from jaxid.base.stored import storable
from jaxid.data.evenness import require_even
from jaxid.data.measurements import Data
from jaxid.data.records import Record
from jaxid.linear.continuous import Flow, Steps, sample_flow
from jaxid.linear.doses import dosed
from jaxid.linear.forcing import delayed_average, delayed_value, pieces
from jaxid.linear.kalman import System
from jaxid.linear.matrices import Matrices, covariances, noise_covariance
from jaxid.linear.start import Run, initial_state
from jaxid.numerics.small import congruence, diagonal_matrix, is_covariance, join, matvec, symmetric


@storable
class Form(NamedTuple):
    """How to read a model's matrices. `LinearModel` describes the choices."""

    continuous: bool
    initial: str | tuple[str, ...]
    measurement: str
    hold: str


class Assembled(NamedTuple):
    """A system, and its `shift` before the measurements were subtracted."""

    compact: System  # for the tuned filter, which takes known variances apart from W
    drive: Float[Array, "rows m"]

    @property
    def system(self) -> System:
        return self.compact.joined()


def _bias(matrices: Matrices) -> Float[Array, "... m 1"]:
    pairs = zip((matrices.output_bias, matrices.state_bias), matrices.C.shape[-2:], strict=True)
    return join([jnp.zeros((k, 1)) if b is None else b[..., None] for b, k in pairs], -2)


def _discrete(matrices: Matrices, record: Record, form: Form) -> Steps:
    data, u = record.data, record.data.u
    require_even(data, "A discrete-time model", gaps=True)
    if matrices.delay is not None:
        dt = data.clock.intervals[0] if data.dt is None else data.dt
        u = jax.vmap(delayed_average, (1, 0), 1)(u, matrices.delay / dt)
    bias = _bias(matrices)[..., 0]
    drive = matvec(join([matrices.D, matrices.B], -2), u) + jnp.atleast_2d(bias)
    W = symmetric(noise_covariance(matrices))
    return Steps(join([matrices.C, matrices.A], -2), W, drive, bias)


def _instantaneous(matrices: Matrices, record: Record, form: Form) -> Steps:
    if matrices.S is not None:
        raise InputError(
            "S is given, but an instantaneous measurement cannot be correlated with continuous "
            'process noise. Drop S, or use measurement="integrating" or continuous=False.'
        )
    data, (ny, n) = record.data, matrices.C.shape[-2:]
    signal, u, bias = pieces(data.u, data.clock, form.hold), data.u, _bias(matrices)
    state_bias = None if matrices.state_bias is None else matrices.state_bias[..., None]
    flow = Flow(matrices.A, matrices.B, state_bias, matrices.Q, n)
    states = sample_flow(flow, signal, matrices.delay, record)
    if matrices.delay is not None:
        u = jax.vmap(delayed_value, (1, 0, None), 1)(signal, matrices.delay, data.clock)
    direct = matvec(matrices.D, u) + jnp.atleast_2d(bias[..., :ny, 0])
    R = None if matrices.R is None else symmetric(matrices.R)
    return Steps(
        join([matrices.C, states.A], -2),
        noise_covariance(Matrices(C=matrices.C, R=R, Q=states.Q)),
        jnp.concatenate([direct, states.drive], axis=1),
        join([bias[..., :ny, :], states.bias[..., None]], -2)[..., 0],
    )


def _integrating(matrices: Matrices, record: Record, form: Form) -> Steps:
    """(2.2): the measurements are more states, which start each interval at 0."""
    data, (ny, n) = record.data, matrices.C.shape[-2:]
    if data._repeats:
        raise InputError(
            "An integrating measurement needs an interval, but some rows share a time."
        )
    A = join([jnp.zeros((ny + n, ny)), join([matrices.C, matrices.A], -2)], -1)
    B, W = join([matrices.D, matrices.B], -2), noise_covariance(matrices)
    signal = pieces(data.u, data.clock, form.hold)
    return sample_flow(Flow(A, B, _bias(matrices), W, n), signal, matrices.delay, record)


def _with_known_variance(system: System, data: Data) -> System:
    if data.deviation is None:
        return system
    sigma = data.deviation[0] if len(data.deviation) == 1 else data.deviation
    needed = data.observed if sigma.ndim == 2 else jnp.any(data.observed, axis=0)
    sigma = jnp.where(jnp.isnan(sigma) & ~needed, 0, sigma)
    if sigma.ndim == 2:
        return system._replace(variances=sigma**2)
    known = diagonal_matrix(jnp.pad(sigma**2, (0, len(system.x0))))
    return system._replace(W=system.W + jnp.broadcast_to(known, system.W.shape))


def _about(
    before: Float[Array, " nu"], matrices: Matrices, record: Record
) -> tuple[Matrices, Record]:
    """The same system with the input from `before` the record as a bias. The rest starts at 0."""

    def bias(own: Array | None, gain: Array) -> Array:
        held = matvec(gain, before)
        return held if own is None else jnp.add(*jnp.broadcast_arrays(own, held))

    state, output = bias(matrices.state_bias, matrices.B), bias(matrices.output_bias, matrices.D)
    data = replaced(record.data, u=record.data.u - before[None])
    return replace(matrices, state_bias=state, output_bias=output), record._replace(data=data)


def assemble(
    matrices: Matrices, record: Record, form: Form, before: Float[Array, " nu"] | None = None
) -> Assembled:
    """The system for one record, from conformed matrices. All NaN where a covariance is not one.

    `before` is the input before the first row, if that is not 0.
    """
    data, (ny, n) = record.data, matrices.C.shape[-2:]
    sample = {"instantaneous": _instantaneous, "integrating": _integrating}[form.measurement]
    sample = sample if form.continuous else _discrete
    shifted = (matrices, record) if before is None else _about(before, matrices, record)
    H, W, drive, bias = sample(*shifted, form)
    if before is not None and "stationary" in form.initial and "steady" not in form.initial:
        bias = sample(matrices, record, form).bias
    assert W is not None
    if matrices.K is not None:
        W = congruence(join([jnp.eye(ny), matrices.K], -2), W[..., :ny, :ny])
    first = (x[0] if x.ndim > rank else x for x, rank in ((H, 2), (bias, 1), (W, 2)))
    A, mean, cov = (x[ny:] for x in first)
    x0, P0, diffuse = initial_state(matrices, Run(A, mean, cov[:, ny:]), form.initial)
    if data.doses is not None:
        push = _bias(matrices)[..., ny:, 0] + (0 if before is None else matvec(matrices.B, before))
        gained, x0, P0, diffuse = dosed(matrices, record, x0, P0, diffuse, jnp.atleast_2d(push)[0])
        drive += jnp.pad(gained, ((0, 0), (ny, 0)))
    if data._state is not None:
        x0 += data._state[:n] * (True if diffuse is None else jnp.all(diffuse == 0, axis=1))

    valid = [is_covariance(matrix) for matrix in covariances(matrices).values()]
    valid += [] if matrices.delay is None else [jnp.all(jnp.isfinite(matrices.delay))]
    H = H * jnp.where(jnp.all(jnp.array(valid, bool)), 1.0, jnp.nan)
    # As a product, since XLA is slow at padding a table's rows.
    shift = drive - matvec(jnp.eye(ny + n, ny), jnp.where(data.observed, data.y, 0))
    system = System(H, W, shift, data.observed, x0, P0, record.length, diffuse)
    return Assembled(_with_known_variance(system, data), drive)
