"""Where the searches for an ARIMA model's maximum start."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.base.node import replaced
from jaxid.data.records import Record, Records
from jaxid.model.params import ParameterSpace
from jaxid.model.transient import pseudo_inverse
from jaxid.optimise.coordinates import Vector
from jaxid.optimise.multistart import Proposals
from jaxid.optimise.objective import Minimum
from jaxid.polynomial.filters import delayed, product, stabilised
from jaxid.polynomial.further_starts import from_noise_filter
from jaxid.polynomial.stability import from_reflections
from jaxid.polynomial.start import automatic_start
from jaxid.polynomial.structure import Params, Structure

_MOST_STARTS, _AGREEING = 18, 12

# The pole and the zero that each estimated start is given. A season of even length, or a drift, has
# its maximum at a pair that nearly cancels at −1 or at 1, which few draws come near.
_PAIRS = np.array([[0, 0], [-0.999, -0.99], [0.999, 0.99]])

# A season's first coefficient starts within this, clear of the unit circle.
_LARGEST_START = 0.9


class Regressed(NamedTuple):
    """The differenced records, in two parts."""

    coefficients: Float[Array, " terms"]  # of the inputs, and then of any mean or drift
    rest: Records  # 0 in the gaps


def regressed(records: Records, lags: Sequence[int], flags: Params) -> Regressed:
    """`lags` are those of the differences. `flags` has 1 for each parameter that is estimated."""

    def table(record: Record) -> Array:
        rows = len(record.data)
        trend = jnp.ones((rows, int(not lags)))
        if "drift" in flags:
            trend = flags["drift"] * jnp.arange(rows)[:, None]
        columns = jnp.hstack([record.data.u, trend, record.data.y])
        for lag in lags:
            columns -= jnp.pad(columns, ((lag, 0), (0, 0)), constant_values=np.nan)[:rows]
        return jnp.where(jnp.isnan(columns[:, -1:]), 0, columns)

    tables = records.map(table)
    rows = jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in tables])
    level = jnp.zeros(0)
    if rows.shape[1] > 1:
        level = pseudo_inverse(rows[:, :-1].T) @ rows[:, -1]

    def left(stack: Record, part: Array) -> Record:
        y = (part[..., -1] - part[..., :-1] @ level).reshape(stack.data.y.shape)
        return stack._replace(data=replaced(stack.data, y=y, u=stack.data.u[..., :0]))

    return Regressed(level, Records(tuple(map(left, records.stacks, tables)), records.members))


def first_start(regression: Regressed, flags: Params, period: int) -> Params:
    """The regression's coefficients, and an ARMA model of what it leaves."""
    (level, rest), nu = regression, len(flags.get("beta", ()))
    arma = automatic_start(_structure(flags), rest, _as_polynomials(flags))
    values = {"ar": -stabilised(arma["a"]), "ma": arma["c"], "variance": arma["variance"]}
    values |= {"beta": level[:nu]} | dict.fromkeys(("mean", "drift"), jnp.sum(level[nu:]))
    if "sar" in flags:
        values |= _seasonal_start(rest, flags, period)
    return {name: values[name] for name in flags}


def further_starts(space: ParameterSpace, own: Params, rest: Records, flags: Params) -> Proposals:
    """Estimates by conditional least squares, and then stationary and invertible draws.

    Every other draw has its zeros beside its poles. It is then nearly white noise, from which
    a search finds a narrow peak or notch that the rest pass by.
    """
    mask, structure = _as_polynomials(flags), _structure(flags)
    estimate = partial(from_noise_filter, structure, rest)

    def estimated(number: Int[Array, ""], like: Params) -> Params:
        orders = {part: jnp.sum(mask[part]) - (number > 1) for part in "ac"}
        lower = {part: mask[part] * (np.arange(len(like[part])) < orders[part]) for part in "ac"}
        found = estimate(mask | lower, jnp.array(1), like, like)
        for part, root in zip("ac", jnp.asarray(_PAIRS)[number - 1], strict=True):
            found[part] = mask[part] * product(found[part], -root[None])[:-1]
        return found

    def start(number: Int[Array, ""], normal: Vector, best: Minimum) -> Vector:
        normals, alike = space.tree(normal), number % 2 == 0
        a, c = _drawn((normals["ar"], normals["ma"]), (flags["ar"], flags["ma"]), alike)
        found = _as_polynomials({"ar": a, "ma": c, "variance": own["variance"]})
        if structure.na or structure.nc:
            found = lax.cond(number <= len(_PAIRS), estimated, lambda _, x: x, number, found)
        values = {"ar": -found["a"], "ma": found["c"], "variance": found["variance"]}
        if "sar" in flags:
            masks = flags["sar"], flags["sma"]
            a, c = _drawn((normals["sar"], normals["sma"]), masks, number % 3 == 0)
            values |= {"sar": -a, "sma": c}
        return space._vector(own | values)

    has_moving_average = structure.nc or len(flags.get("sma", ()))
    return Proposals(start, _MOST_STARTS if has_moving_average else 1, _AGREEING, estimated=True)


def _structure(p: Params) -> Structure:
    return Structure(na=len(p["ar"]), nc=len(p["ma"]))


def _as_polynomials(p: Params) -> Params:
    """The ARMA part, in the arrangement of a polynomial model. The sign of A is left as it is."""
    empty = {"b": [], "d": jnp.zeros(0), "f": []}
    return {"a": p["ar"], "c": p["ma"], "variance": p["variance"]} | empty


def _drawn(normals: Sequence[Array], masks: Sequence[Array], alike: Array) -> tuple[Array, Array]:
    """A stable A and C from normal numbers. If they are `alike`, the zeros lie beside the poles."""
    poles, zeros = (0.97 * jnp.tanh(1.3 * normal) for normal in normals)
    zeros = jnp.where(alike, jnp.concatenate([poles, zeros[len(poles) :]])[: len(zeros)], zeros)
    return from_reflections(masks[0] * poles), from_reflections(masks[1] * zeros)


def _seasonal_start(rest: Records, flags: Params, period: int) -> Params:
    """The correlation at one period goes to the first `sar`, or else to the first `sma`."""

    def products(record: Record) -> Float[Array, " 2"]:
        y = record.data.y[:, 0]
        return jnp.stack([y @ delayed(y, period), y @ y])

    lagged, power = jnp.concatenate(rest.map(products)).sum(axis=0)
    correlation = jnp.clip(jnp.nan_to_num(lagged / power), -_LARGEST_START, _LARGEST_START)
    sar, sma = (flags[name] * (np.arange(len(flags[name])) == 0) for name in ("sar", "sma"))
    return {"sar": correlation * sar, "sma": correlation * sma * (1 - jnp.sum(sar))}
