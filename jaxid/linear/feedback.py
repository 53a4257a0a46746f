"""Whether the inputs react to the outputs, by the test of Sims (1972).

In open loop, what the past leaves unexplained of an output is independent of all inputs, whatever
their spectrum. A subspace method relies on that. Under feedback, later inputs reveal it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.data.records import Record, Records
from jaxid.estimate.openings import critical_value
from jaxid.linear import subspace
from jaxid.numerics import lapack
from jaxid.numerics.information import total

_LEADS = 10  # rows within which a controller is taken to react

# A nonlinear plant's errors are not quite independent of its inputs, which a long record shows.
# So the inputs must also explain this share of the errors' variance, beyond what chance does.
_LEAST_SHARE = 0.01


class Reactions(NamedTuple):
    later: Bool[Array, ""]
    same_row: Bool[Array, ""]  # which a direct term would explain as well


def reactions(records: Records, horizon: int) -> Reactions:
    """From regressions of y on `horizon` earlier rows, then its own row's u, then later ones."""
    (ny, nu), leads = records.channels, min(horizon, _LEADS)
    mean = subspace.channel_means(records, centred=True)

    def sums(record: Record) -> tuple[Array, Array]:
        values = jnp.pad(subspace.channels(record) - mean[None], ((horizon, leads), (0, 0)))
        rows = jnp.arange(len(record.data))
        window = values[rows[:, None] + np.arange(horizon + 1 + leads)[None]]
        past, ahead = window[:, :horizon], window[:, horizon:]
        parts = record.real, past, ahead[..., ny:], ahead[:, 0, :ny]
        table = jnp.hstack([part.reshape(len(rows), -1) for part in parts])
        # An output that bridges a gap has seen the future.
        used = record.data.observed.all(axis=1) & (rows >= horizon) & (rows + leads < record.length)
        table = jnp.where(used[:, None], table, 0)
        return table.T @ table, jnp.sum(used)

    products, counts = zip(*records.map(sums), strict=True)
    count, past = total(list(counts)), 1 + horizon * (ny + nu)
    moments = total(list(products), keep=2)
    size = jnp.sqrt(jnp.where(jnp.diagonal(moments) > 0, jnp.diagonal(moments), 1))
    moments /= jnp.outer(size, size)

    def log_spread(first: int) -> Float[Array, ""]:
        """Of the errors that so many regressors leave."""
        cross = moments[:first, -ny:]
        left = moments[-ny:, -ny:] - cross.T @ subspace.solved(moments[:first, :first], cross)
        return lapack.log_det(left + subspace.floor(ny))

    def is_clear(known: int, added: int) -> Bool[Array, ""]:
        """Wilks's test, with Bartlett's correction."""
        rows = count - known - (added + ny + 1) / 2
        ratio = rows * (log_spread(known) - log_spread(known + added))
        beyond = (ratio > critical_value(added * ny)) & (ratio - added * ny > _LEAST_SHARE * rows)
        return beyond & (count > known + added + ny)

    return Reactions(is_clear(past + nu, leads * nu), is_clear(past, nu))
