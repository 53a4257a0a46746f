"""The result of a fit."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxid.core.arrays import array_module, is_traced, on_device, on_host
from jaxid.core.data import Data, default_names
from jaxid.core.derived import Derived, Interval
from jaxid.core.errors import FitWarning, InputError, require_choice
from jaxid.core.history import History
from jaxid.core.matching import Matching
from jaxid.core.model import Method, Model
from jaxid.core.node import Node, replaced
from jaxid.core.records import DataLike, Records, as_list, as_records
from jaxid.core.state_estimate import with_estimated_state
from jaxid.core.status import Status
from jaxid.core.stored import storable
from jaxid.core.summary import explain, summarise
from jaxid.core.table import Summarised, Table
from jaxid.core.uncertainty import Uncertainty


@storable
class Fit(Summarised, Node):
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
    """

    model: Model
    method: Method = eqx.field(static=True)
    estimates: Float[Array, " k"]
    uncertainty: Uncertainty
    loglik: Float[Array, ""]
    n_obs: Int[Array, ""]
    history: History
    status_code: Int[Array, ""]
    on_bound: Bool[Array, " k"]
    distance: Float[Array, ""]
    dof: Int[Array, ""]
    dt: Float[Array, ""]
    checksum: Float[Array, ""]  # of the measurements
    outputs: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order of `estimates` and `cov`."""
        return self.model.space.names

    @property
    def params(self) -> PyTree:
        """The estimates as plain arrays, arranged like the model's parameters."""
        return self.model.space.tree(self.estimates)

    @property
    def cov(self) -> Float[Array, "k k"]:
        """The covariance of the free parameters, `(k, k)`; NaN where the data do not tell."""
        xp = array_module(self.uncertainty)
        covariance, _, scale, undetermined = map(xp.asarray, self.uncertainty)
        unknown = undetermined | (scale == 0)
        return on_device(
            xp.where(unknown[..., :, None] | unknown[..., None, :], np.nan, covariance)
        )

    @property
    def errors(self) -> Float[Array, " k"]:
        """The standard errors of `estimates`, `(k,)`."""
        return on_host(lambda xp, cov: xp.sqrt(xp.abs(xp.diagonal(cov, 0, -2, -1))), self.cov)

    @property
    def stderr(self) -> PyTree:
        """Standard errors, arranged like `params`. A fixed parameter's is 0."""
        return self.model.space.tree(self.errors, fixed=0.0)

    @property
    def loglik_error(self) -> Float[Array, ""]:
        """The Monte Carlo standard error of `loglik`, which is 0 unless particles estimated it."""
        return self.history.loglik_error

    @property
    def aic(self) -> Float[Array, ""]:
        """−2 loglik + 2k."""
        return on_host(lambda _, loglik, k: 2 * k - 2 * loglik, self.loglik, self.dof)

    @property
    def bic(self) -> Float[Array, ""]:
        """−2 loglik + k log(n_obs)."""
        parts = self.loglik, self.dof, self.n_obs
        return on_host(lambda xp, loglik, k, n: k * xp.log(n) - 2 * loglik, *parts)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the fit converged and the data determine every parameter."""
        return on_host(lambda _, code: code == Status.CONVERGED.value, self.status_code)

    @property
    def status(self) -> Any:
        """How the fit ended, as a word; an array of them for a batch; `status_code` under `jit`."""
        if is_traced(self.status_code):
            return self.status_code
        words = np.array([status.name.lower() for status in Status])[np.asarray(self.status_code)]
        return words if words.ndim else str(words)

    @property
    def message(self) -> Any:
        """The cause and remedy of a failure, and notes on bounds; an array of them for a batch."""
        if is_traced(self):
            raise InputError("A fit has no text inside jit or vmap. Return the fit, then read it.")
        known, shape = jax.device_get(self), np.shape(self.loglik)
        texts = [explain(jax.tree.map(lambda x, i=i: x[i], known)) for i in np.ndindex(shape)]
        return np.array(texts).reshape(shape) if shape else texts[0]

    def named_like(self, data: Data) -> "Fit":
        """The same fit with the names and units of this record's channels."""
        return replaced(self, outputs=data.outputs, inputs=data.inputs, units=data.units)

    def was_fitted_to(self, data: "Records | Fit") -> bool:
        """Whether these, or another fit's, are the measurements that were fitted."""
        rounding = max(1e-11, 100 * float(np.finfo(self.checksum.dtype).eps))
        return bool(np.isclose(self.checksum, data.checksum, rounding, 0))

    def confint(self, level: float = 0.95) -> Interval:
        """Confidence intervals, cut off at the bounds and arranged like `params`.

        They are normal, or Student's where a regression estimated its variance or dispersion.
        """
        space = self.model.space
        ends = Derived(self.estimates, self.errors, dof=self.history.error_dof).confint(level)
        bounds = space.free(space.lower), space.free(space.upper)
        cut = (on_host(lambda xp, *given: xp.clip(*given), end, *bounds) for end in ends)
        return Interval(*map(space.tree, cut))

    def derived(self, function: Callable[[PyTree], PyTree]) -> Derived:
        """`function(params)`, any pytree of arrays, with its standard errors.

        The error is finite whenever the data determine the result, even if they do not
        determine the parameters in it.
        """
        derive = partial(_derive, function)
        for _ in range(np.ndim(self.loglik)):
            derive = jax.vmap(derive)  # type: ignore[assignment]
        return jax.jit(derive)(self)

    def summary(self, derived: Callable[[PyTree], PyTree] | None = None) -> Table:
        """A table of the estimates, and of any `derived` quantities, with the fit's figures."""
        self.require_single("summary")
        return summarise(self, None if derived is None else self.derived(derived))

    def simulate(self, data: DataLike, *, initial: str = "model", **options: Any) -> Any:
        """The outputs from the inputs alone: a `Prediction`, `(rows, ny)`, for each record.

        Each starts as the "model" does, or from the state that best follows it if `initial` is
        "estimate". Channels go by name, and the result has the data's order.
        """
        if self.model.needs_key(as_records(self._matched(data))):
            options = self.history.prediction_options() | options
        return self._rows("simulate", data, initial, **options)

    def predict(
        self, data: DataLike, horizon: int = 1, *, initial: str = "model", **options: Any
    ) -> Any:
        """The `Prediction`, `(rows, ny)`, from the measurements at least `horizon` rows earlier.

        `initial` is as for `simulate`. After a particle fit it uses particles, unless key=None.
        """
        options = self.history.prediction_options() | options
        return self._rows("predict", data, initial, horizon, **options)

    def forecast(
        self, data: DataLike, steps: int, *future: Any, initial: str | None = None, **named: Any
    ) -> Any:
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

    def sample(self, data: DataLike, key: PRNGKeyArray) -> Any:
        """Random `Data` from the fitted model, on the same times and inputs."""
        matching = self._matching(data)
        return matching.inverse().data(self._delegate("sample", matching.data(data), key))

    @property
    def _single(self) -> bool:
        return not is_traced(self) and np.ndim(self.loglik) == 0

    def __repr__(self) -> str:
        batch = f"Fit({', '.join(self.names)}; batch shape {np.shape(self.loglik)})"
        return str(self.summary()) if self._single else batch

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
        elif not is_traced(records) and not any(np.any(s.data.observed) for s in records.stacks):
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
        if not hasattr(self.model, name):
            raise InputError(f"A {type(self.model).__name__} has no {name}. Use simulate.")
        if self.model.discrete and not is_traced(self.dt):
            dt = as_records(args[0]).spacings()
            for other in dt[~np.isclose(dt, self.dt, rtol=1e-6, atol=0)][:1]:
                message = (
                    f"This discrete model is for dt = {self.dt:g}, but the data have {other:g}."
                )
                warnings.warn(message, FitWarning, stacklevel=3)
        return getattr(self.model, name)(self.params, *args, **named)

    def require_single(self, name: str) -> None:
        """Raise `InputError` if this is a batch, on behalf of the operation `name`."""
        if np.ndim(self.loglik):
            raise InputError(
                f"{name} needs one fit, but this is a batch of shape {np.shape(self.loglik)}. "
                "Use jax.vmap, or take one with jax.tree.map(lambda x: x[0], fits)."
            )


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


def _derive(function: Callable[[PyTree], PyTree], fit: Fit) -> Derived:
    def flat(free: Float[Array, " k"]) -> tuple[Array, PyTree]:
        value = jax.tree.map(lambda x: jnp.asarray(x, float), function(fit.model.space.tree(free)))
        return ravel_pytree(value)[0], value

    jacobian, value = jax.jacfwd(flat, has_aux=True)(fit.estimates)
    return Derived(
        value, ravel_pytree(value)[1](fit.uncertainty.stderr(jacobian)), dof=fit.history.error_dof
    )
