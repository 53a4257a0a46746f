"""Finite impulse responses, regularised by a kernel."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxid.base.digits import with_error
from jaxid.base.errors import InputError, require_choice, require_count, require_flag
from jaxid.base.stored import storable
from jaxid.data.measurements import Data
from jaxid.data.records import Records
from jaxid.estimate.result import Fit
from jaxid.linear.realisation import Realisation
from jaxid.model.description import Check
from jaxid.model.interface import Method
from jaxid.polynomial.kernels import KERNELS
from jaxid.polynomial.marginal_likelihood import KernelHistory, KernelModel, MarginalLikelihood
from jaxid.polynomial.structure import Params, PerInput, make_structure

_KERNEL_NAMES = {"tc": "tuned-correlated", "ss": "stable-spline"}


@storable
class FIR(KernelModel):
    """y(t) = Σ b[j][i] uⱼ(t − nk − i) + offset + e(t), with a prior that each b[j] dies out.

    The prior's size and decay maximise the marginal likelihood, for each input and output. The
    estimates and their errors are the posterior's. The parameters are `b`, an array `(lags, ny)`
    for each input, and each output's `offset` and the `variance` of its white noise, `(ny,)`.

    Args:
        lags: The number of coefficients, for all inputs or for each. Too many do little harm.
        nk: The first lag, for all inputs or for each.
        kernel: "tc" for tuned-correlated, or "ss" for the stable spline, which is smoother.
        offset: Estimate a constant for each output, as data at an operating point need.
        skip: Leave out at least this many first rows, or (first, last) rows.
    """

    _correlated = False

    def __init__(
        self,
        lags: PerInput,
        nk: PerInput = 0,
        *,
        kernel: str = "tc",
        offset: bool = True,
        skip: PerInput = 0,
    ) -> None:
        require_choice("kernel", kernel, KERNELS)
        require_flag("offset", offset)
        for count in np.ravel(lags).tolist() or [lags]:
            require_count("lags", count)
        super().__init__(make_structure(0, lags, 0, 0, 0, nk, offset, False, skip), kernel)

    def default_method(self) -> Method:
        return MarginalLikelihood()

    def shaped_for(self, records: Records) -> "FIR":
        nu, s = records.channels[1], self.structure
        if not nu:
            raise InputError("FIR needs an input, and the data have none. Use jid.VARX.")
        if s.listed is not None and len(s.nb) != nu:
            raise InputError(f"lags or nk lists {len(s.nb)} inputs, but the data have {nu}.")
        return super().shaped_for(records)

    @property
    def _fewest_rows(self) -> int:
        """One more than the priors and the noise have numbers. It may be fewer than the lags."""
        return 2 * len(self.structure.nb) + self.structure.offset + 2

    def check(self, params: Params, records: Records) -> None:
        if np.any(np.asarray(params["variance"]) <= 0):
            raise InputError("The variance must be positive.")

    def realisation(self, params: Params, ny: int, nu: int, dt: Float[Array, ""]) -> Realisation:
        """The state is the earlier inputs, so that only C and D have errors to carry."""
        s = self.structure
        A = block_diag(*(np.eye(lags - 1, k=-1) for lags in s.nb))
        B = block_diag(*(np.eye(lags - 1, 1) for lags in s.nb))
        C, D = jnp.vstack([b[1:] for b in params["b"]]).T, jnp.stack([b[0] for b in params["b"]]).T
        return Realisation(A, B, C, D, dt * np.array(s.nk), dt)

    def checks(self, fit: Fit, records: list[Data]) -> list[Check]:
        if not isinstance(fit.history, KernelHistory):
            return []
        verdicts = "It has died out by the last lag.", "It has not died out: raise lags."
        return [
            Check(f"response of {fit.outputs[i]} to {fit.inputs[j]}", None, not x, verdicts[int(x)])
            for (i, j), x in np.ndenumerate(fit.history.unsettled)
        ]

    def equation(self, fit: Fit) -> list[str]:
        s, history = self.structure, fit.history
        gains = fit._derived_by(_gains)
        lines = []
        for (i, j), gain in np.ndenumerate(gains.value):
            line = (
                f"{fit.inputs[j]} → {fit.outputs[i]}: b[{j}][i,{i}] is at lag "
                f"{f'{s.nk[j]} + i' if s.nk[j] else 'i'}; gain "
                f"{with_error(gain, float(np.asarray(gains.stderr)[i, j]))}"
            )
            if isinstance(history, KernelHistory):
                decay = np.asarray(history.prior_decay)[i, j]
                line += f"; the prior falls by e in {decay:.3g} lags"
            lines.append(line)
        if not isinstance(history, KernelHistory):
            return [*lines, "This method does not regularise."]
        return [
            *lines,
            f"{_KERNEL_NAMES[self.kernel]} kernel, log marginal likelihood "
            f"{float(history.marginal_loglik):.4f}; AIC and BIC count {float(fit.dof):.1f} "
            "effective parameters",
        ]


def _gains(fit: Fit, params: Params) -> Float[Array, "ny nu"]:
    return jnp.stack([jnp.sum(b, axis=0) for b in params["b"]], axis=1)
