"""Everything about one series at once, as IDENT's univariate analysis gives it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError
from jaxid.base.table import Summarised, Table
from jaxid.data.measurements import Numbers
from jaxid.signals import correlation, portmanteau
from jaxid.signals.portmanteau import ChiSquare
from jaxid.signals.series import as_series, count_present

_SPARE_LAGS = 18  # IDENT judges its 17 poles by 35 lags


class Description(Summarised, eqx.Module):
    """The statistics of a series.

    `acf`, `acf_stderr` and `pacf` start at lag 0 and are `(lags + 1,)`. The rest are scalars.
    """

    count: Int[Array, ""]
    mean: Float[Array, ""]
    variance: Float[Array, ""]  # over N
    acf: Float[Array, " lags+1"]
    acf_stderr: Float[Array, " lags+1"]
    pacf: Float[Array, " lags+1"]
    pacf_stderr: Float[Array, ""]
    durbin_watson: Float[Array, ""]
    box_pierce: ChiSquare
    ljung_box: ChiSquare

    @property
    def _single(self) -> bool:
        return not is_traced(self) and self.mean.ndim == 0

    def summary(self) -> Table:
        """A row for each scalar statistic and each test."""
        plain = {"mean": self.mean, "variance": self.variance, "Durbin-Watson": self.durbin_watson}
        tests = {"Box-Pierce Q": self.box_pierce, "Ljung-Box Q": self.ljung_box}
        rows = [[name, float(value), None, None] for name, value in plain.items()]
        rows += [[name, *map(float, test)] for name, test in tests.items()]
        note = f"{int(self.count)} values, {len(self.acf) - 1} lags."
        return Table(["statistic", "value", "dof", "p"], rows, [note])


def usual_lags(rows: int) -> int:
    """Enough lags to see a pattern, and few enough for the tests to hold their level."""
    return max(min(rows // 5, 20), 1)


def describe(x: Numbers, lags: int | None = None, parameters: float = 0) -> Description:
    """The mean, variance, correlations and tests of whiteness of `x`, `(rows,)`.

    NaN is a missing value. For residuals, `parameters` counts those of the noise model.
    """
    x = as_series("x", x, rows=3, gaps=True)
    lags = usual_lags(len(x)) if lags is None else lags
    count = count_present(x)
    return Description(
        count=count,
        mean=jnp.nanmean(x),
        variance=jnp.nanvar(x),
        acf=correlation.acf(x, lags),
        acf_stderr=correlation.acf_stderr(x, lags),
        pacf=correlation.pacf(x, lags),
        pacf_stderr=1 / jnp.sqrt(count),
        durbin_watson=portmanteau.durbin_watson(x),
        box_pierce=portmanteau.box_pierce(x, lags, parameters),
        ljung_box=portmanteau.ljung_box(x, lags, parameters),
    )


def check_prewhitening(white: correlation.Prewhitened, lags: int | None = None) -> Description:
    """`describe` of a prewhitened `x`. The filter worked unless `ljung_box.p` is small.

    The tests lose a degree of freedom for each coefficient, so `lags` must exceed their number.
    """
    if not isinstance(white, correlation.Prewhitened):
        raise InputError("check_prewhitening takes the whole result of prewhiten.")
    order = len(white.coefficients)
    if lags is None:
        lags = order + min(_SPARE_LAGS, usual_lags(len(white.x) - order))
    return describe(white.x[order:], lags, order)
