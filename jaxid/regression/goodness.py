"""How well a regression fits: the chi-square table, the deviance and the residuals."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.base.arrays import is_traced
from jaxid.base.table import Summarised, Table
from jaxid.data.records import DataLike, Records
from jaxid.estimate.result import Fit
from jaxid.execution.program import program
from jaxid.model.description import Check
from jaxid.numerics.tolerances import checksum_slack
from jaxid.regression.base import RegressionBase, require_regression
from jaxid.regression.cases import Cases, Column
from jaxid.regression.negative_binomial import best_alpha
from jaxid.regression.partition import LEVEL, of_trials, partition

# A negative binomial's weights depend on the null rate, but so little that this many passes do.
_REWEIGHTINGS = 50

_TESTS = {
    "Qt, total": (
        "The scatter is as the model expects.",
        "The scatter is more than the model expects.",
    ),
    "Qw, within conditions": (
        "Replicates vary as expected.",
        "Replicates vary more than expected.",
    ),
    "Qr, about the curve": ("The means follow the curve.", "The means stray from the curve."),
    "F, lack of fit": (
        "The curve fits as well as replicates agree.",
        "The curve has the wrong shape.",
    ),
}


class Goodness(Summarised, eqx.Module):
    """The result of `goodness_of_fit`.

    Attributes:
        Qt: The sum of the squared Pearson residuals, Qw + Qr, with Dt degrees of freedom.
        Qw: Its part within conditions, with Dw.
        Qr: Its part about the curve, with Dr.
        F: (Qr / Dr) / (Qw / Dw).
        p: The p-values of Qt, Qw, Qr and F, `(4,)`. NaN where there is no test, as for the first
            three if the variance or a negative binomial's size is estimated.
        deviance: Twice the log-likelihood that a mean for each row would gain.
        null_rate: The one mean per unit of exposure that fits best.
        null_deviance: The deviance of that.
        pearson_residuals: `(rows,)`, with NaN for a missing row; a list for several records.
        deviance_residuals: Likewise.
    """

    Qt: Float[Array, ""]
    Qw: Float[Array, ""]
    Qr: Float[Array, ""]
    Dt: Array
    Dw: Array
    Dr: Array
    F: Float[Array, ""]
    p: Float[Array, " 4"]
    deviance: Float[Array, ""]
    null_rate: Float[Array, ""]
    null_deviance: Float[Array, ""]
    pearson_residuals: Float[Array, " rows"]
    deviance_residuals: Float[Array, " rows"]
    _family: str = eqx.field(static=True, default="", kw_only=True)

    @property
    def dispersion(self) -> Float[Array, ""]:
        """Pearson's, Qt / Dt."""
        return self.Qt / self.Dt

    def checks(self) -> list[Check]:
        """The four tests and the deviance, each with a verdict."""
        values, dofs = (self.Qt, self.Qw, self.Qr, self.F), (self.Dt, self.Dw, self.Dr, self.Dr)
        checks = []
        tests = zip(_TESTS.items(), values, dofs, np.asarray(self.p), strict=True)
        for (name, verdicts), value, dof, p in tests:
            if dof <= 0 or np.isnan(value):
                unreplicated = self.Dw == 0 < self.Dr
                reason = "it needs replicates" if unreplicated else "no degree of freedom is left"
                if self._family == "binomial" and self.Dt == 0:
                    reason += ", or each row is a single trial"
                checks.append(Check(name, None, None, f"Not tested: {reason}."))
            elif name[0] == "F" and self.p[1] >= LEVEL:
                verdict = "Not needed: replicates vary no more than expected, so Qr is the test."
                checks.append(Check(name, float(value), None, verdict, int(dof), float(p)))
            elif np.isnan(p):
                unknown = "size" if self._family == "negative_binomial" else "variance"
                verdict = f"Not tested: the {unknown} is unknown."
                checks.append(Check(name, float(value), None, verdict, int(dof)))
            else:
                passed, verdict = bool(p >= LEVEL), verdicts[int(p < LEVEL)]
                checks.append(Check(name, float(value), passed, verdict, int(dof), float(p)))
        words = f"One rate for all rows leaves {float(self.null_deviance):.5g}."
        spare = None if self._family == "binomial" and self.Dt == 0 else int(self.Dt)
        return [*checks, Check("deviance", float(self.deviance), None, words, spare)]

    def summary(self) -> Table:
        """The `checks` as a table."""
        rows = [[c.name, c.value, c.dof, c.p, c.verdict] for c in self.checks()]
        return Table(["source", "value", "dof", "p", "verdict"], rows)

    @property
    def _single(self) -> bool:
        return not is_traced(self) and np.ndim(self.Qt) == 0


def goodness_of_fit(fit: Fit, data: DataLike) -> Goodness:
    """The tests of section 2.5 in Frome (1972). Rows with equal inputs count as replicates.

    On data that were not fitted, the parameters cost no degrees of freedom.
    """
    model, records = checked(fit, data, "goodness_of_fit")
    figures, *residuals = _goodness(model, fit.estimates, fit.on_bound, fit.checksum, records)
    by_row = (records.unstack(stacks, data) for stacks in residuals)
    return Goodness(*figures, *by_row, _family=model.family)  # type: ignore[call-arg]


def checked(fit: Fit, data: DataLike, user: str) -> tuple[RegressionBase, Records]:
    """A single fit's regression, shaped for these data, whose values it can have produced."""
    fit.require_single(user)
    records = fit.model.records(fit._matched(data))
    model = require_regression(fit.model, user).shaped_for(records)
    model.check_values(records)
    return model, records


def as_fitted(model: RegressionBase, free: Array, records: Records) -> tuple[Cases, Column]:
    """The cases, with any size that the fit found, and their means."""
    cases = model.cases(records)
    means = model.observed_means(model.space.tree(free), cases)
    if model.size is not None:  # which only scoring leaves in the model
        best = best_alpha(cases, means)
        cases = cases._replace(alpha=jnp.where(jnp.isnan(model.size), best, 1 / model.size))
    return cases, means


@program()
def _goodness(
    model: RegressionBase, free: Array, on_bound: Array, checksum: Array, records: Records
) -> tuple:
    cases, means = as_fitted(model, free, records)
    criterion = model.criterion(cases)
    loss, _, weights = criterion(means)
    fitted = jnp.isclose(checksum, records.checksum, checksum_slack(), 0)
    conditions = model._conditions(cases)
    parts = partition(
        cases, conditions, means, weights, fitted * len(free), fitted * jnp.sum(on_bound)
    )
    if model.family == "binomial":
        parts = of_trials(parts, cases, conditions)
    possible = jnp.isfinite(loss)
    parts = parts._replace(Qr=jnp.where(possible.all(), parts.Qr, jnp.inf))
    p = parts.p_values()
    p = p.at[:3].set(jnp.nan) if model.estimates_variance(cases) or model.size is not None else p

    if model.exposure is None:
        exposure = jnp.ones_like(means)
    else:
        exposure = model.columns(cases.u)[model.exposure]
    rate = _null_rate(model, cases, exposure, weights)
    deviances = 2 * jnp.sum(loss), rate, 2 * jnp.sum(criterion(rate * exposure).loss)
    figures = parts.Qt, parts.Qw, parts.Qr, parts.Dt, parts.Dw, parts.Dr, parts.F, p, *deviances

    def stacked(column: Array) -> list[Array]:
        sizes = [stack.data.t.size for stack in records.stacks]
        pieces = jnp.split(jnp.where(cases.observed, column, jnp.nan), np.cumsum(sizes)[:-1])
        return [
            piece.reshape(len(members), -1)
            for piece, members in zip(pieces, records.members, strict=True)
        ]

    errors = cases.y - means
    pearson = errors * jnp.where(possible, jnp.sqrt(weights), jnp.inf)
    return figures, stacked(pearson), stacked(jnp.sign(errors) * jnp.sqrt(2 * jnp.abs(loss)))


def _null_rate(model: RegressionBase, cases: Cases, exposure: Column, weights: Column) -> Array:
    def weighted(share: Column) -> Array:
        return jnp.sum(share * cases.y) / jnp.sum(share * exposure)

    rate, alpha = weighted(cases.n if model._counts else weights * exposure), cases.alpha
    if alpha is None:
        return rate
    return lax.fori_loop(
        0, _REWEIGHTINGS, lambda _, rate: weighted(cases.n / (1 + alpha * rate * exposure)), rate
    )
