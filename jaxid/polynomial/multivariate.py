"""The maximum of a VARX likelihood: one least-squares regression for all the outputs."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.data.records import Records
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit
from jaxid.numerics.information import Residuals, Sensitivity, independent, whitener
from jaxid.numerics.kernel import one_at_a_time
from jaxid.numerics.small import decorrelate, outer, solve
from jaxid.numerics.tolerances import COLLINEAR
from jaxid.optimise.objective import Minimum, Progress
from jaxid.polynomial import lagged_equations as equations
from jaxid.polynomial.lagged_model import LaggedModel
from jaxid.polynomial.regression import Triangle, reduced
from jaxid.polynomial.structure import Params, Structure

# The p-value below which an offset is plainly missing. It is strict, since every fit is tested.
_PLAIN = 1e-4


@storable
class OffsetHistory(History):
    """What a VARX without an offset would gain from one."""

    _offset_ratio: Float[Array, ""]  # twice the gain in log-likelihood
    _outputs: Int[Array, ""]

    def remark(self) -> str:
        from scipy.special import chdtrc

        if not chdtrc(int(self._outputs), float(self._offset_ratio)) < _PLAIN:
            return ""
        return (
            "The data have an operating point, which biases a model without a constant: one would "
            f"raise the log-likelihood by {float(self._offset_ratio) / 2:.1f}. Give offset=True."
        )


def maximum(model: LaggedModel, records: Records) -> tuple[Minimum, OffsetHistory]:
    s, ny = model.structure, records.channels[0]
    found, params, offset_ratio = one_at_a_time(partial(_solved, s))(records)
    x = model.space._vector(params)
    pivots = decorrelate(equations.noise_covariance(params))[1]
    regular = jnp.all(pivots > COLLINEAR.share * params["variance"])
    value = jnp.where(regular, found.rows / 2 * jnp.sum(jnp.log(2 * jnp.pi * pivots) + 1), jnp.inf)
    status = jnp.where(regular, Status.CONVERGED, Status.INVALID_ESTIMATE)
    information = _information(model, found, x)
    local = Sensitivity(jnp.zeros(len(x)), information, information)
    progress, distance = Progress(jnp.array(0), value[None]), jnp.where(regular, 0.0, jnp.inf)
    history = OffsetHistory(*progress, jnp.where(regular, offset_ratio, 0), jnp.array(ny))
    return Minimum(x, value, local, distance, status, progress), history


def about_the_means(fit: Fit, minimum: Minimum) -> Fit:
    """The fit, with the error that each estimate would have were all but the offsets known.

    Known offsets would pin every coefficient at an operating point, and by that standard any that
    is near 0 would be reported as hardly determined.
    """
    information, errors = minimum.local.information, fit.errors
    offsets = np.char.startswith(fit.names, "offset")
    shared = information[:, offsets]
    taken = jnp.sum(shared * jax.vmap(solve, (None, 0))(shared[offsets], shared), axis=1)
    alone = jnp.fmin((jnp.diagonal(information) - taken) ** -0.5, errors)
    scale = jnp.where(fit.ok, jnp.where(offsets, errors, alone), fit.uncertainty.scale)
    return replaced(fit, uncertainty=fit.uncertainty._replace(scale=scale))


def _solved(s: Structure, records: Records) -> tuple[Triangle, Params, Float[Array, ""]]:
    """The triangle of [regressors, 1, y], the estimates, and the likelihood ratio of an offset."""
    X, y, used = equations.regression(s, records)
    table = jnp.hstack([X, jnp.ones((len(X), 1)), y])
    found = reduced(jnp.where(used[:, :1], table, 0), jnp.sum(used[:, 0]))
    m, ny = X.shape[1] + s.offset, y.shape[1]
    R, Z, size = found.R[:, :m], found.R[:, -ny:], found.size[-ny:]
    scaled = jnp.linalg.lstsq(R, Z, rcond=COLLINEAR.share)[0] if m else jnp.zeros((0, ny))
    left = Z - R @ scaled
    rounding = jnp.finfo(Z.dtype).eps ** 2 * jnp.eye(ny)  # keeps a variance from being exactly 0
    squares = left.T @ left + rounding
    deviation = jnp.sqrt(jnp.diagonal(squares))
    params = equations.from_coefficients(s, scaled * outer(1 / found.size[:m], size)) | {
        "variance": (deviation * size) ** 2 / found.rows,
        "correlation": (squares / outer(deviation, deviation))[np.tril_indices(ny, -1)],
    }
    if s.offset:
        return found, params, jnp.zeros(())
    of_constant, rest = Z[m], Z[m + 1 :]
    explained = of_constant @ solve(rest.T @ rest + rounding, of_constant)
    real = jnp.linalg.norm(of_constant) > COLLINEAR.share
    return found, params, jnp.where(real, found.rows * jnp.log1p(explained), 0)


def _information(model: LaggedModel, found: Triangle, x: Float[Array, " k"]) -> Float[Array, "k k"]:
    """XᵀX ⊗ Σ⁻¹ for the coefficients, and N/2 tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ) for the noise."""
    covariance = equations.noise_covariance(model.space.tree(x))
    ny = len(covariance)
    W = whitener(Residuals(jnp.zeros(ny), covariance, jnp.ones(ny, bool)))

    def whitened(free: Float[Array, " k"]) -> Array:
        p = model.space.tree(free)
        table = equations.coefficients(p)
        mean = (found.R * found.size[None])[:, : len(table)] @ table @ W.T
        spread = jnp.sqrt(found.rows / 2) * W @ equations.noise_covariance(p) @ W.T
        return jnp.vstack([mean, spread]).ravel()

    return independent(jax.jacfwd(whitened)(x).T)
