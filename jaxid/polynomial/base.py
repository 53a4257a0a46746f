"""The structure of a polynomial model, and the state in which each record begins."""

from functools import partial
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxid.base.arrays import array_module
from jaxid.base.node import replaced
from jaxid.data.records import Record, Records
from jaxid.model.first_state import Openings
from jaxid.model.interface import Model
from jaxid.model.params import ParameterSpace
from jaxid.model.precision import InputTerms
from jaxid.model.transient import Count
from jaxid.numerics.information import Residuals
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.objective import Minimum
from jaxid.polynomial import equations
from jaxid.polynomial.further_starts import AGREEING, MOST_STARTS, further_starts
from jaxid.polynomial.start import noise_start
from jaxid.polynomial.structure import Params, Structure


class PolynomialBase(Model):
    """The fields of a `Polynomial`, which describes them."""

    space: ParameterSpace
    structure: Structure = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)  # the starting values are still to be found
    initial: str = eqx.field(static=True, default="zero")
    _estimated: Int[Array, ""] | None = None  # a fit's choice: at most so many states a record

    def _mask(self, active: Array | None) -> Params:
        """Arranged like the parameters: 1 for those that are free and `active`."""
        flags = jnp.ones(len(self.space.names)) if active is None else 1.0 * active
        return self.space.tree(flags, 0.0)

    def _poles(self, active: Array | None, simulation: bool = False) -> Int[Array, ""]:
        """How many of its free responses the model has with only the `active` parameters."""
        mask = self._mask(active)
        return jnp.sum(jnp.concatenate([mask["a" if simulation else "c"], *mask["f"]])).astype(int)

    def _candidate(self, active: Array) -> Self:
        """This model, estimating no more states than it has with only the `active` parameters."""
        return (
            replaced(self, _estimated=self._poles(active)) if self.initial == "estimate" else self
        )

    def _state_size(self, records: Records, simulation: bool) -> int:
        s = self.structure
        return s._simulator_states if simulation else s._predictor_states

    def _estimated_states(self, records: Records, simulation: bool) -> Count:
        size = self._state_size(records, simulation)
        if self._estimated is None or not size:
            return size if self.initial == "estimate" else 0
        return array_module(self._estimated).minimum(self._estimated, size)

    @property
    def _start_is_estimated(self) -> bool:
        if self._estimated is None:
            return self.initial == "estimate" and self.structure._predictor_states > 0
        return bool(self._estimated)

    @property
    def _has_own_start(self) -> bool:
        return False

    def _openings(
        self, records: Records, simulation: bool, active: Array | None = None
    ) -> Openings | None:
        if self.initial != "auto" or not self._state_size(records, simulation):
            return None
        s, mask, extra = self.structure, self._mask(active), self._poles(active, simulation)
        every = jnp.array(max(s._simulator_states, s._predictor_states))
        usual = replaced(self, _estimated=jnp.array(0))
        other = replaced(self, _estimated=every if active is None else extra)
        start = noise_start(s, records, mask, other._estimated_states(records, False))(self.params)
        start["variance"] = jnp.maximum(start["variance"], self.space.lower[-1])
        excused = partial(_cost_of_margin, usual, records) if s.nc and not simulation else None
        noise_alone = not (simulation or any(s.nf))  # C's state is a few earlier errors
        start = self.space.tree(self.space._vector(start))  # fixed entries stay
        other = replaced(other, space=other.space.starting_at(start))  # within the same bounds
        return Openings(usual, other, extra * records.count, extra > 0, noise_alone, excused)

    def _further_starts(self, records: Records, active: Array | None = None) -> Proposals:
        s, space = self.structure, self.space
        propose = further_starts(s, records, self._mask(active), self.initial != "zero")

        def start(number: Int[Array, ""], normal: Vector, best: Minimum) -> Vector:
            return space._vector(propose(number, space.tree(normal, 0.0), space.tree(best.x)))

        return Proposals(start, 1 if s.is_arx else MOST_STARTS, AGREEING, estimated=True)

    @property
    def _takes_bounds(self) -> bool:
        return False

    @property
    def _may_be_ill_conditioned(self) -> bool:
        return True

    def noise_variances(self, params: Params, records: Records) -> Float[Array, ""]:
        return params["variance"]

    @property
    def _is_output_error(self) -> bool:
        s = self.structure
        return any(s.nb) and not (s.na or s.nc or s.nd or s.integrate)

    def _input_terms(self, records: Records) -> InputTerms:
        """The noise reveals A."""
        s = self.structure
        held = [j for j, _ in s.gaps]
        counts = (s.nb[j] + s.nf[j] - held.count(j) for j in range(len(s.nb)))
        return InputTerms(tuple(counts), s.offset or s.integrate)

    def _innovations(self, params: Params, records: Records) -> list[Residuals]:
        def of_record(record: Record) -> Residuals:
            e = equations.errors(self.structure, params, record)[:, None]
            used = self.structure.used(len(e), record.length)[:, None]
            return Residuals(e, jnp.full((len(e), 1, 1), params["variance"]), used)

        return records.map(of_record)


def _cost_of_margin(model: PolynomialBase, records: Records, free: Float[Array, " k"]) -> Array:
    """The log-likelihood that records from rest lose because their first errors are taken as 0."""
    s, p = model.structure, model.space.tree(free)
    lost = equations.squared_errors(s, p, records) - equations.squared_errors_from_rest(
        s, p, records
    )
    return jnp.fmax(lost, 0) / (2 * p["variance"])
