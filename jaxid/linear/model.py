"""The linear stochastic state-space model."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.core.data import Data, Numbers, extend, subdivided
from jaxid.core.errors import InputError, require_count
from jaxid.core.fitting import require_key
from jaxid.core.information import Residuals, Sensitivity, gaussian_sensitivity
from jaxid.core.maximum_likelihood import MaximumLikelihood
from jaxid.core.model import Method, Model
from jaxid.core.params import ParameterSpace
from jaxid.core.records import DataLike, Record, Records, as_list, as_records
from jaxid.linear import likelihood
from jaxid.linear.assembly import Assembled, assemble
from jaxid.linear.matrices import Matrices, check_covariances, conform
from jaxid.linear.prediction import predicted, random_outputs
from jaxid.linear.states import filtered, smoothed


class LinearModel(Model):
    """A linear Gaussian state-space model whose matrices are any function of the parameters.

    Without `Q` and `P0` the state is deterministic, and maximum likelihood is output error.

    Args:
        function: Maps the parameters, as plain arrays, to `Matrices`. Write it with `jax.numpy`.
        params: Starting values: any pytree of numbers, arrays and `Param`s.
        continuous: Whether the matrices describe continuous time, which is sampled exactly at
            the data's times. Otherwise they describe one step from row to row.
    """

    function: Callable[[PyTree], Matrices] = eqx.field(static=True)
    space: ParameterSpace
    continuous: bool = eqx.field(static=True)

    def __init__(
        self, function: Callable[[PyTree], Matrices], params: PyTree, continuous: bool = True
    ) -> None:
        if not callable(function):
            raise InputError(
                "LinearModel takes a function from the parameters to jid.Matrices first, not "
                f"{type(function).__name__}."
            )
        if continuous not in (True, False):
            raise InputError(f"continuous must be True or False, not {continuous!r}.")
        self.function, self.continuous = function, bool(continuous)
        self.space = ParameterSpace(params)

    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood of the innovations, with every constant; −inf where there is none."""
        return self.evaluate(_loglik, params, as_records(data))

    def filter(self, params: PyTree, data: DataLike) -> Any:
        """The `States` given the measurements up to and including each row."""
        return self._by_row(_filter, params, data)

    def smooth(self, params: PyTree, data: DataLike) -> Any:
        """The `States` given all the measurements."""
        return self._by_row(_smooth, params, data)

    def simulate(self, params: PyTree, data: DataLike) -> Any:
        """The `Prediction` from the inputs alone. Its mean is the response without noise."""
        return self._by_row(_predict, params, data, horizon=None)

    def predict(self, params: PyTree, data: DataLike, horizon: int = 1) -> Any:
        """The `Prediction` of each row from the measurements at least `horizon` rows earlier."""
        return self._by_row(_predict, params, data, horizon=require_count("horizon", horizon))

    def forecast(
        self,
        params: PyTree,
        data: DataLike,
        steps: int,
        u: Numbers | None = None,
        t: Numbers | None = None,
        sigma: Numbers | None = None,
    ) -> Any:
        """The `Prediction` of `steps` rows after the data.

        Args:
            params: The parameter values.
            data: The past. For a list of records, `u`, `t` and `sigma` are lists too.
            steps: The number of future rows.
            u: Their inputs, `(steps, nu)`, if the data have inputs.
            t: Their times, `(steps,)`. By default the last interval repeats.
            sigma: Known standard deviations of their measurements, to add to `R`.
        """
        steps = require_count("steps", steps)
        if isinstance(data, Data):
            longer: DataLike = extend(data, steps, u, t, sigma)
        else:
            records = as_list(data)
            futures = [
                _per_record(*f, len(records)) for f in (("u", u), ("t", t), ("sigma", sigma))
            ]
            longer = [extend(d, steps, *rest) for d, *rest in zip(records, *futures, strict=True)]
        return jax.tree.map(lambda rows: rows[-steps:], self.predict(params, longer))

    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Any:
        """Random `Data` on the same times and inputs. It is missing only where `sigma` is NaN."""
        outputs = self._by_row(_sample, params, data, require_key(key))

        def filled(record: Data, y: Array) -> Data:
            return record.with_outputs(y if record.sigma is None else y + 0 * record.sigma)

        if isinstance(data, Data):
            return filled(data, outputs)
        return [filled(*pair) for pair in zip(data, outputs, strict=True)]

    def default_method(self) -> Method:
        return MaximumLikelihood()

    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        def residuals(free: Float[Array, " k"]) -> list[Residuals]:
            def of_record(assembled: Assembled, record: Record) -> Residuals:
                value, covariance = likelihood.residuals(assembled.system)
                return Residuals(value, covariance, record.data.observed)

            return self.map_systems(of_record, self.space.tree(free), records)

        return gaussian_sensitivity(residuals, free)

    def check(self, params: PyTree, records: Records) -> None:
        check_covariances(self.matrices(params, records))

    def drawing_grid(self, data: Data) -> Data:
        return subdivided(data, 400 // len(data)) if self.continuous else data

    def matrices(self, params: PyTree, records: Records) -> Matrices:
        """The model function's result, checked against the data's channels."""
        data = records.stacks[0].data
        return conform(self.function(params), ny=data.y.shape[-1], nu=data.u.shape[-1])

    def map_systems(
        self, function: Callable[[Assembled, Record], PyTree], params: PyTree, records: Records
    ) -> list[PyTree]:
        """Apply `function` to the sampled system of every record, as `Records.map` does."""
        matrices = self.matrices(params, records)
        return records.map(
            lambda record: function(assemble(matrices, record, continuous=self.continuous), record)
        )

    def _by_row(
        self,
        function: Callable[..., PyTree],
        params: PyTree,
        data: DataLike,
        *args: Any,
        **options: Any,
    ) -> Any:
        records = as_records(data)
        return records.unstack(self.evaluate(function, params, records, *args, **options), data)


def _per_record(name: str, values: Any, count: int) -> Sequence[Any]:
    if values is None:
        return [None] * count
    if not isinstance(values, list | tuple) or len(values) != count:
        raise InputError(
            f"With {count} records, the future {name} is a list with an entry for each."
        )
    return values


def _loglik(model: LinearModel, params: PyTree, records: Records) -> Float[Array, ""]:
    matrices = model.matrices(params, records)
    noiseless = all(covariance is None for covariance in (matrices.Q, matrices.R, matrices.P0))
    if noiseless and any(stack.data.deviation is None for stack in records.stacks):
        raise InputError(
            "The model has no noise, so the data have no likelihood. Give R in the Matrices "
            "(it may be a parameter), or give the data a sigma."
        )
    terms = model.map_systems(lambda a, _: likelihood.loglik(a.system), params, records)
    total = jnp.sum(jnp.concatenate(terms))
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _filter(model: LinearModel, params: PyTree, records: Records) -> list[PyTree]:
    return model.map_systems(lambda a, _: filtered(a.system), params, records)


def _smooth(model: LinearModel, params: PyTree, records: Records) -> list[PyTree]:
    uncertain = model.matrices(params, records).P0 is not None
    return model.map_systems(
        lambda a, _: smoothed(a.system, uncertain_start=uncertain), params, records
    )


def _predict(
    model: LinearModel, params: PyTree, records: Records, horizon: int | None
) -> list[PyTree]:
    return model.map_systems(lambda a, _: predicted(a, horizon), params, records)


def _sample(model: LinearModel, params: PyTree, records: Records, key: PRNGKeyArray) -> list[Array]:
    def draw(assembled: Assembled, record: Record) -> Array:
        return random_outputs(assembled, jax.random.fold_in(key, record.index))

    return model.map_systems(draw, params, records)
