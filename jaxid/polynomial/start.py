"""Starting values from a chain of regressions, after Hannan & Rissanen (1982).

A long ARX model gives the noise e and each input's own share of the output. With those as data,
every polynomial is the solution of a linear regression. `active` is arranged like the parameters,
and is 0 for those that are held at 0.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.data.records import Record, Records
from jaxid.model.transient import Count, is_none, pseudo_inverse
from jaxid.numerics import lapack
from jaxid.numerics.information import total
from jaxid.numerics.small import outer
from jaxid.polynomial import equations
from jaxid.polynomial.filters import divide, lagged, multiply, stabilised, weighted
from jaxid.polynomial.regression import channels, count_rows, design
from jaxid.polynomial.structure import Params, Structure

_LONGEST = 12


def regress(
    s: Structure, records: Records, table: Callable[[Record], Array], active: list[Array]
) -> list[Float[Array, " part"]]:
    """The last column of each record's table on the others, in parts like those of `active`."""

    def gram(record: Record) -> Array:
        rows = jnp.where(s.used(len(record.data), record.length)[:, None], table(record), 0)
        return rows.T @ rows

    moments = total(records.map(gram), keep=2)
    size = jnp.diagonal(moments)[:-1]
    scale = jnp.concatenate(active) * jnp.where(size > 0, size, jnp.inf) ** -0.5
    normal = moments[:-1, :-1] * outer(scale, scale) + 1e-11 * jnp.eye(len(scale))
    found = scale * lapack.solve(normal, scale * moments[:-1, -1]) if len(scale) else scale
    return jnp.split(found, np.cumsum([len(part) for part in active])[:-1])


def _long_arx(s: Structure, records: Records) -> tuple[Structure, Params]:
    extra = int(np.clip(records.longest // (8 * (len(s.nb) + 1)), 1, max(_LONGEST, 2 * s.nc)))
    nb = tuple(order + extra * bool(order) for order in s.nb)
    long = replace(s, na=s.na + s.nd + extra, nb=nb, nc=0, nd=0, nf=(0,) * len(nb), gaps=())
    ones = [jnp.ones(order) for order in (long.na, *nb, int(s.offset))]
    a, *b, offset = regress(long, records, lambda record: design(long, record), ones)
    empty = jnp.zeros(0)
    params: Params = {"a": a, "b": b, "c": empty, "d": empty, "f": [empty] * len(b)}
    return long, params | {"offset": jnp.sum(offset)}


def _past_noise(long: Structure, rough: Params, count: int, record: Record) -> Array:
    return lagged(equations.errors(long, rough, record), 1, count)


def automatic_start(s: Structure, records: Records, active: Params, states: Count = 0) -> Params:
    """Stable and invertible parameters, near the optimum if the structure suits the data."""
    long, rough = _long_arx(s, records)
    constant, past_noise = jnp.ones(int(s.offset)), partial(_past_noise, long, rough, s.nc)

    def extended(record: Record) -> Array:
        return jnp.hstack([past_noise(record), design(s, record)])

    parts = [active["c"], active["a"], *active["b"], constant]
    c, a, *b, offset = regress(s, records, extended, parts)
    p: Params = {"a": a, "b": b, "c": c, "d": jnp.zeros(s.nd), "f": [jnp.zeros(nf) for nf in s.nf]}
    p |= {"offset": offset[0]} if s.offset else {}
    for j in np.flatnonzero(s.nf).tolist():
        p["f"][j], p["b"][j] = _path(s, records, rough, p["a"], active, j)

    return _with_noise(s, records, p, active, past_noise, states)


def noise_start(
    s: Structure, records: Records, active: Params, states: Count
) -> Callable[[Params], Params]:
    """What keeps A, B and F, and finds the offset and the noise that remain without transients."""
    past_noise = partial(_past_noise, *_long_arx(s, records), s.nc)
    return partial(_with_noise, s, records, active=active, past_noise=past_noise, states=states)


def _with_noise(
    s: Structure,
    records: Records,
    p: Params,
    active: Params,
    past_noise: Callable[[Record], Array],
    states: Count,
) -> Params:
    """The offset, C, D and the variance, from what the paths leave of the output."""
    p = dict(p)

    def settled(record: Record, series: Float[Array, "rows m"]) -> Float[Array, "rows m"]:
        """Without the free responses of F, which would pass for an offset or for slow noise."""
        if is_none(states) or not any(s.nf):
            return series
        first = s.margins[0] - s.nd - s.integrate
        basis = equations.free_responses(equations.path_denominator(p), first, len(series))
        basis = jnp.where(record.real[None], basis, 0)
        return series - basis.T @ (pseudo_inverse(basis) @ series)

    def level(record: Record) -> Array:
        v = equations.disturbance(s, p, record)
        return settled(record, jnp.stack([jnp.ones(len(v)), v], axis=1))

    if s.offset and any(s.nf):
        p["offset"] += regress(s, records, level, [jnp.ones(1)])[0][0]

    def coloured(record: Record) -> Array:
        v = settled(record, equations.disturbance(s, p, record)[:, None])[:, 0]
        v = multiply(-jnp.ones(int(s.integrate)), v)
        return jnp.hstack([past_noise(record), -lagged(v, 1, s.nd), v[:, None]])

    if s.nd or (s.nc and any(s.nf)):
        p["c"], p["d"] = regress(s, records, coloured, [active["c"], active["d"]])
    p["c"], p["d"] = stabilised(p["c"]), stabilised(p["d"])
    variance = equations.squared_errors(s, p, records, states) / count_rows(s, records)
    return p | {"variance": jnp.maximum(variance, jnp.finfo(variance.dtype).tiny ** 0.25)}


def _about_its_mean(u: Float[Array, " rows"], record: Record) -> Float[Array, " rows"]:
    """From rest, an operating point would be a step that drowns the input's variation."""
    varies = jnp.any(record.real & (u != u[0]))
    return u - jnp.where(varies, jnp.mean(u, where=record.real), 0)


def _path(
    s: Structure, records: Records, rough: Params, a: Array, active: Params, j: int
) -> tuple[Array, Array]:
    """F and B that imitate the long model's response to input j, by Steiglitz and McBride."""
    denominator = stabilised(rough["a"])

    def refined(_: Array, path: tuple[Array, Array]) -> tuple[Array, Array]:
        def table(record: Record) -> Array:
            u = channels(s, record)[1 + j]
            u = divide(path[0], _about_its_mean(u, record) if s.offset else u)
            x = multiply(a, divide(denominator, weighted(rough["b"][j], u, s.nk[j])))
            return jnp.hstack([-lagged(x, 1, s.nf[j]), lagged(u, s.nk[j], s.nb[j]), x[:, None]])

        f, b = regress(s, records, table, [active["f"][j], active["b"][j]])
        return stabilised(f), b

    return jax.lax.fori_loop(0, 4, refined, (jnp.zeros(s.nf[j]), jnp.zeros(s.nb[j])))
