"""Vector autoregressions with inputs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxid.base.errors import InputError, require_flag
from jaxid.base.stored import storable
from jaxid.data.measurements import Data
from jaxid.data.records import Records
from jaxid.estimate.result import Fit
from jaxid.linear.realisation import Realisation
from jaxid.linear.root_checks import stability
from jaxid.linear.roots import poles
from jaxid.model.description import Check
from jaxid.model.interface import Method
from jaxid.numerics.small import decorrelate
from jaxid.polynomial import lagged_equations as equations
from jaxid.polynomial.lagged_model import LaggedModel
from jaxid.polynomial.least_squares import LeastSquares
from jaxid.polynomial.structure import Params, PerInput, make_structure

# An equation with more terms than this is harder to read than the table of its coefficients.
_MOST_TERMS = 12


@storable
class VARX(LaggedModel):
    """y(t) = Σ ar[i] y(t − 1 − i) + Σ b[j][i] uⱼ(t − nk − i) + offset + e(t), for several outputs.

    It is fitted in closed form, conditionally on each record's first rows. The parameters are
    `ar`, `(na, ny, ny)`; `b`, an array `(nb, ny)` for each input; any `offset`, `(ny,)`; and the
    noise's `variance`, `(ny,)`, and `correlation`, for the outputs (1, 0), (2, 0), (2, 1), …

    Args:
        na: The number of lags of the outputs.
        nb: The number of lags of the inputs, for all or for each.
        nk: The first of those lags, for all inputs or for each.
        offset: Estimate a constant for each output, as data at an operating point need.
        skip: Leave out at least this many first rows, or (first, last) rows, so that models of
            different orders are scored on the same ones.
    """

    _correlated = True

    def __init__(
        self,
        na: int,
        nb: PerInput = 0,
        nk: PerInput = 1,
        offset: bool = False,
        *,
        skip: PerInput = 0,
    ) -> None:
        require_flag("offset", offset)
        super().__init__(make_structure(na, nb, 0, 0, 0, nk, offset, False, skip))

    def noise_covariance(self, params: PyTree) -> Float[Array, "ny ny"]:
        """The covariance of e, `(ny, ny)`."""
        noise = {name: params[name] for name in ("variance", "correlation")}
        return equations.noise_covariance({k: jnp.asarray(x, float) for k, x in noise.items()})

    def default_method(self) -> Method:
        return LeastSquares()

    @property
    def _fewest_rows(self) -> int:
        """With fewer, the residuals have a singular covariance."""
        s, ny = self.structure, self._channels[0]
        return s.na * ny + sum(s.nb) + s.offset + ny

    def admissible(self, params: Params) -> Bool[Array, ""]:
        """The noise needs a density. The model may be unstable, as under feedback."""
        return jnp.all(decorrelate(equations.noise_covariance(params))[1] > 0)

    def check(self, params: Params, records: Records) -> None:
        if not self.admissible(params):
            raise InputError("These variances and correlations make no positive definite matrix.")

    def noise_variances(self, params: Params, records: Records) -> list[Array]:
        return [params["variance"], params["correlation"]]

    @property
    def _may_be_ill_conditioned(self) -> bool:
        return True

    def realisation(self, params: Params, ny: int, nu: int, dt: Float[Array, ""]) -> Realisation:
        """The observer form. Its states hold as much of each delay as they have room for."""
        s = self.structure
        blocks = max([s.na, *(nb - 1 for nb in s.nb)])
        held = [min(nk, blocks + 1 - nb) for nb, nk in zip(s.nb, s.nk, strict=True)]
        b = jnp.zeros((blocks + 1, ny, nu))
        for j, (column, first) in enumerate(zip(params["b"], held, strict=True)):
            b = b.at[first : first + len(column), :, j].set(column)
        n = blocks * ny
        ar = jnp.pad(params["ar"], ((0, blocks - s.na), (0, 0), (0, 0))).reshape(n, ny)
        C, delay = jnp.eye(ny, n), dt * np.subtract(s.nk, held)
        A, B = jnp.eye(n, k=ny) + ar @ C, b[1:].reshape(n, nu) + ar @ b[0]
        return Realisation(A, B, C, b[0], delay, dt)

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        return [stability("poles", poles(fit, errors=False))]

    def equation(self, fit: Fit) -> list[str]:
        s, table = self.structure, np.asarray(equations.coefficients(fit.params))
        terms = [_at_lag(name, lag + 1) for lag in range(s.na) for name in fit.outputs]
        for name, nb, nk in zip(fit.inputs, s.nb, s.nk, strict=True):
            terms += [_at_lag(name, nk + i) for i in range(nb)]
        terms += [""] if s.offset else []
        lines = [
            f"{name}(t) = {_sum(column, terms)}e(t)"
            for name, column in zip(fit.outputs, table.T, strict=True)
            if len(terms) <= _MOST_TERMS
        ]
        return [*lines, *_legend(self, fit)]


def _at_lag(name: str, lag: int) -> str:
    return f" {name}(t−{lag})" if lag else f" {name}(t)"


def _sum(values: np.ndarray, terms: list[str]) -> str:
    """The terms with their coefficients, up to the + before the noise."""
    pairs = zip(values, terms, strict=True)
    text = "".join(f"{'−' if x < 0 else '+'} {abs(x):.4g}{term} " for x, term in pairs)
    return f"{text}+ ".removeprefix("+ ")


def _legend(model: VARX, fit: Fit) -> list[str]:
    """What the indices of the table mean."""

    def numbered(names: tuple[str, ...]) -> str:
        return ", ".join(f"{i} {name}" for i, name in enumerate(names))

    s, lines = model.structure, []
    if s.na:
        lines.append("ar[i,r,c] is from output c at lag i + 1 to output r.")
    if any(s.nb):
        lines.append("b[j][i,r] is from input j at lag nk + i to output r.")
    inputs = f" Inputs: {numbered(fit.inputs)}." if fit.inputs else ""
    lines.append(f"Outputs: {numbered(fit.outputs)}.{inputs}")
    pairs = zip(*np.tril_indices(len(fit.outputs), -1), strict=True)
    if named := [f"{fit.outputs[r]} with {fit.outputs[c]}" for r, c in pairs]:
        lines.append(f"The correlations are of the noise: {numbered(tuple(named))}.")
    return lines
