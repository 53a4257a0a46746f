"""The APR algorithm of Perrott & Cohen (1996), from two QR factorisations.

The first R gives the residual of every AR order at once, and the second that of every set of
input terms. Columns have unit size, so all inputs have equal energy.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxid.polynomial.regression import Triangle
from jaxid.polynomial.structure import Structure

CRITERIA = ("mdl", "aic", "bic", "strict")

# Residuals below this share of the output are rounding, and the smallest exact model wins.
_EXACT = 1e-13
# Keeps an input that excites too little from making a triangle singular.
_RIDGE = 1e-9


class Solution(NamedTuple):
    """Least squares with some of the regressors, which are in the order a, b, offset."""

    kept: Bool[Array, " k"]
    scaled: Float[Array, " k"]  # the coefficients of the unit columns
    inverse: Float[Array, "k k"]  # of the kept columns' Gram matrix
    squares: Float[Array, ""]


class Reduction(NamedTuple):
    minimal: Solution
    maximal: Solution
    ar_curve: Float[Array, " na+1"]
    ratios: Float[Array, " terms"]
    input_curve: Float[Array, " terms+1"]
    novelty: Float[Array, " terms"]  # the share of each input column that earlier ones leave


def score(criterion: str, squares: Array, parameters: Array, rows: Int[Array, ""]) -> Array:
    """Lower is better."""
    if criterion == "mdl":
        return (1 + parameters * jnp.log(rows) / rows) * squares / rows
    penalty = 2 if criterion == "aic" else {"bic": 1, "strict": 2}[criterion] * jnp.log(rows)
    return rows * jnp.log(squares / rows) + penalty * parameters


def _reordered(R: Array, order: Array) -> Array:
    return jnp.linalg.qr(R[:, jnp.append(order, len(order))], mode="r")


def _nested_squares(R: Array) -> Array:
    """The residual sum of squares with the first 0, 1, … columns."""
    return jnp.cumsum(R[::-1, -1] ** 2)[::-1]


def _leading(R: Array, count: Array) -> tuple[Array, Array]:
    """The coefficients of the first `count` columns, and the inverse of their triangle."""
    kept, identity = jnp.arange(len(R) - 1) < count, jnp.eye(len(R) - 1)
    inverse = solve_triangular(jnp.where(kept[None], R[:-1, :-1], identity), identity) * kept[None]
    return inverse @ R[:-1, -1], inverse


def _solution(R: Array, count: Array, columns: Array) -> Solution:
    """With the first `count` columns of R, which stand for the regressors `columns`."""
    (coefficients, inverse), back = _leading(R, count), jnp.argsort(columns)
    inverse = inverse[back]
    return Solution(
        back < count, coefficients[back], inverse @ inverse.T, _nested_squares(R)[count]
    )


def reduce(found: Triangle, s: Structure, criterion: str) -> Reduction:
    na, terms, fixed = s.na, sum(s.nb), int(s.offset)
    k = na + terms + fixed

    def curve(R: Array, counts: Array) -> Array:
        squares = jnp.maximum(_nested_squares(R)[counts], _EXACT) * found.size[-1] ** 2
        return score(criterion, squares, counts, found.rows)

    # Steps 2 and 3: drop AR terms from the highest, keeping every input term.
    first = np.concatenate([np.arange(na + terms, k), np.arange(na, na + terms), np.arange(na)])
    R = _reordered(jnp.vstack([found.R, _RIDGE * jnp.eye(k, k + 1)]), jnp.asarray(first))
    ar_curve = curve(R, fixed + terms + jnp.arange(na + 1))
    order = jnp.argmin(ar_curve)

    # Step 4: the ratio (18) of each input term to its standard error, in the reduced model.
    coefficients, inverse = _leading(R, fixed + terms + order)
    dof = found.rows - fixed - terms - order
    variance = jnp.maximum(_nested_squares(R)[fixed + terms + order], _EXACT) / dof
    inputs = slice(fixed, fixed + terms)
    errors = jnp.sqrt(variance * jnp.sum(inverse[inputs] ** 2, axis=1))
    ratios = jnp.abs(coefficients[inputs]) / errors

    # Steps 5 and 6: drop input terms from the weakest.
    ar_rank = jnp.where(jnp.arange(na) < order, -jnp.inf, jnp.inf)
    rank = jnp.concatenate([jnp.full(fixed, -jnp.inf), -ratios, ar_rank])
    second = jnp.argsort(rank, stable=True)
    sorted_R = _reordered(R, second)
    input_curve = curve(sorted_R, fixed + order + jnp.arange(terms + 1))
    count = fixed + order + jnp.argmin(input_curve)

    minimal = _solution(sorted_R, count, jnp.asarray(first)[second])
    maximal = _solution(R, jnp.array(k), jnp.asarray(first))
    novelty = jnp.abs(jnp.diagonal(R))[inputs]
    return Reduction(minimal, maximal, ar_curve, ratios, input_curve, novelty)
