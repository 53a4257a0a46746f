"""An input between its rows: held, or joined by lines or by a cubic spline."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid.data.records import Record

HOLDS = ("zero", "linear", "cubic")

Bends = Float[Array, "*rows powers nu"]  # of s, s², …, where s is the time since the row


def bends(record: Record, hold: str) -> Bends:
    """The last row's input is held, as is one whose next row has the same time."""
    u, h = record.data.u, jnp.diff(record.data.t, append=record.data.t[-1])[:, None]
    if hold == "zero" or not u.shape[1]:
        return jnp.zeros((len(u), 0, u.shape[1]))
    lasts, h = h > 0, jnp.where(h > 0, h, 1)
    slope = jnp.where(lasts, jnp.diff(u, axis=0, append=u[-1:]) / h, 0)
    if hold == "linear":
        return slope[:, None]
    here = _curvatures(slope, jnp.where(lasts, h, 0)[:, 0])
    there = jnp.roll(here, -1, axis=0)
    terms = [slope - h * (2 * here + there) / 6, here / 2, (there - here) / (6 * h)]
    return jnp.where(lasts[:, None], jnp.stack(terms, axis=1), 0)


def _curvatures(
    slope: Float[Array, "rows nu"], h: Float[Array, " rows"]
) -> Float[Array, "rows nu"]:
    """Of the natural spline through each stretch of distinct times, by Thomas's algorithm:

    h₋ M₋ + 2 (h₋ + h) M + h M₊ = 6 (slope − slope₋).
    """
    earlier = jnp.roll(h, 1)  # which is 0 at the first row
    inner = (earlier > 0) & (h > 0)
    bend = jnp.where(inner[:, None], 6 * (slope - jnp.roll(slope, 1, axis=0)), 0)

    def eliminate(before: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        lower, diagonal, upper, right = row
        pivot = diagonal - lower * before[0]
        return ((upper / pivot, (right - lower * before[1]) / pivot),) * 2

    def substitute(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[1] - row[0] * after,) * 2

    rows = inner * earlier, jnp.where(inner, 2 * (earlier + h), 1), inner * h, bend
    reduced = lax.scan(eliminate, (jnp.zeros(()), jnp.zeros_like(bend[0])), rows)[1]
    return lax.scan(substitute, jnp.zeros_like(bend[0]), reduced, reverse=True)[1]


def input_after(u: Float[Array, " nu"], bend: Bends, elapsed: Float[Array, ""]) -> Array:
    """The input so long after its row."""
    change = jnp.zeros_like(u)
    for term in reversed(jnp.unstack(bend) if len(bend) else ()):
        change = (change + term) * elapsed
    return u + change
