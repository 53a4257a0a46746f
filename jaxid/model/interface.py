"""What a model family and an estimation method must provide."""

import abc
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_count
from jaxid.base.status import Status
from jaxid.data.measurements import Data, Numbers
from jaxid.data.overloads import by_record
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Record, Records, extended, last_rows
from jaxid.model.compiling import Compiling
from jaxid.model.description import AnyFit, Description
from jaxid.model.first_state import FirstState
from jaxid.model.hints import SearchHints
from jaxid.model.precision import Precision
from jaxid.model.storage import Storage
from jaxid.numerics.information import Residuals, Sensitivity


class Model(Compiling, SearchHints, FirstState, Precision, Description, Storage):
    """A family of distributions for a record, indexed by a pytree of parameters.

    Every method takes one `Data` or a list, and row-wise results come back likewise. A family has
    a field `space` and the abstract methods. Each base class is a capability with defaults.
    """

    # A model holds arrays, yet `jax.jit(model.loglik)` needs to hash it.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    @abc.abstractmethod
    def loglik(self, params: PyTree, data: DataLike | Records) -> Float[Array, ""]:
        """The log-likelihood, with every constant."""

    @abc.abstractmethod
    def sensitivity(self, free: Float[Array, " k"], records: Records) -> Sensitivity:
        """The gradient and information matrix of −loglik in the free parameters."""

    @by_record
    @abc.abstractmethod
    def simulate(self, params: PyTree, data: DataLike) -> Prediction | list[Prediction]:
        """The `Prediction` from the inputs alone."""

    @by_record
    @abc.abstractmethod
    def sample(self, params: PyTree, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` on the same times and inputs."""

    @abc.abstractmethod
    def default_method(self) -> "Method":
        """The method that `jid.fit` uses when given none."""

    def loglik_by_record(
        self, params: PyTree, data: DataLike | Records
    ) -> Float[Array, " records"]:
        """Each record's own term of `loglik`, `(records,)`, in the order of the data."""
        records = self.records(data)
        terms = self.compiled(type(self)._record_logliks, params, records)
        if not is_traced((params, records)):
            self.loglik(params, records)  # for its errors and warnings
        return terms

    def _record_logliks(self, params: PyTree, records: Records) -> Float[Array, " records"]:
        """A family whose records share more than the parameters has its own."""

        def alone(record: Record) -> Float[Array, ""]:
            return self.loglik(params, Records((record,), ((0,),)))

        return records._in_order(records.map(alone))

    @by_record
    def predict(
        self, params: PyTree, data: DataLike, horizon: int = 1
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, from measurements at least `horizon` rows earlier."""
        if self.dynamic:
            raise InputError(f"{type(self).__name__} has no predict. Use simulate.")
        return self.simulate(params, data)

    @by_record
    def forecast(
        self,
        params: PyTree,
        data: DataLike,
        steps: int,
        u: Numbers | None = None,
        t: Numbers | None = None,
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(steps, ny)`, after the data, given the future inputs and any times.

        By default it is `predict` on rows without measurements.
        """
        if not self.dynamic:
            raise InputError(f"{type(self).__name__} has no forecast. Use simulate.")
        steps = require_count("steps", steps)
        longer = extended(data, steps, u, t, None, self.discrete)
        return last_rows(self.predict(params, longer), longer, steps)

    def _resampled(self, records: Records, key: PRNGKeyArray) -> Records:
        """As many records, drawn with replacement, for a family whose records are subjects."""
        raise InputError('Only a jid.Population is resampled by="subjects".')

    def prediction_errors(
        self, params: PyTree, records: Records, horizons: tuple[int, int] | None
    ) -> list[Residuals]:
        """For each stack of records, ŷ − y with axes (records, horizons, rows, ny)."""
        raise InputError(f"{type(self).__name__} has no prediction errors. Use its default method.")

    @property
    def _has_prediction_errors(self) -> bool:
        return type(self).prediction_errors is not Model.prediction_errors


@dataclass(frozen=True, eq=False)
class Optimality:
    """What defines a method's estimates, as functions of the free parameters."""

    loss: Callable[[Array], Float[Array, ""]]  # whose gradient is 0 there
    loglik: Callable[[Array], Float[Array, ""]]  # that the fit reports
    is_likelihood: bool  # the two have the same optimum
    may_have_corners: bool  # the search can end on one; the loss is then on the scale of −log L
    fitted: Callable[[Array], Model] | None = None  # the fit's model, if it holds an estimate


class Method(abc.ABC):
    """A way to estimate parameters. Methods are frozen dataclasses, so `jit` can key on them."""

    # Whether padding leaves the result as it is, so that similar lengths can share a program.
    ignores_padding: ClassVar[bool] = False
    # For the statuses whose usual remedy names an argument that this method lacks.
    _remedies: ClassVar[Mapping[Status, str]] = {}

    @abc.abstractmethod
    def estimate(self, model: Model, records: Records, key: PRNGKeyArray | None) -> AnyFit:
        """Fit the model. Pure and traceable: a numerical failure is a status, not an exception."""

    @property
    def maximises_likelihood(self) -> bool:
        """Whether its estimates suit likelihood-ratio tests and profiles."""
        return False

    def check_data(self, model: Model, records: Records) -> None:  # noqa: B027
        """Raise `InputError` if this method cannot fit this shaped model to these data."""

    def _output_errors(
        self, model: Model, free: Float[Array, " k"], records: Records
    ) -> list[Residuals] | None:
        """A simulation's errors, if the standard errors take them to be independent."""
        return None

    @property
    def _is_reversible(self) -> bool:
        """Whether JAX differentiates its steps as they are written, as it does a user's own."""
        return not type(self).estimate.__module__.startswith("jaxid.")

    def _optimality(self, model: Model, records: Records) -> Optimality | None:
        """For the derivatives of a fit, given its model. None if no smooth loss defines it."""
        return None

    @contextmanager
    def running(self, traced: bool) -> Iterator["Method"]:
        """The method to run, within anything that it shows meanwhile."""
        yield self

    def fitted(self, model: Model, records: Records, key: PRNGKeyArray | None) -> AnyFit:
        """`estimate`, from any starting values that the model takes from the data."""
        return self.estimate(model.started_for(records), records, key)
