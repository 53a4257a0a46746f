"""The cubic spline with not-a-knot ends: de Boor, A Practical Guide to Splines, chapter IV."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.signals.series import Series

FEWEST_KNOTS = 4  # of one cubic


def knot_slopes(times: Series, values: Series, last: Int[Array, ""]) -> Series:
    """The spline's slope at each knot up to `last`. Later entries are padding, and get 0."""
    index = jnp.arange(len(times))
    times, values = (x[jnp.minimum(index, last)] for x in (times, values))
    h = jnp.where(index < last, jnp.roll(times, -1) - times, 1)  # the interval after each knot
    chord = (jnp.roll(values, -1) - values) / h
    h_before, chord_before = jnp.roll(h, 1), jnp.roll(chord, 1)

    def end(outer: Array | int, inner: Array | int) -> tuple[Array, Array, Array]:
        """One cubic spans the two intervals at an end."""
        both = h[outer] + h[inner]
        right = (h[outer] + 2 * both) * h[inner] * chord[outer] + h[outer] ** 2 * chord[inner]
        return h[inner], both, right / both

    # Each row holds the factors of the previous, own and next slope, and the right-hand side.
    rows = jnp.stack(
        [h, 2 * (h + h_before), h_before, 3 * (h * chord_before + h_before * chord)], axis=1
    )
    rows = jnp.where((index > last)[:, None], jnp.array([[0.0, 1, 0, 0]]), rows)
    own, neighbour, right = end(0, 1)
    rows = rows.at[0].set(jnp.array([0, own, neighbour, right]))
    own, neighbour, right = end(last - 1, last - 2)
    rows = rows.at[last].set(jnp.array([neighbour, own, 0, right]))
    return lax.linalg.tridiagonal_solve(rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:])[:, 0]


def bulge(
    share: Float[Array, " n"], start: Float[Array, " n"], end: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Hermite's cubic less its chord, this `share` of the way along an interval of length 1.

    `start` and `end` are its slopes there, less the chord's.
    """
    return share * (1 - share) * ((1 - share) * start - share * end)
