"""What `VARX` and `FIR` share: several outputs, regressed on earlier rows."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, plural, require_count
from jaxid.base.node import replaced
from jaxid.data.evenness import require_even
from jaxid.data.measurements import Data, Numbers
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Records, extended, last_rows, with_samples
from jaxid.estimate.fitting import require_key
from jaxid.model.first_state import innovation_sensitivity
from jaxid.model.interface import Model
from jaxid.model.params import Param, ParameterSpace, require_plain
from jaxid.model.precision import InputTerms
from jaxid.numerics.information import Residuals, Sensitivity, gaussian_loglik
from jaxid.polynomial import lagged_equations as equations
from jaxid.polynomial.structure import Params, Structure
from jaxid.polynomial.suitability import without_gaps


class LaggedModel(Model):
    """The model of `lagged_equations`. Its parameters take their shapes from the data."""

    space: ParameterSpace
    structure: Structure = eqx.field(static=True)
    automatic: bool = eqx.field(static=True)  # the starting values are still to be found

    # Whether the outputs share one regression, with `ar` and a `correlation` of their noise.
    _correlated: ClassVar[bool]

    def __init__(self, structure: Structure) -> None:
        if min(structure.nk, default=0) < 0:
            raise InputError(f"nk must be at least 0, not {min(structure.nk)}. Shift the input.")
        self.structure, self.automatic = structure, True
        self.space = self._blank(structure, 1)

    def _blank(self, s: Structure, ny: int) -> ParameterSpace:
        params: Params = {"b": [np.zeros((nb, ny)) for nb in s.nb]}
        params["variance"] = Param(np.ones(ny), lower=0)
        if s.offset:
            params["offset"] = np.zeros(ny)
        if self._correlated:
            params["ar"] = np.zeros((s.na, ny, ny))
            params["correlation"] = Param(np.zeros(ny * (ny - 1) // 2), -1, 1)
        return ParameterSpace(params)

    @property
    def _channels(self) -> tuple[int, int]:
        return dict(self.space.layout.leaves)["variance"][0], len(self.structure.nb)

    def _for_channels(self, ny: int, nu: int) -> Self:
        structure = self.structure.for_inputs(nu)
        if (ny, structure) == (self._channels[0], self.structure):
            return self
        return replaced(self, structure=structure, space=self._blank(structure, ny))

    def _complete(self, data: DataLike | Records) -> Records:
        """The records, if this model can take any gaps in them."""
        records = self.records(data)
        return without_gaps(records) if self._correlated else records

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood of the one-step errors, with every constant."""
        return self.evaluate(_loglik, params, self._complete(data))

    @by_record
    def simulate(self, params: PyTree, data: DataLike) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, from the inputs alone, starting in equilibrium."""
        return self.by_row(_each_record, params, data, equation=equations.simulated)

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, horizon: int = 1
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, `horizon` rows ahead.

        Too short a past gives infinite variance.
        """
        self._complete(data)
        extra = (require_count("horizon", horizon),)
        return self.by_row(_each_record, params, data, equation=equations.predicted, extra=extra)

    @by_record
    def forecast(
        self,
        params: PyTree,
        data: DataLike,
        steps: int,
        u: Numbers | None = None,
        t: Numbers | None = None,
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(steps, ny)`, after the data, given the inputs `u`, `(steps, nu)`."""
        self._complete(data)
        steps = require_count("steps", steps)
        longer = extended(data, steps, u, t, None, discrete=True)
        found = self.by_row(
            _each_record, params, longer, equation=equations.forecast, extra=(steps,)
        )
        return last_rows(found, longer, steps)

    @by_record
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` on the same times and inputs, starting in equilibrium."""
        return with_samples(data, self.by_row(_sample, params, data, require_key(key)))

    def shaped_for(self, records: Records) -> Self:
        name, (ny, nu) = type(self).__name__, records.channels
        for data in (stack.data for stack in records.stacks):
            require_even(data, name, gaps=False)
            if data.deviation is not None:
                raise InputError(f"{name} takes no known sigma. jid.StateSpace does.")
        if not self.automatic and self._channels != (ny, nu):
            outputs, inputs = self._channels
            raise InputError(
                f"These values are for {plural(outputs, 'output')} and {plural(inputs, 'input')}, "
                f"but the data have {ny} and {nu}."
            )
        return self._for_channels(ny, nu)

    def check_data(self, records: Records) -> None:
        super().check_data(self._complete(records))
        if is_traced(records):
            return
        counted = self.compiled(_rows, self.params, records)
        if is_traced(counted):  # known data inside a trace
            return
        rows, needed = int(np.min(counted)), self._fewest_rows
        if rows < needed:
            raise InputError(
                f"These lags leave {plural(rows, 'row')} of an output to fit, and at least "
                f"{needed} are needed. Use fewer lags or a shorter delay."
            )

    @property
    @abc.abstractmethod
    def _fewest_rows(self) -> int:
        """That can be fitted."""

    def started_for(self, records: Records) -> Self:
        if not self.automatic:
            return self
        return self.starting_at(self.default_method().fitted(self, records, None).params)

    def starting_at(self, params: PyTree) -> Self:
        require_plain(params)
        model = self
        if isinstance(params, dict) and "variance" in params:
            model = self._for_channels(np.size(params["variance"]), len(params.get("b", ())))
        space = model.space.starting_at(model.arranged(params))
        return replaced(model, space=space, automatic=False)

    def arranged(self, params: PyTree) -> PyTree:
        """Empty arrays may be left out, and so may the axes of a single output."""
        if not isinstance(params, dict):
            return params
        shapes, ny = dict(self.space.layout.leaves), self._channels[0]

        def shaped(name: str, value: Any) -> Any:
            bare = ny == 1 and name in shapes and np.ndim(value) <= 1
            if bare and np.size(value) == np.prod(shapes[name]):
                return jnp.reshape(jnp.asarray(value, float), shapes[name])
            return value

        empty = {k: np.zeros(shape) for k, shape in shapes.items() if 0 in shape and "[" not in k}
        b = params.get("b", [np.zeros((0, ny)) for nb in self.structure.nb if not nb])
        b = [shaped(f"b[{j}]", x) for j, x in enumerate(b)] if np.iterable(b) else b
        return empty | {name: shaped(name, x) for name, x in params.items()} | {"b": b}

    @property
    def discrete(self) -> bool:
        return True

    @property
    def infinite_variance(self) -> bool:
        return True

    def n_obs(self, records: Records) -> Int[Array, ""]:
        return jnp.sum(_rows(self, {}, records))

    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        return innovation_sensitivity(self, free, records)

    def _innovations(self, params: Params, records: Records) -> list[Residuals]:
        return _each_record(self, params, records, equations.errors)

    def _state_size(self, records: Records, simulation: bool) -> int:
        """A prediction needs none, since the first rows stand in for the past."""
        s = self.structure
        return records.channels[0] * max(s.na, s.reach) if simulation and s.na else 0

    def _expected(self, params: Params, records: Records, simulation: bool) -> list[Prediction]:
        if simulation:
            return _each_record(self, params, records, equations.simulated)
        return _each_record(self, params, records, equations.predicted, (1,))

    @property
    def _has_own_start(self) -> bool:
        return False

    @property
    def _takes_bounds(self) -> bool:
        return False

    def _input_terms(self, records: Records) -> InputTerms:
        return InputTerms(self.structure.nb, self.structure.offset)


def _rows(model: LaggedModel, params: Params, records: Records) -> Int[Array, " ny"]:
    counts = records.map(lambda record: jnp.sum(equations.used(model.structure, record), axis=0))
    return jnp.sum(jnp.concatenate(counts), axis=0)


def _loglik(model: LaggedModel, params: Params, records: Records) -> Float[Array, ""]:
    return gaussian_loglik(model._innovations(params, records))


def _each_record(
    model: LaggedModel,
    params: Params,
    records: Records,
    equation: Callable[..., Any],
    extra: tuple = (),
) -> list[Any]:
    return records.map(lambda record: equation(model.structure, params, record, *extra))


def _sample(model: LaggedModel, params: Params, records: Records, key: PRNGKeyArray) -> list[Array]:
    return records.map(
        lambda r: equations.sampled(model.structure, params, r, jax.random.fold_in(key, r.index))
    )
