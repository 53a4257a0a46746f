"""Moving particles by a proposal of the user's own, which may look at the next measurement."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxid.base.errors import InputError
from jaxid.model.distributions import Distribution, Normal, Value, draw, log_density
from jaxid.model.readings import checked
from jaxid.nonlinear.system import Row, System, require_size
from jaxid.numerics import random_numbers


class NextRow(NamedTuple):
    """What a proposal knows of the row that it leads to.

    Attributes:
        y: Its outputs, `(ny,)`, with NaN for any that are missing.
        u: Its inputs, `(nu,)`.
        t: Its time.
        variance: The data's `sigma²` there, `(ny,)`, or None.
        prior: The transition's distribution from this particle, with any doses and hold.
    """

    y: Float[Array, " ny"]
    u: Float[Array, " nu"]
    t: Float[Array, ""]
    variance: Float[Array, " ny"] | None
    prior: Distribution


Proposal = Callable[[PyTree, Value, Array, Array, NextRow], Distribution]


def require_proposal(proposal: Proposal | None) -> None:
    if proposal is None:
        return
    try:
        inspect.signature(proposal).bind("p", "x", "u", "t", "ahead")
    except (TypeError, ValueError):
        raise InputError(
            "proposal must be a function of (p, x, u, t, ahead), where ahead.y holds the next "
            "row's outputs."
        ) from None


def propose(
    proposal: Proposal,
    system: System,
    x: Float[Array, "particles nx"],
    row: Row,
    following: Row,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "particles nx"], Float[Array, " particles"]]:
    """A successor x⁺ ~ q for each particle, and its log weight, log p(x⁺ | x) − log q(x⁺ | x, y⁺).

    The transition serves as q where nothing is measured or no time passes, and where the
    proposal turns a missing output into NaN.
    """
    measured, complete = following.observed.any(), following.observed.all()
    guided = row.moves & measured & (True if row.lasts is None else row.lasts)
    y = jnp.where(following.observed | ~measured, following.y, jnp.nan)

    def one(x: Value, standard: Value, key: PRNGKeyArray) -> tuple[Value, Array]:
        def sample(distribution: Distribution) -> Value:
            if isinstance(distribution, Normal):
                return distribution.from_standard(standard)
            return draw(distribution, key)

        prior = system.transition(x, row)
        ahead = NextRow(y, following.u, following.t, following.variance, prior)
        q = checked("proposal", proposal(system.params, x, row.u, row.t, ahead))
        require_size("proposal", draw(q, key), len(x), "state", "initial gives")
        proposed = sample(q)
        log_q = log_density(q, proposed)
        used = guided & (complete | ~jnp.isnan(log_q + jnp.sum(proposed)))
        log_ratio = jnp.where(_is_too_narrow(q, prior), -jnp.inf, log_density(prior, proposed))
        return jnp.where(used, proposed, sample(prior)), jnp.where(used, log_ratio - log_q, 0)

    normal_key, other_key = jax.random.split(key)
    standard = random_numbers.normal(normal_key, x.shape).astype(float)
    moved, log_ratios = jax.vmap(one)(x, standard, jax.random.split(other_key, len(x)))
    return jnp.where(row.moves, moved, x), log_ratios


def _is_too_narrow(q: Distribution, prior: Distribution) -> Bool[Array, ""]:
    """Whether q fixes a state that has noise. No weight can make up for what it never draws."""

    def exact_entries(distribution: Distribution) -> Array:
        if isinstance(distribution, Normal):
            return jnp.sum(distribution.decorrelated(None)[1] == 0)
        return jnp.array(0)

    return exact_entries(q) > exact_entries(prior)
