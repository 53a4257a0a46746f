"""The result of a fit."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxid.base.arrays import first_of, is_traced
from jaxid.base.errors import FitWarning, InputError, require_choice
from jaxid.base.node import replaced
from jaxid.base.spelling import Printable
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.data.matching import Matching
from jaxid.data.measurements import Data, default_names
from jaxid.data.overloads import like_data
from jaxid.data.prediction import Prediction
from jaxid.data.records import DataLike, Records, as_list, as_records
from jaxid.estimate.estimates import Estimates
from jaxid.estimate.explanation import explain
from jaxid.estimate.residuals import left_over
from jaxid.estimate.summary import summarise
from jaxid.model.interface import Method, Model
from jaxid.model.state_estimate import with_estimated_state
from jaxid.numerics.tolerances import SAME_SPACING, checksum_slack


@storable
class Fit(Summarised, Estimates):
    """A fitted model. It is a pytree: under `vmap` every array gains a leading axis.

    Attributes:
        model: The model, with its starting values.
        method: The method that was used.
        estimates: The free parameters as one vector, `(k,)`, in the order of `names`.
        loglik: The log-likelihood at the estimates.
        n_obs: The number of observed values.
        history: The loss at each iteration.
        on_bound: Which free parameters ended on a bound, `(k,)`.
        distance: How far the optimum is estimated to be, in standard errors.
        dof: The number of parameters that the criteria count.
        dt: The spacing of the first record's rows; the shortest, if they are uneven.
        outputs: The names of the output channels.
        inputs: The names of the input channels.
        units: Pairs of a channel's name, or "time", and its unit.
        starts: How many were `tried` and `reached` the maximum, and any `rival` to it. It is None
            for a method without a search.
    """

    @property
    def message(self) -> str | np.ndarray:
        """The cause and remedy of a failure, and any doubts; an array of them for a batch."""
        if is_traced(self):
            raise InputError("A fit has no text inside jit or vmap. Return the fit, then read it.")
        known, shape = jax.device_get(self), np.shape(self.loglik)
        texts = [explain(jax.tree.map(lambda x, i=i: x[i], known)) for i in np.ndindex(shape)]
        return np.array(texts).reshape(shape) if shape else Printable(texts[0])

    def named_like(self, data: Data) -> "Fit":
        """The same fit with the names and units of this record's channels."""
        return replaced(self, outputs=data.outputs, inputs=data.inputs, units=data.units)

    def was_fitted_to(self, data: "Records | Fit") -> bool:
        """Whether these, or another fit's, are the measurements that were fitted."""
        return bool(np.isclose(self.checksum, data.checksum, checksum_slack(), 0))

    def summary(
        self, derived: Callable[[PyTree], PyTree] | None = None, *, entries: bool = False
    ) -> Table:
        """A table of the estimates, and of any `derived` quantities, with the fit's figures.

        A `StateSpace` shows its poles and gains, or with `entries` those of its matrices.
        """
        self.require_single("summary")
        return summarise(self, None if derived is None else self.derived(derived), entries)

    @like_data
    def simulate(
        self, data: DataLike, *, initial: str = "model", **options: Any
    ) -> Prediction | list[Prediction]:
        """The outputs from the inputs alone: a `Prediction`, `(rows, ny)`, for each record.

        Each starts as the "model" does, or from the state that best follows it if `initial` is
        "estimate". Channels go by name, and the result has the data's order.
        """
        if self.model.needs_key(as_records(self._matched(data))):
            options = self.history.prediction_options() | options
        return self._rows("simulate", data, initial, **options)

    @like_data
    def predict(
        self, data: DataLike, horizon: int = 1, *, initial: str = "model", **options: Any
    ) -> Prediction | list[Prediction]:
        """The `Prediction`, `(rows, ny)`, from the measurements at least `horizon` rows earlier.

        `initial` is as for `simulate`. After a particle fit it uses particles, unless key=None.
        """
        options = self.history.prediction_options() | options
        return self._rows("predict", data, initial, horizon, **options)

    @like_data
    def residuals(
        self,
        data: DataLike,
        horizon: int = 1,
        *,
        standardised: bool = False,
        initial: str | None = None,
        **options: Any,
    ) -> Float[Array, "rows ny"] | list[Float[Array, "rows ny"]]:
        """The measurements less what `predict` gives, `(rows, ny)`, for each record.

        They are NaN where a value is missing or censored, and in rows that only start the
        predictor. A regression's are from its curve, and a population's from each subject's own.

        Args:
            data: One record or a list. Channels go by name, and the result has the data's order.
            horizon: How many rows ahead each is predicted.
            standardised: Divide each by the standard deviation of its prediction.
            initial: As for `simulate`. By default the state is estimated if the fit's was.
            **options: Those of `predict`.
        """
        self.require_single("residuals")
        options = self.history.prediction_options() | options
        predictions = self._rows("predict", data, initial, horizon, **options)
        matching = self._matching(data)
        measured = matching.inverse().data(matching.data(data))
        if isinstance(predictions, Prediction):
            return left_over(measured, predictions, standardised)
        pairs = zip(as_list(measured), predictions, strict=True)
        return [left_over(*pair, standardised) for pair in pairs]

    @like_data
    def forecast(
        self, data: DataLike, steps: int, *future: Any, initial: str | None = None, **named: Any
    ) -> Prediction | list[Prediction]:
        """The `Prediction` after the data, `(steps, ny)`, given the future `u` and any `t`.

        `initial` is as for `simulate`. By default the state is estimated if the fit's was.
        """
        matching = self._matching(data)

        def arranged(name: str, value: Any) -> Any:
            if isinstance(data, Data) or not isinstance(value, list | tuple):
                return matching.future(name, value)
            return [matching.future(name, entry) for entry in value]

        future = (*map(arranged, ("u", "t", "sigma"), future), *future[3:])
        named = self.history.prediction_options() | {k: arranged(k, v) for k, v in named.items()}
        return self._rows("forecast", data, initial, steps, *future, **named)

    @like_data
    def sample(self, data: DataLike, key: PRNGKeyArray) -> Data | list[Data]:
        """Random `Data` from the fitted model, on the same times and inputs."""
        matching = self._matching(data)
        return matching.inverse().data(self._delegate("sample", matching.data(data), key))

    @property
    def _single(self) -> bool:
        return not is_traced(self) and np.ndim(self.loglik) == 0

    def __repr__(self) -> str:
        batch = f"Fit({', '.join(self.names)}; batch shape {np.shape(self.loglik)})"
        return str(self.summary() if self._single else Printable(batch))

    def _matching(self, data: DataLike) -> Matching:
        """A regression finds its inputs by name itself."""
        inputs = self.inputs if self.model.dynamic else None
        return Matching.of(as_list(data)[0], self.outputs, inputs)

    def _matched(self, data: DataLike) -> Any:
        """The data with this fit's channels, in its order."""
        return self._matching(data).data(data)

    def _started(self, data: DataLike, initial: str | None, simulation: bool) -> Any:
        """Matched data, with any estimate of each record's first state. None follows the fit."""
        model, count = self.model, None
        if initial is not None:
            require_choice("initial", initial, ("model", "estimate"))
        if initial == "model" or not model.dynamic:
            return data
        records = model.records(data)
        if initial is None:
            count = model._estimated_states(records, simulation)
            if not is_traced(count) and count == 0:
                return data
        elif model._state_size(records, simulation) is None:
            raise InputError(
                f"The initial state of this {type(model).__name__} cannot be estimated, since it "
                'is wholly random or not normal. Use initial="model".'
            )
        elif not is_traced(records) and all(np.isnan(s.data.y).all() for s in records.stacks):
            raise InputError('initial="estimate" needs measured outputs, but all are missing.')
        return with_estimated_state(model, self.params, data, simulation, count)

    def _rows(
        self, name: str, data: DataLike, initial: str | None, *args: Any, **named: Any
    ) -> Any:
        self.require_single(name)
        matching = self._matching(data)
        started = self._started(matching.data(data), initial, name == "simulate")
        return matching.inverse().predictions(self._delegate(name, started, *args, **named))

    def _delegate(self, name: str, *args: Any, **named: Any) -> Any:
        self.require_single(name)
        if self.model.discrete and not is_traced(self.dt):
            dt = as_records(args[0]).spacings()
            if (
                other := first_of(dt[~np.isclose(dt, self.dt, rtol=SAME_SPACING, atol=0)])
            ) is not None:
                message = (
                    f"This discrete model is for dt = {self.dt:g}, but the data have {other:g}."
                )
                warnings.warn(message, FitWarning, stacklevel=3)
        return getattr(self.model, name)(self.params, *args, **named)


def make_fit(model: Model, method: Method, records: Records, **found: Any) -> Fit:
    """A `Fit` from what a method found, and from what the model and the data settle."""
    (ny, nu), k = records.channels, len(model.space.names)
    fields: dict[str, Any] = {"model": model, "method": method, "n_obs": model.n_obs(records)}
    fields |= {"dof": jnp.array(k), "on_bound": jnp.zeros(k, bool), "distance": jnp.zeros(())}
    fields |= {
        "dt": records.step if model.discrete else records.spacing,
        "checksum": records.checksum,
    }
    fields |= {"outputs": default_names("y", ny), "inputs": default_names("u", nu)}
    return Fit(**fields | found)
