"""Further starts for a polynomial model, each from another prefilter.

The first prefilters have all their poles at one place, and so stress one band of frequencies.
Later ones are drawn. With an F, Young's refined instrumental variables go on from
there. Without one, the prefilter is taken for C, and regressions refine A, B and C.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.data.records import Record, Records
from jaxid.model.transient import pseudo_inverse
from jaxid.numerics import lapack
from jaxid.polynomial import equations
from jaxid.polynomial.filters import Coefficients, Series, divide, lagged, multiply, weighted
from jaxid.polynomial.regression import channels, count_rows, design
from jaxid.polynomial.stability import from_reflections, reflected, with_roots
from jaxid.polynomial.start import noise_start, regress
from jaxid.polynomial.structure import Params, Structure

MOST_STARTS, AGREEING = 12, 7

# The second start is the least like the first, which has no prefilter.
_PATH_POLES = 0.9, 0.97, 0.6, 0.0
_NOISE_POLES = 0.6, -0.6, 0.95, -0.95

_REFINEMENTS = 6

Path = tuple[Coefficients, Coefficients]  # F and B


def further_starts(
    s: Structure, records: Records, active: Params, transients: bool
) -> Callable[[Int[Array, ""], Params, Params], Params]:
    """A function of the start's number, of normal numbers like the parameters, and of the best."""
    if not any(s.nf):
        return partial(from_noise_filter, s, records, active)
    with_noise = noise_start(s, records, active, s._predictor_states * transients)

    def start(number: Int[Array, ""], normal: Params, best: Params) -> Params:
        p = best | {"a": 0 * best["a"], "b": list(best["b"]), "f": list(best["f"])}
        for j in np.flatnonzero(s.nf).tolist():
            prefilter = _prefilter(_PATH_POLES, number, normal["f"][j], active["f"][j])
            p["f"][j], p["b"][j] = _path(s, records, p, active, j, prefilter, transients)
        if s.na:
            p["a"] = regress(s, records, partial(_autoregression, s, p), [active["a"]])[0]
        return with_noise(p)

    return start


def _prefilter(
    poles: tuple[float, ...], number: Int[Array, ""], normal: Array, active: Array
) -> Coefficients:
    pole = jnp.array(poles)[jnp.minimum(number, len(poles)) - 1]
    drawn = from_reflections(0.98 * active * jnp.tanh(1.5 * normal))
    return jnp.where(number <= len(poles), with_roots(pole * active), drawn)


def _autoregression(s: Structure, p: Params, record: Record) -> Float[Array, "rows na+1"]:
    left = equations.disturbance(s, p, record)
    return jnp.hstack([-lagged(equations.output(record), 1, s.na), left[:, None]])


def from_noise_filter(
    s: Structure,
    records: Records,
    active: Params,
    number: Int[Array, ""],
    normal: Params,
    best: Params,
) -> Params:
    """For a model without F. Regressions on the linearised errors are Gauss-Newton steps."""
    d = _prefilter(_NOISE_POLES[::-1], number, normal["d"], active["d"])

    def table(p: Params, moves: Array, record: Record) -> Array:
        used = s.used(len(record.data), record.length)
        filtered = lax.map(lambda x: divide(p["c"], used * multiply(d, x)), design(s, record).T).T
        offset = jnp.full(int(s.offset), p.get("offset", 0.0))
        e = filtered @ jnp.concatenate([-p["a"], *(-b for b in p["b"]), -offset, jnp.ones(1)])
        past = moves * lagged(divide(p["c"], e), 1, s.nc)
        return jnp.hstack([past, filtered[:, :-1], filtered[:, -1:] + past @ p["c"][:, None]])

    def refined(step: Array, p: Params) -> Params:
        """The first step finds A and B for the prefilter."""
        parts = [active["c"], active["a"], *active["b"], jnp.ones(int(s.offset))]
        c, a, *b, offset = regress(s, records, partial(table, p, step > 0), parts)
        c = jnp.where(step > 0, reflected(c), p["c"])
        return p | {"a": a, "b": b, "c": c} | ({"offset": offset[0]} if s.offset else {})

    blank = jax.tree.map(jnp.zeros_like, best)
    c = _prefilter(_NOISE_POLES, number, normal["c"], active["c"])
    p = lax.fori_loop(0, _REFINEMENTS, refined, blank | {"c": c, "d": d})
    return p | {"variance": equations.squared_errors(s, p, records) / count_rows(s, records)}


def _path(
    s: Structure,
    records: Records,
    p: Params,
    active: Params,
    j: int,
    prefilter: Coefficients,
    transients: bool,
) -> Path:
    """F and B of input j, from what the other paths leave of the output."""
    others = p | {"b": [b * (i != j) for i, b in enumerate(p["b"])], "offset": 0.0}
    mask = jnp.concatenate([active["f"][j], active["b"][j], jnp.ones(int(s.offset))])[:, None]

    def tables(path: Path, first: Array, record: Record) -> Float[Array, "columns rows"]:
        """The regressors, the instruments and the output, all through 1 / F."""
        f, b = path
        left = multiply(-jnp.ones(int(s.integrate)), equations.disturbance(s, others, record))
        u = channels(s, record)[1 + j]
        if record.data.input_before is not None and not s.integrate:
            u -= record.data.input_before[j]
        y, u = lax.map(partial(divide, f), jnp.stack([left, u]))
        # At first there is no model to simulate, so the step is one of least squares.
        x = jnp.where(first, y, divide(f, weighted(b, u, s.nk[j])))
        rest = jnp.vstack([lagged(u, s.nk[j], s.nb[j]).T, jnp.ones((int(s.offset), len(u)))])

        def regressors(output: Series) -> Array:
            return mask * jnp.vstack([-lagged(output, 1, len(f)).T, rest])

        used = s.used(len(u), record.length)[None]
        table = used * jnp.vstack([regressors(y), regressors(x), y])
        if not transients:
            return table
        free = used * equations.free_responses(f, s.margins[0], len(u))
        return table - (table @ pseudo_inverse(free).T) @ free

    def refined(step: Array, path: Path) -> Path:
        stacks = records.map(partial(tables, path, step == 0))
        table = jnp.hstack([jnp.moveaxis(x, 0, 1).reshape(x.shape[1], -1) for x in stacks])
        # The normal equations would lose the slow poles, whose regressors are nearly alike.
        projection = pseudo_inverse(table[len(mask) : -1])
        idle = jnp.diag(1.0 * jnp.all(projection == 0, axis=1))
        found = lapack.solve(projection @ table[: len(mask)].T + idle, projection @ table[-1])
        f, b = reflected(found[: s.nf[j]]), found[s.nf[j] :][: s.nb[j]]
        usable = jnp.all(jnp.isfinite(found))
        return jax.tree.map(partial(jnp.where, usable), (f, b), path)

    return lax.fori_loop(0, _REFINEMENTS, refined, (prefilter, jnp.zeros(s.nb[j])))
