"""The last look at any method's fit: its degrees of freedom, its residuals and its inputs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.data.records import Records
from jaxid.estimate.excitation import HIGHEST_ORDER, excitation
from jaxid.estimate.findings import SUFFICIENT, Findings
from jaxid.estimate.result import Fit
from jaxid.numerics.information import Residuals, total, whitener
from jaxid.numerics.small import matvec
from jaxid.numerics.trees import rarely

# Errors are plainly coloured if their squared autocorrelations at so many lags have this sum,
# which can widen an error by a third, and Box and Pierce's χ² is beyond its point for 1e-4.
_LAGS, _PLAIN, _BEYOND_CHANCE = 5, 0.1, 25.7


def reviewed(fit: Fit, records: Records) -> Fit:
    """The fit with its `Findings`. It is inseparable if a steady input cannot have revealed it."""
    if fit.history.error_dof is not None:  # a regression, which has judged its own scatter
        return fit
    errors = fit.method._output_errors(fit.model, fit.estimates, records)
    poor_order, unrevealed = _poor_inputs(fit, records)
    colour = _colour(errors) if errors else jnp.zeros(())
    pull = fit.model._early_pull(fit.estimates, records)
    findings = Findings(*_small_sample(fit, records), colour, poor_order, _constant(records), pull)
    covariance = jnp.where(unrevealed, jnp.nan, fit.uncertainty.covariance)
    status = jnp.where(unrevealed, Status.INSEPARABLE.value, fit.status_code)
    return replaced(
        fit,
        status_code=fit.model._diagnosed(fit.params, records, status),
        uncertainty=fit.uncertainty._replace(covariance=covariance),
        _findings=findings,
    )


def _small_sample(fit: Fit, records: Records) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """N − k and √(N / (N − k)), for the k estimates that are not sizes of the noise."""
    model = fit.model

    def variances(free: Array) -> Array:
        arrays = model.noise_variances(model.space.tree(free), records)
        return jnp.append(ravel_pytree(arrays)[0], 0.0)

    moves = jax.jacfwd(variances)(fit.estimates) != 0
    of_noise = jnp.minimum(jnp.sum(moves.any(axis=0)), jnp.sum(moves.any(axis=1)))
    states = records.count * model._estimated_states(records, False)
    k = len(fit.estimates) - model.redundancy + states - of_noise
    # `dof` also counts a variance that the method implies. The covariance allows for the states.
    estimated, left = fit.dof > k, jnp.maximum(fit.n_obs - k, 1)
    widening = jnp.sqrt(jnp.maximum((fit.n_obs - states) / left, 1))
    return jnp.where(estimated, left, jnp.inf).astype(float), jnp.where(estimated, widening, 1)


def _colour(errors: list[Residuals]) -> Float[Array, ""]:
    whitened = [matvec(whitener(e), jnp.where(e.observed, e.value, 0)) for e in errors]

    def products(lag: int) -> Float[Array, " ny"]:
        return total([e[:, lag:] * e[:, : max(e.shape[1] - lag, 0)] for e in whitened], keep=1)

    power, *lagged = map(products, range(_LAGS + 1))
    correlations = jnp.stack(lagged) / jnp.where(power > 0, power, 1)[None]
    squares, rows = jnp.sum(correlations**2, axis=0), total([e.observed for e in errors], keep=1)
    plain = (squares > _PLAIN) & (rows * squares > _BEYOND_CHANCE)
    counted = jnp.where(plain[None], correlations, 0).ravel()
    return counted[jnp.argmax(jnp.abs(counted))]


def _poor_inputs(fit: Fit, records: Records) -> tuple[Int[Array, " nu"], Bool[Array, ""]]:
    """The orders of the inputs that are to blame, and whether they overrule an `ok`."""
    (ny, nu), terms = records.channels, fit.model._input_terms(records)
    blameless = jnp.full(nu, SUFFICIENT, int), jnp.array(False)
    if not (nu and fit.model.dynamic):
        return blameless
    counts, offset = terms or ((math.ceil(len(fit.estimates) / ny),) * nu, False)
    needed, ok = np.minimum(counts, HIGHEST_ORDER), fit.status_code == Status.CONVERGED
    inseparable = fit.status_code == Status.INSEPARABLE

    def look(_: tuple[Array, Array]) -> tuple[Array, Array]:
        found = lax.map(lambda j: excitation(records, j, int(max(needed)), offset), jnp.arange(nu))
        poor = found.order < needed
        if terms is None:
            poor &= ~found.transient | (found.order == 0)
        poor &= ~ok | (found.periodic & ~found.transient)
        return jnp.where(poor, found.order, SUFFICIENT).astype(int), ok & poor.any()

    return rarely(inseparable, look, blameless) if terms is None else look(blameless)


def _constant(records: Records) -> Bool[Array, " ny"]:
    ys = jnp.concatenate([s.data.y.reshape(-1, records.channels[0]) for s in records.stacks])
    return jnp.nanmax(ys, axis=0) == jnp.nanmin(ys, axis=0)
