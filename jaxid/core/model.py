"""What a model family and an estimation method must provide."""

import abc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxid.core.arrays import is_traced
from jaxid.core.data import Data
from jaxid.core.errors import FitWarning, InputError
from jaxid.core.evenness import require_sequence
from jaxid.core.first_state import FirstState
from jaxid.core.information import Residuals, Sensitivity
from jaxid.core.node import replaced
from jaxid.core.params import ParameterSpace
from jaxid.core.prediction import Prediction as Prediction
from jaxid.core.records import DataLike, Records, as_list, as_records

if TYPE_CHECKING:
    from jaxid.core.result import Fit


class Check(NamedTuple):
    """One line of a validation. `passed` is None for a plain figure, or if nothing was tested."""

    name: str
    value: float | None
    passed: bool | None
    verdict: str
    dof: float | None = None
    p: float | None = None


def or_impossible(loglik: Float[Array, ""]) -> Float[Array, ""]:
    """−inf in place of NaN, which an optimiser takes as a rejected step."""
    return jnp.where(jnp.isnan(loglik), -jnp.inf, loglik)


class Model(FirstState):
    """A family of distributions for a record, indexed by a pytree of parameters.

    Every method takes one `Data` or a list, and row-wise results come back likewise.
    """

    space: eqx.AbstractVar[ParameterSpace]

    # A model holds arrays, yet `jax.jit(model.loglik)` needs to hash it.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    # The fields that hold a user's own functions, which a saved file lacks; and those that a
    # model must share with a saved one to supply them.
    code: ClassVar[tuple[str, ...]] = ()
    settings: ClassVar[tuple[str, ...]] = ()

    def like(self, stored: "Model") -> Self:
        """This model, with the parameters that it would have for the data of a saved one."""
        return self

    @property
    def params(self) -> PyTree:
        """The starting values, as plain arrays."""
        return self.space.layout.build(self.space.layout.split(self.space.start))

    def starting_at(self, params: PyTree) -> Self:
        """The same model with other starting values.

        Bounds and fixed entries stay marked, unless a `Param` among the values changes them.
        """
        return replaced(self, space=self.space.updated(params))

    @abc.abstractmethod
    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood, with every constant."""

    @abc.abstractmethod
    def simulate(self, params: PyTree, data: DataLike) -> Any:
        """The `Prediction` from the inputs alone."""

    @abc.abstractmethod
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Any:
        """Random `Data` on the same times and inputs."""

    @abc.abstractmethod
    def default_method(self) -> "Method":
        """The method that `jid.fit` uses when given none."""

    @abc.abstractmethod
    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        """The gradient and information matrix of −loglik in the free parameters."""

    def records(self, data: DataLike | Records) -> Records:
        """The data, stacked as this model needs them."""
        if self.dynamic and not isinstance(data, Records):
            require_sequence(as_list(data))
        return as_records(data)

    def padded(self, records: Records) -> Records:
        """The records at round lengths. A static model's function sees, and may use, all rows."""
        return records.rounded() if self.dynamic else records

    def shaped_for(self, records: Records) -> Self:
        """This model, with parameters of the shapes that the data's channels call for."""
        return self

    def started_for(self, records: Records) -> Self:
        """This shaped model, with any starting values that it takes from the data. Traceable."""
        return self

    def check_data(self, records: Records) -> None:
        """Raise `InputError` if this shaped model cannot be fitted to these data."""
        dt = records.spacings()
        if self.discrete and np.any(np.abs(dt - dt[:1]) > 1e-6 * dt[:1]):
            raise InputError(
                f"A discrete-time model needs one spacing, but these range from {dt.min():g} "
                f"to {dt.max():g}. Resample them, or use a continuous jid.LinearModel."
            )

    @property
    def dynamic(self) -> bool:
        """Whether the rows follow one another in time."""
        return True

    @property
    def discrete(self) -> bool:
        """Whether the model steps from row to row, and so holds for one spacing only."""
        return False

    @property
    def diffuse_states(self) -> int:
        """How many states have a flat prior. Likelihoods compare only if this is the same."""
        return 0

    def arranged(self, params: PyTree) -> PyTree:
        """The parameters in the model's own arrangement, from any shorthand that it allows."""
        return params

    def admissible(self, params: PyTree) -> Bool[Array, ""] | bool:
        """Whether a search may go here, for limits that bounds cannot express."""
        return True

    def n_obs(self, records: Records) -> Int[Array, ""]:
        """The number of values that the likelihood counts."""
        return records.n_obs

    def equation(self, fit: "Fit") -> list[str]:
        """The fitted model as lines of text, for its summary."""
        return []

    @property
    def redundancy(self) -> int:
        """In how many directions the free parameters can move by design without any effect."""
        return 0

    def preferred(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        """For a redundant model: equivalent values of a better form, or else these themselves."""
        return free

    @property
    def infinite_variance(self) -> bool:
        """Whether an infinite variance is a proper result, as it is after a diffuse start."""
        return False

    def needs_key(self, records: Records) -> bool:
        """Whether only random numbers can simulate this model."""
        return False

    def prediction_errors(
        self, params: PyTree, records: Records, horizons: tuple[int, int] | None
    ) -> list[Residuals]:
        """For each stack of records, ŷ − y with axes (records, horizons, rows, ny)."""
        raise InputError(f"{type(self).__name__} has no prediction errors. Use its default method.")

    def check(self, params: PyTree, records: Records) -> None:
        """Raise `InputError` if these known values are not a valid model. Called on failure."""

    def checks(self, fit: "Fit", records: list[Data]) -> list[Check]:
        """The family's own part of `jid.validate`."""
        return []

    def tested_parameters(self, input: int | None) -> int | None:
        """The parameters of this input's path, or for None of the noise; None if they mingle."""
        return None

    def drawing_grid(self, data: Data) -> Data:
        """The rows at which to draw a simulation of `data`, without its known noise."""
        return replaced(data, deviation=None)

    def by_row(
        self,
        function: Callable[..., PyTree],
        params: PyTree,
        data: DataLike,
        *args: Any,
        **options: Any,
    ) -> Any:
        """`evaluate` for a function with a result for each row, arranged like `data`."""
        records = self.records(data)
        if not jax.tree.leaves(args):  # padding would change what a random key draws
            records = self.padded(records)
        stacked = self.compiled(function, params, records, *args, **options)
        return self._explained(records.unstack(stacked, data), params, records)

    def compiled(
        self,
        function: Callable[..., PyTree],
        params: PyTree,
        records: Records,
        *args: PyTree,
        **options: Any,
    ) -> PyTree:
        """`function(self, params, records, *args, **options)`, compiled.

        `options` must be hashable: each new value compiles again.
        """
        if self.dynamic:
            require_sequence(stack.data for stack in records.stacks)
        model = self.shaped_for(records)
        arrays = model.space.layout.arrays(model.arranged(params))
        return _compiled(function, tuple(options.items()), model, arrays, records, args)

    def evaluate(
        self,
        function: Callable[..., PyTree],
        params: PyTree,
        records: Records,
        *args: PyTree,
        **options: Any,
    ) -> PyTree:
        """`compiled`, with an error or a warning that explains a result which is not finite."""
        result = self.compiled(function, params, records, *args, **options)
        return self._explained(result, params, records)

    def _explained(self, result: PyTree, params: PyTree, records: Records) -> PyTree:
        def failed(path: tuple[Any, ...], x: Array) -> bool:
            spread = bool(path) and getattr(path[-1], "name", "") in ("var", "cov")
            return bool(
                np.any(np.isnan(x) if spread and self.infinite_variance else ~np.isfinite(x))
            )

        if not is_traced(result) and any(
            failed(*leaf) for leaf in jax.tree.leaves_with_path(result)
        ):
            model = self.shaped_for(records)
            layout = model.space.layout
            model.check(layout.build(layout.arrays(model.arranged(params))), records)
            message = (
                "The model's result is not finite at these parameters. Look for a division by "
                "zero, a measurement without variance, or an unstable system that overflows."
            )
            warnings.warn(message, FitWarning, stacklevel=4)
        return result


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(
    function: Callable[..., PyTree],
    options: tuple[tuple[str, Any], ...],
    model: Model,
    arrays: list[Array],
    records: Records,
    args: tuple[PyTree, ...],
) -> PyTree:
    return function(model, model.space.layout.build(arrays), records, *args, **dict(options))


class Method(abc.ABC):
    """A way to estimate parameters. Methods are frozen dataclasses, so `jit` can key on them."""

    # Whether padding leaves the result as it is, so that similar lengths can share a program.
    ignores_padding: ClassVar[bool] = False

    @abc.abstractmethod
    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> "Fit":
        """Fit the model. Pure and traceable: a numerical failure is a status, not an exception."""

    @property
    def maximises_likelihood(self) -> bool:
        """Whether its estimates suit likelihood-ratio tests and profiles."""
        return False

    def check_data(self, model: Model, records: Records) -> None:  # noqa: B027
        """Raise `InputError` if this method cannot fit this shaped model to these data."""

    @contextmanager
    def running(self, traced: bool) -> Iterator["Method"]:
        """The method to run, within anything that it shows meanwhile."""
        yield self

    def fitted(self, model: Model, records: Records, key: PRNGKeyArray | None) -> "Fit":
        """`estimate`, from any starting values that the model takes from the data."""
        return self.estimate(model.started_for(records), records, key)
