"""The numbers of a fit."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.arrays import array_module, is_traced, on_device, on_host
from jaxid.base.errors import InputError
from jaxid.base.node import Node, replaced
from jaxid.base.status import Status
from jaxid.estimate.derived import Derived, Interval, quantile
from jaxid.estimate.findings import Findings
from jaxid.estimate.history import History
from jaxid.estimate.uncertainty import Uncertainty
from jaxid.execution.program import at_once, program
from jaxid.execution.sockets import Plug, Pluggable
from jaxid.model.interface import Method, Model
from jaxid.optimise.multistart import Starts


class Estimates(Node, Pluggable):
    """What a method found, and what follows from that alone. `Fit` describes the fields."""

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
    starts: Starts | None = eqx.field(default=None, kw_only=True)
    _findings: Findings | None = eqx.field(default=None, kw_only=True)
    # Of an ill-conditioned covariance, in which a derived variance would cancel; otherwise 0.
    _root: Float[Array, "k k"] | None = eqx.field(default=None, kw_only=True)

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
    def status(self) -> str | np.ndarray | Int[Array, "..."]:
        """How the fit ended, as a word; an array of them for a batch; `status_code` under `jit`."""
        if is_traced(self.status_code):
            return self.status_code
        words = np.array([status.name.lower() for status in Status])[np.asarray(self.status_code)]
        return words if words.ndim else str(words)

    def confint(self, level: float = 0.95) -> Interval:
        """Confidence intervals, cut off at the bounds and arranged like `params`.

        They are normal, or Student's on N − k degrees of freedom where a variance was estimated.
        """
        space = self.model.space
        ends = self._with_errors(self.estimates, self.errors).confint(level)
        bounds = space.free(space.lower), space.free(space.upper)
        cut = (on_host(lambda xp, *given: xp.clip(*given), end, *bounds) for end in ends)
        return Interval(*map(space.tree, cut))

    def _with_errors(self, value: PyTree, stderr: PyTree) -> Derived:
        if self._findings is None:
            return Derived(value, stderr, dof=self.history.error_dof)
        dof, widening = self._findings.residual_dof, self._findings.widening
        return Derived(value, stderr, dof=dof, _widening=widening)

    def _profile_limit(self, level: float) -> float:
        """√(2 × the fall of the log-likelihood) at an interval's ends, as for a linear model."""
        if self._findings is None or np.isinf(dof := float(self._findings.residual_dof)):
            return self.history.profile_limit(level)
        t = quantile(level, self._findings.residual_dof)
        return float(np.sqrt(int(self.n_obs) * np.log1p(t**2 / dof)))

    def derived(self, function: Callable[[PyTree], PyTree]) -> Derived:
        """`function(params)`, any pytree of arrays, with its standard errors.

        The error is finite whenever the data determine the result, even if they do not
        determine the parameters in it.
        """
        # Traced each time, which is quick, so it may read anything, even a file.
        return at_once(lambda fit: _derived.function(lambda _, p: function(p), fit), self)

    def _derived_by(self, function: Callable[..., PyTree], *arrays: Any) -> Derived:
        """For `function(fit, params, *arrays)`, which then serves every fit of these shapes."""
        return _derived(function, self, *arrays)

    def _unplugged(self) -> tuple[Self, Plug] | None:
        split = self.model._unplugged()
        return split and (replaced(self, model=split[0]), split[1])

    def _plugged_like(self, whole: Any) -> Self:
        model = whole.model if isinstance(whole, Estimates) else whole
        return replaced(self, model=self.model._plugged_like(model))

    def require_single(self, name: str) -> None:
        """Raise `InputError` if this is a batch, on behalf of the operation `name`."""
        if np.ndim(self.loglik):
            raise InputError(
                f"{name} needs one fit, but this is a batch of shape {np.shape(self.loglik)}. "
                "Use jax.vmap, or take one with jax.tree.map(lambda x: x[0], fits)."
            )


@program(0)
def _derived(function: Callable[..., PyTree], fit: Estimates, *arrays: Any) -> Derived:
    def derive(one: Estimates) -> Derived:
        return _derive(lambda params: function(one, params, *arrays), one)

    for _ in range(np.ndim(fit.loglik)):
        derive = jax.vmap(derive)  # type: ignore[assignment]
    return derive(fit)


def _derive(function: Callable[[PyTree], PyTree], fit: Estimates) -> Derived:
    def flat(free: Float[Array, " k"]) -> tuple[Array, PyTree]:
        value = jax.tree.map(lambda x: jnp.asarray(x, float), function(fit.model.space.tree(free)))
        return ravel_pytree(value)[0], value

    jacobian, value = jax.jacfwd(flat, has_aux=True)(fit.estimates)
    errors = fit.uncertainty.stderr(jacobian)
    if fit._root is not None:
        precise = jnp.any(fit._root != 0) & ~jnp.isnan(errors)
        errors = jnp.where(precise, jnp.linalg.norm(jacobian @ fit._root, axis=1), errors)
    return fit._with_errors(value, ravel_pytree(value)[1](errors))
