"""Subspace estimates on a bank of Laguerre filters.

The all-pass filter w⁻¹ = (q⁻¹ − a) / (1 − a q⁻¹) stands in for the delay, so a window of a few
entries reaches (1 + a) / (1 − a) times as far back, and sees slow poles. White noise stays white.
The model that is found has w as its shift, and a bilinear map takes it back to q.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.data.records import Record, Records
from jaxid.linear import subspace
from jaxid.linear.subspace import Estimate
from jaxid.numerics import lapack
from jaxid.numerics.information import total
from jaxid.numerics.kernel import one_kernel
from jaxid.numerics.rows import prefixes
from jaxid.numerics.small import congruence

# Of each record. More would add little to a start, and the bank is held in memory.
_MOST_ROWS = 2**15


def estimate(
    records: Records, pole: Array, order: int, horizon: int, centred: bool, feedthrough: bool
) -> Estimate:
    """The innovations model with `order` states, from filters with this pole."""
    mean = subspace.channel_means(records, centred)

    def moments(record: Record) -> tuple[Array, Array]:
        values = (subspace.channels(record) - mean[None])[:_MOST_ROWS]
        bank = _bank(pole, values, jnp.arange(2 * horizon))[::-1]  # the earliest entry comes first
        real = record.real[:_MOST_ROWS, None]
        window = real * jnp.moveaxis(bank, 0, 1).reshape(len(values), -1)
        return window.T @ window, jnp.sum(real)

    squares, sizes = zip(*records.map(moments), strict=True)
    found = subspace.normalised(total(list(squares), keep=2), total(list(sizes)), mean)
    # In w, even a model without D has a direct term.
    warped = subspace.estimate(found, order, records.channels[0], feedthrough=True)
    model = _unwarped(warped, pole)
    return model._replace(D=feedthrough * model.D)


def _stages(low_pass: Callable[[Array], Array], a: Array, values: Array, stages: Array) -> Array:
    def all_pass(x: Array, _: Array) -> tuple[Array, Array]:
        return low_pass(jnp.pad(x[:-1], ((1, 0), (0, 0))) - a * x), x

    return lax.scan(all_pass, low_pass(jnp.sqrt(1 - a**2) * values), stages)[1]


def _bank_at_once(batch: float, a: Array, values: Array, stages: Array) -> Array:
    def joined(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] * then[0], then[0] * first[1] + then[1]  # the decay, and the sum

    return _stages(lambda x: prefixes(joined, (jnp.full(len(x), a), x))[1], a, values, stages)


@partial(one_kernel, on_device=_bank_at_once)
@jax.jit
def _bank(
    a: Array, values: Float[Array, "rows channels"], stages: Array
) -> Float[Array, "stages rows channels"]:
    def low_pass(x: Array) -> Array:
        return lax.scan(lambda past, row: (a * past + row,) * 2, jnp.zeros(x.shape[1]), x)[1]

    return _stages(low_pass, a, values, stages)


def _unwarped(warped: Estimate, a: Array) -> Estimate:
    """Put w = (q − a) / (1 − a q) into C (w − A)⁻¹ [B K] + [D I]."""
    A, B, C, D, K, R = warped
    identity = jnp.eye(len(A))
    M = lapack.solve(identity + a * A, identity)
    direct = jnp.eye(len(C)) - a * C @ M @ K  # of the noise, which must become the identity
    A, gain = M @ (A + a * identity), lapack.solve(direct.T, (M @ K).T).T
    return Estimate(
        A, M @ B, C @ (identity - a * A), D - a * C @ M @ B, gain, congruence(direct, R)
    )
