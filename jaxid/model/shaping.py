"""A model's parameters, and how it meets the data before a fit."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxid.base.errors import InputError
from jaxid.base.node import Node, replaced
from jaxid.data.evenness import require_even, require_sequence
from jaxid.data.records import DataLike, Records, as_list, as_records
from jaxid.model.params import ParameterSpace
from jaxid.numerics.tolerances import SAME_SPACING
from jaxid.optimise.coordinates import Bounds, Vector


class Shaping(Node):
    """`fit` calls `records`, `shaped_for`, `check_data` and `started_for`, in this order."""

    space: eqx.AbstractVar[ParameterSpace]

    @property
    def params(self) -> PyTree:
        """The starting values, as plain arrays."""
        return self.space.layout.build(self.space.layout.split(self.space.start))

    def starting_at(self, params: PyTree) -> Self:
        """The same model with other starting values.

        Bounds and fixed entries stay marked, unless a `Param` among the values changes them.
        """
        return replaced(self, space=self.space.updated(params))

    def _with_space(self, space: ParameterSpace) -> Self:
        return replaced(self, space=space)

    def arranged(self, params: PyTree) -> PyTree:
        """The parameters in the model's own arrangement, from any shorthand that it allows."""
        return params

    @property
    def dynamic(self) -> bool:
        """Whether the rows follow one another in time."""
        return True

    @property
    def discrete(self) -> bool:
        """Whether the model steps from row to row, and so holds for one spacing only."""
        return False

    def records(self, data: DataLike | Records) -> Records:
        """The data, stacked as this model needs them."""
        if self.dynamic and not isinstance(data, Records):
            require_sequence(as_list(data))
        return self._accepted(as_records(data))

    @property
    def _takes_doses(self) -> bool:
        return False

    @property
    def _takes_censored(self) -> bool:
        return False

    def _accepted(self, records: Records) -> Records:
        """Raises `InputError` for anything in them that this model would pass over in silence."""
        name = type(self).__name__
        for data in (stack.data for stack in records.stacks):
            if data.doses is not None and not self._takes_doses:
                raise InputError(
                    f"The data have doses, which this {name} cannot take. Use jid.ODEModel, or "
                    "jid.LinearModel in continuous time with instantaneous measurements."
                )
            if data.censored is not None and not self._takes_censored:
                raise InputError(
                    f"The data have censored values, which this {name} cannot take. Use "
                    "jid.ODEModel, or jid.LinearModel without process noise."
                )
            if data._repeats and self.discrete:
                require_even(data, "A discrete-time model", gaps=True)
        return records

    def padded(self, records: Records) -> Records:
        """The records at round lengths. A static model's function sees, and may use, all rows."""
        return records.rounded() if self.dynamic else records

    def shaped_for(self, records: Records) -> Self:
        """This model, with parameters of the shapes that the data's channels call for."""
        return self

    def check_data(self, records: Records) -> None:
        """Raise `InputError` if this shaped model cannot be fitted to these data."""
        dt = records.spacings()
        if self.discrete and np.any(np.abs(dt - dt[:1]) > SAME_SPACING * dt[:1]):
            raise InputError(
                f"A discrete-time model needs one spacing, but these range from {dt.min():g} "
                f"to {dt.max():g}. Resample them, or use a continuous jid.LinearModel."
            )

    def started_for(self, records: Records) -> Self:
        """This shaped model, with any starting values that it takes from the data. Traceable."""
        return self

    def n_obs(self, records: Records) -> Int[Array, ""]:
        """The number of values that the likelihood counts."""
        return records.n_obs


def start_and_bounds(model: Shaping) -> tuple[Vector, Bounds]:
    """Of the free parameters."""
    space = model.space
    return space.free(space.start), Bounds(space.free(space.lower), space.free(space.upper))
