"""Standard errors and a status at a given point, and the `Fit` that holds them."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxid.base.errors import InputError, require_choice
from jaxid.base.status import Status
from jaxid.data.records import Records
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit, make_fit
from jaxid.estimate.uncertainty import (
    InBasis,
    Uncertainty,
    assess,
    magnitudes,
    resolved,
    with_curvature,
    with_variability,
)
from jaxid.model.interface import Method, Model
from jaxid.model.shaping import start_and_bounds
from jaxid.numerics.small import symmetric
from jaxid.numerics.tolerances import Rounding
from jaxid.numerics.trees import rarely
from jaxid.optimise.coordinates import Vector, blocked, unit_scale
from jaxid.optimise.objective import NEAR_ENOUGH, Loss, Minimum, rounding

Covariance = Literal["information", "hessian", "sandwich"]

# An estimate is on its bound once no more than this share of the way from its start is left.
_ARRIVED = Rounding(1e-8)

# The move onto a bound may change the loss by so much, which no printed digit shows.
_SAME_LOSS = Rounding(5e-7)

# The step of the Hessian's differences, in standard errors. Rounding spoils a shorter one.
_HESSIAN_STEP = Rounding(1e-4)


class Assessment(NamedTuple):
    """A minimum as a fit reports it."""

    estimates: Vector  # exactly on any bound that they reached, if the model exists there
    uncertainty: Uncertainty
    status: Int[Array, ""]
    on_bound: Bool[Array, " k"]
    root: Float[Array, "k k"] | None = None  # of an ill-conditioned covariance; otherwise 0


def assess_minimum(
    model: Model,
    minimum: Minimum,
    covariance: Covariance = "information",
    loss: Loss | None = None,
    in_basis: InBasis | None = None,
    *,
    _span: Float[Array, "k d"] | None = None,  # holds all columns of the information
) -> Assessment:
    """The uncertainty and the status where a search ended.

    Given the `loss`, an estimate moves onto its bound only if that stays the same there. The
    "hessian" needs it. `in_basis` allows a second look at information that seems singular.
    """
    (start, bounds), x, local = start_and_bounds(model), minimum.x, minimum.local
    converged = minimum.status == Status.CONVERGED
    nearer = jnp.where(bounds.nearest(x)[1] > 0, *bounds)
    # A standard deviation that has run to 0 has no slope left to hold it against its bound.
    arrived = jnp.abs(x - nearer) < _ARRIVED.share * jnp.abs(start - nearer)
    flat = unit_scale(local.information)
    arrived &= (flat == 0) | (flat > jnp.abs(start - nearer))
    on_bound = converged & (arrived | blocked(x, bounds, local))
    estimates = jnp.where(on_bound, nearer, x)
    if loss is not None and model._takes_bounds:
        estimates = rarely(on_bound.any(), partial(_if_as_good, loss, minimum), estimates)

    uncertainty = assess(local.information, magnitudes(start, x), on_bound, _span)
    positive, root = jnp.array(True), None
    if covariance == "sandwich":
        uncertainty = with_variability(uncertainty, local.variability)
    elif covariance == "hessian":
        assert loss is not None
        steps = jnp.minimum(_HESSIAN_STEP.share * uncertainty.scale, bounds.nearest(x)[0] / 2)
        hessian = _observed_hessian(loss, x, steps)
        uncertainty, positive = with_curvature(uncertainty, hessian, on_bound)
        # Where the information is singular, it overstates the distance that is left.
        left = jnp.sqrt(local.gradient @ uncertainty.covariance @ local.gradient)
        there = positive & ~uncertainty.undetermined.any() & (left < NEAR_ENOUGH)
        there &= ~converged & jnp.isfinite(minimum.value)
        status = jnp.where(there, Status.CONVERGED.value, minimum.status)
        minimum = minimum._replace(status=status)
    if in_basis is not None:
        needed, sandwich = converged & ~on_bound.any(), covariance == "sandwich"
        uncertainty, root = resolved(uncertainty, local.information, x, in_basis, needed, sandwich)
        positive |= jnp.any(root != 0)

    nullity = jnp.round(jnp.trace(uncertainty.null))
    singular = uncertainty.undetermined.any() & (nullity > model.redundancy)
    status = jnp.where(converged & ~positive, Status.NOT_A_MINIMUM, minimum.status)
    status = jnp.where(converged & singular, Status.INSEPARABLE, status)
    usable = jnp.isfinite(minimum.value) & jnp.isfinite(minimum.distance) & positive
    uncertainty = uncertainty._replace(
        covariance=jnp.where(usable, uncertainty.covariance, jnp.nan)
    )
    return Assessment(estimates, uncertainty, status, on_bound, root)


def _if_as_good(loss: Loss, minimum: Minimum, on_bounds: Vector) -> Vector:
    """A model need not exist on its bound, as one with −1 / τ does not at τ = 0."""
    same = jnp.abs(loss(on_bounds) - minimum.value) < _SAME_LOSS.share + rounding(minimum.value)
    return jnp.where(same, on_bounds, minimum.x)


def fit_at_minimum(
    method: Method,
    model: Model,
    records: Records,
    minimum: Minimum,
    assessment: Assessment | None = None,
    likelihood: tuple[Float[Array, ""], int] | None = None,
) -> Fit:
    """The fit where a search ended.

    By default the loss is −log L, and the errors come from its information. Otherwise
    `likelihood` is the one to report, and how many parameters it has besides the model's.
    """

    def loss(free: Vector) -> Float[Array, ""]:
        return -model.loglik(model.space.tree(free), records)

    assessment = assessment or assess_minimum(model, minimum, loss=loss)
    estimates, uncertainty, status, on_bound, root = assessment
    loglik, implied = likelihood or (-minimum.value, 0)
    # Each estimated state takes up one error, which the variance of the noise then lacks.
    states = records.count * model._estimated_states(records, False)
    inflation = 1 + states / jnp.maximum(model.n_obs(records) - states, 1)
    return make_fit(
        model,
        method,
        records,
        estimates=estimates,
        uncertainty=uncertainty._replace(covariance=inflation * uncertainty.covariance),
        loglik=loglik,
        history=History(*minimum.progress),
        status_code=status,
        on_bound=on_bound,
        distance=minimum.distance,
        dof=jnp.array(len(estimates) - model.redundancy + implied + states),
        _root=None if root is None else jnp.sqrt(inflation) * root,
    )


def fit_at(
    method: Method,
    model: Model,
    records: Records,
    params: PyTree,
    covariance: Float[Array, "k k"] | Literal["information"] | None,
) -> Fit:
    """The fit of an estimator that needs no search. It is `ok` if the model admits the estimates.

    Args:
        method: The estimator.
        model: The model that it was given.
        records: The data that it was given.
        params: The estimates, arranged like `model.params`. Fixed entries keep the model's values.
        covariance: Of the free parameters, `(k, k)`, in the order of `model.space.names`. Or
            "information", which is right only for an estimator as precise as maximum likelihood.
            Or None, which gives NaN for the errors.
    """
    space, (start, bounds) = model.space, start_and_bounds(model)
    x = space._vector(model.arranged(params))
    loglik, k = model.loglik(space.tree(x), records), len(x)
    if isinstance(covariance, str):
        require_choice("covariance", covariance, ("information",))
        information = model.sensitivity(x, records).information
        uncertainty = assess(information, magnitudes(start, x), jnp.zeros(k, bool))
    else:
        uncertainty = _given(jnp.full((k, k), jnp.nan) if covariance is None else covariance, k)

    valid = jnp.all((bounds.lower <= x) & (x <= bounds.upper)) & jnp.isfinite(loglik)
    valid &= model.admissible(space.tree(x)) & ~jnp.any(jnp.diagonal(uncertainty.covariance) < 0)
    singular = jnp.round(jnp.trace(uncertainty.null)) > model.redundancy
    status = jnp.where(singular, Status.INSEPARABLE, Status.CONVERGED)
    states = records.count * model._estimated_states(records, False)
    return make_fit(
        model,
        method,
        records,
        estimates=x,
        uncertainty=uncertainty._replace(
            covariance=jnp.where(valid, uncertainty.covariance, jnp.nan)
        ),
        loglik=loglik,
        history=History(jnp.array(0), -loglik[None]),
        status_code=jnp.where(valid, status, Status.INVALID_ESTIMATE),
        distance=jnp.where(valid, 0.0, jnp.inf),
        dof=jnp.array(k - model.redundancy + states),
    )


def _given(covariance: Float[Array, "k k"], k: int) -> Uncertainty:
    covariance = jnp.asarray(covariance, float)
    if covariance.shape != (k, k):
        raise InputError(
            f"covariance has shape {covariance.shape}, but {k} free parameters need {(k, k)}."
        )
    errors = jnp.nan_to_num(jnp.sqrt(jnp.diagonal(covariance)))
    return Uncertainty(covariance, jnp.zeros((k, k)), errors, jnp.zeros(k, bool))


def _observed_hessian(loss: Loss, x: Vector, steps: Vector) -> Float[Array, "k k"]:
    """Central differences of the exact gradient, which cost far less than differentiating it."""
    moves = jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)])
    ahead, behind = jnp.split(lax.map(lambda move: jax.grad(loss)(x + move), moves), 2)
    return symmetric((ahead - behind) / jnp.where(steps > 0, 2 * steps, 1)[:, None])
