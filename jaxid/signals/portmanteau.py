"""Tests of whiteness and independence: (18), (19) and (26) in Werness & Anderson's IDENT."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import chi2
from jaxtyping import Array, Float

from jaxid.base.arrays import is_traced
from jaxid.base.errors import InputError, require_count
from jaxid.data.measurements import Numbers
from jaxid.execution.program import program
from jaxid.signals.correlation import correlations, durbin, lagged_products, prewhiten
from jaxid.signals.series import Series, as_pair, as_series, centred, count_present


class ChiSquare(NamedTuple):
    """A statistic, its degrees of freedom, and the chance of one at least as large: all scalars."""

    statistic: Float[Array, ""]
    dof: Float[Array, ""]
    p: Float[Array, ""]


@program()
def chi_square(statistic: Float[Array, ""], dof: Array | float) -> ChiSquare:
    return ChiSquare(statistic, jnp.asarray(dof, float), chi2.sf(statistic, dof))


@program(2)
def pair_counts(x: Series, y: Series, lags: int) -> Float[Array, " lags+1"]:
    """At each lag from 0, how many pairs of values are present."""
    return jnp.round(lagged_products(*((~jnp.isnan(s)).astype(float) for s in (x, y)), lags)[lags:])


def _dof(pairs: Float[Array, " lags"], parameters: float) -> Array:
    """A lag at which gaps leave no pair tests nothing."""
    terms = jnp.sum(pairs > 0)
    if not 0 <= parameters < (len(pairs) if is_traced(terms) else terms):
        raise InputError(
            f"{terms} correlations cannot test {parameters} parameters. Take more lags."
        )
    return terms - parameters


@program(2)
def standard_scores(x: Series, y: Series, lags: int) -> Float[Array, " lags+1"]:
    """The correlations from lag 0 over their standard errors, were the series white and unrelated.

    A correlation's variance is its number of pairs over the numbers of values.
    """
    counts = count_present(x) * count_present(y)
    scale = jnp.sqrt(counts / jnp.maximum(pair_counts(x, y, lags), 1))
    return correlations(x, y, lags)[lags:] * scale


def _span(x: Series) -> Array:
    """The rows from the first value to the last."""
    present = ~jnp.isnan(x)
    return len(x) - jnp.argmax(present) - jnp.argmax(present[::-1])


def box_pierce(x: Numbers, lags: int, parameters: float = 0) -> ChiSquare:
    """Q = N Σ r², of `x`, `(rows,)`, over the lags from 1 to `lags`.

    For residuals, `parameters` counts those of the noise model.
    """
    lags = require_count("lags", lags)
    x = as_series("x", x, rows=lags + 1, gaps=True)
    # With random gaps, a correlation's variance is still one over the number of rows.
    squares = jnp.sum(correlations(x, x, lags)[lags + 1 :] ** 2)
    return chi_square(_span(x) * squares, _dof(pair_counts(x, x, lags)[1:], parameters))


def ljung_box(x: Numbers, lags: int, parameters: float = 0) -> ChiSquare:
    """Q = N (N + 2) Σ r² / (N − k), of `x`, `(rows,)`. The arguments are those of `box_pierce`.

    It holds its level better in short series or with gaps.
    """
    lags = require_count("lags", lags)
    x = as_series("x", x, rows=lags + 1, gaps=True)
    squares = jnp.sum(standard_scores(x, x, lags)[1:] ** 2)
    dof = _dof(pair_counts(x, x, lags)[1:], parameters)
    return chi_square(squares * (1 + 2 / count_present(x)), dof)


def s_test(
    residuals: Numbers, u: Numbers, lags: int, parameters: float = 0, prewhitening: int = 17
) -> ChiSquare:
    """S = N Σ r², of the residuals with the prewhitened input from 0 to `lags` rows earlier.

    Args:
        residuals: A model's one-step errors, `(rows,)`.
        u: Its input, `(rows,)`.
        lags: The longest lag.
        parameters: How many parameters the model's transfer function has.
        prewhitening: The order of the all-pole model of the input; 0 if it is white.
    """
    lags = require_count("lags", lags, 0)
    order = require_count("prewhitening", prewhitening, 0)
    e, u = as_pair(("residuals", "u"), residuals, u, rows=lags + order + 2, gaps=True)
    white, e = prewhiten(u, order).x[order:], e[order:]
    squares = jnp.sum(correlations(white, e, lags)[lags:] ** 2)
    dof = _dof(pair_counts(white, e, lags), parameters)
    return chi_square(jnp.maximum(_span(white), _span(e)) * squares, dof)


def durbin_watson(x: Numbers) -> Float[Array, ""]:
    """Σ (Δx)² / Σ (x − x̄)², of `x`, `(rows,)`: a scalar that is near 2 for a white series."""
    x = as_series("x", x, gaps=True)
    if not is_traced(x) and np.isnan(np.diff(x)).all():
        raise InputError("x has no two values in neighbouring rows.")
    return _durbin_watson(x)


@program()
def _durbin_watson(x: Series) -> Float[Array, ""]:
    return jnp.nanmean(jnp.diff(x) ** 2) * (count_present(x) - 1) / jnp.sum(centred(x) ** 2)


class Serial(NamedTuple):
    """(14), (15) and (19) of one series. The correlations start at lag 0."""

    acf: Float[Array, " lags+1"]
    pacf: Float[Array, " lags+1"]
    durbin_watson: Float[Array, ""]  # NaN if no two values are neighbours


@program(1)
def serial(x: Series, lags: int) -> Serial:
    """In one program, and without checks."""
    r = correlations(x, x, lags)[lags:].at[0].set(1)
    return Serial(r, durbin(r)[0], _durbin_watson(x))
