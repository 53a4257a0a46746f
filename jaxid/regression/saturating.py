"""Dose-response curves that level off, and their starting values."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxid.regression.cases import Column
from jaxid.regression.derivatives import weighted_least_squares
from jaxid.regression.shapes import Values

# The start is the best of these slopes, and of so many ED50s from below the doses to above them.
_SLOPES, _MIDPOINTS, _BEYOND_DOSES = (0.5, 1.0, 2.0, 4.0), 24, 2.0


class Saturating(NamedTuple):
    """A response that is linear in its levels, given the share of the full effect at a dose."""

    equation: str
    levels: dict[str, Callable[[Array], Array]]  # what multiplies each, as a function of the share
    responses: tuple[str, ...]  # the levels that are responses themselves, and not differences
    midpoint: str
    has_slope: bool = False

    @property
    def shaping(self) -> list[str]:
        """The parameters that the share depends on."""
        return [self.midpoint, "slope"] if self.has_slope else [self.midpoint]

    def share(self, p: Values, dose: Array) -> Array:
        """D^slope / (ED50^slope + D^slope), with finite derivatives at a dose of 0."""
        if not self.has_slope:
            return dose / (p[self.midpoint] + dose)
        logit = p["slope"] * jnp.log(jnp.where(dose == 0, 1, dose) / p[self.midpoint])
        return jnp.where(dose == 0, 0, jax.nn.sigmoid(logit))

    def response(self, p: Values, dose: Array) -> Array:
        share = self.share(p, dose)
        return sum((p[name] * factor(share) for name, factor in self.levels.items()), jnp.zeros(()))

    def dose(self, p: Values, share: Array) -> Array:
        """The inverse of `share`."""
        odds = share / (1 - share)
        return p[self.midpoint] * (odds ** (1 / p["slope"]) if self.has_slope else odds)

    def start(self, dose: Column, response: Column, weights: Column, fixed: Values) -> Values:
        """The best of a grid of ED50s and slopes, each with its levels by least squares."""
        dosed = (dose > 0) & (weights > 0)
        low = jnp.where(dosed.any(), jnp.min(jnp.where(dosed, dose, jnp.inf)), 1) / _BEYOND_DOSES
        high = jnp.maximum(jnp.max(dose * dosed) * _BEYOND_DOSES, low)
        places, slopes = np.meshgrid(
            np.linspace(0, 1, _MIDPOINTS), _SLOPES if self.has_slope else 1
        )
        grid = {self.midpoint: low * (high / low) ** places.ravel(), "slope": slopes.ravel()}
        free = [name for name in self.levels if name not in fixed]

        def tried(point: Values) -> tuple[Array, Values]:
            p = point | dict.fromkeys(free, jnp.zeros(())) | fixed
            if free:
                basis = jnp.stack([self.levels[name](self.share(p, dose)) for name in free])
                rest = response - self.response(p, dose)
                p |= dict(zip(free, weighted_least_squares(basis, rest, weights), strict=True))
            return jnp.sum(weights * (response - self.response(p, dose)) ** 2), p

        squares, points = jax.vmap(tried)({name: jnp.asarray(grid[name]) for name in self.shaping})
        best = jnp.argmin(jnp.where(jnp.isnan(squares), jnp.inf, squares))
        return {name: values[best] for name, values in points.items()}


SATURATING = {
    "hill": Saturating(
        "E0 + (Einf − E0) D^slope / (ED50^slope + D^slope)",
        {"E0": lambda share: 1 - share, "Einf": lambda share: share},
        ("E0", "Einf"),
        "ED50",
        has_slope=True,
    ),
    "emax": Saturating(
        "E0 + Emax D / (ED50 + D)",
        {"E0": jnp.ones_like, "Emax": lambda share: share},
        ("E0",),
        "ED50",
    ),
    "michaelis_menten": Saturating(
        "Vmax D / (Km + D)", {"Vmax": lambda share: share}, ("Vmax",), "Km"
    ),
}
