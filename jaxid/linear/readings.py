"""A linear model without process noise, whose measurements may then have any distribution."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxid.base.errors import InputError
from jaxid.data.measurements import Data
from jaxid.linear.assembly import Assembled, Form
from jaxid.linear.matrices import Matrices
from jaxid.linear.prediction import noise_free
from jaxid.model.distributions import Distribution, Normal
from jaxid.model.readings import Measured, Readings, checked
from jaxid.numerics.small import diagonal, diagonal_matrix
from jaxid.numerics.taming import tamed


def require_known_path(matrices: Matrices, form: Form, has_error: bool) -> None:
    cause = "An error model needs" if has_error else "Censored values need"
    noises = [name for name in ("Q", "K", "S", "P0") if getattr(matrices, name, None) is not None]
    if noises or "diffuse" in form.initial or form.initial == "estimate":
        found = noises[0] if noises else f"initial={form.initial!r}"
        raise InputError(
            f"{cause} a state that follows a known path, but this model has {found}. Drop that, "
            "and make x0 a parameter if it is unknown."
        )
    if has_error and matrices.R is not None:
        raise InputError("The model has both R and error, which takes its place. Drop R.")


def readings_of(
    assembled: Assembled, data: Data, error: Callable[[Array], Distribution] | None
) -> Readings:
    """Without an `error` the noise is normal, with R and the data's sigma."""
    outputs, measured = noise_free(assembled), Measured.of(data)
    if error is not None:
        return Readings(lambda y: checked("error", tamed(lambda: error(y))), outputs, measured)
    ny = outputs.shape[1]
    R = assembled.system.W[..., :ny, :ny]
    # The probability beyond a limit is of one output at a time.
    variance = jnp.where(jnp.all(diagonal_matrix(diagonal(R)) == R), diagonal(R), jnp.nan)
    path = outputs, jnp.broadcast_to(variance, outputs.shape)
    return Readings(lambda row: Normal(row[0], var=row[1]), path, measured._replace(variance=None))
