"""What a dynamic model says about its state at a record's first row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.node import Node
from jaxid.data.prediction import Prediction
from jaxid.data.records import Records
from jaxid.model.params import ParameterSpace
from jaxid.model.transient import Count, is_none, locally_without_transients
from jaxid.numerics.information import Residuals, Sensitivity, gaussian_sensitivity


class Openings(NamedTuple):
    """Two accounts of how the records begin. The `usual` one stands unless the data reject it.

    Both are the same model but for the values of its arrays, with starting values of their own.
    """

    usual: Any
    other: Any
    extra: Count  # how many more values the other estimates
    differ: Bool[Array, ""] | bool = True  # on these records
    only_precision: bool = False  # is at stake, so an unfinished search for the other is dropped
    # Given the usual estimates: how much of the other's gain in log-likelihood is no evidence.
    excused: Callable[[Float[Array, " k"]], Float[Array, ""]] | None = None


class FirstState(Node):
    """A model whose first state can be estimated adds `Data._state` to its own, where there is one.

    A `simulation` may need other states than one-step predictions do.
    """

    space: eqx.AbstractVar[ParameterSpace]

    def _state_size(self, records: Records, simulation: bool) -> int | None:
        """The length of `Data._state`; None if this model's first state cannot be estimated."""
        return None

    def _estimated_states(self, records: Records, simulation: bool) -> Count:
        """How many of those a fit estimates for each record, from the first on."""
        return 0

    @property
    def _start_is_estimated(self) -> bool:
        """Of a fit's model, outside `jit`."""
        return False

    @property
    def _has_own_start(self) -> bool:
        """Whether the first state is part of what the user's model claims."""
        return True

    @property
    def _is_linear_in_state(self) -> bool:
        return True

    def _openings(self, records: Records, simulation: bool) -> Openings | None:
        """What a fit of this started model must choose between, if anything."""
        return None

    def _opening_warning(self) -> str:
        """For a fitted model: any way in which the data overruled the user's account."""
        return ""

    def _early_pull(self, free: Float[Array, " k"], records: Records) -> Float[Array, ""] | None:
        """For a fitted model with a dead time: `Findings.early_pull`."""
        return None

    def _innovations(self, params: PyTree, records: Records) -> list[Residuals]:
        """The one-step errors of each stack. A model with `_openings` needs them."""
        raise NotImplementedError

    def _expected(self, params: PyTree, records: Records, simulation: bool) -> list[Prediction]:
        """Each stack's simulation or one-step prediction. A model with a `_state_size` needs it."""
        raise NotImplementedError


def innovation_sensitivity(
    model: FirstState,
    free: Float[Array, " k"],
    records: Records,
    basis: Float[Array, "k k"] | None = None,
) -> Sensitivity:
    """The gradient and information of the one-step errors, allowing for any estimated states.

    They are along the columns of any `basis`.
    """

    def errors(free: Float[Array, " k"], records: Records) -> list[Residuals]:
        return model._innovations(model.space.tree(free), records)

    count = model._estimated_states(records, False)
    size = 0 if is_none(count) else model._state_size(records, False) or 0
    near = locally_without_transients(errors, free, records, size, count)
    if basis is None:
        return gaussian_sensitivity(near, free)
    return gaussian_sensitivity(lambda z: near(free + basis @ z), jnp.zeros_like(free))
