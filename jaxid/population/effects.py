"""How random effects and covariates move a parameter, and how random effects go together."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.base.errors import InputError, suggest
from jaxid.numerics.small import decorrelate, matmul
from jaxid.population.subjects import Covariates, Label

Entries = Float[Array, " entries"]

# At ±1 the root of a correlation matrix has no derivative.
STRONGEST = 0.9999

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMS = {
    "log": re.compile(rf"log\((?P<name>.+?)\s*(?:/\s*(?P<at>{_NUMBER}))?\)"),
    "level": re.compile(r"(?P<name>.+?)\s*==?\s*(?P<at>.+)"),
    "linear": re.compile(rf"(?P<name>.+?)\s*(?:-\s*(?P<at>{_NUMBER}))?"),
}


def shifted(values: Entries, lower: Entries, upper: Entries, effects: Entries) -> Entries:
    """Effects add to a value, to the log of its distance from one bound, or to its logit in two."""
    above, below = jnp.isfinite(lower), jnp.isfinite(upper)
    low, high = jnp.where(above, lower, 0), jnp.where(below, upper, 0)
    growth = jnp.expm1(jnp.where(above | below, effects, 0))
    distance = values - jnp.where(above, low, high)
    share = jnp.where(above & below, distance / jnp.where(high > low, high - low, 1), 0)
    change = distance * (1 - share) * growth / (1 + share * growth)
    return values + jnp.where(above | below, change, effects)


def pair_names(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    return {f"{a}, {b}": (a, b) for a, b in itertools.combinations(names, 2)}


def covariance_root(
    spread: dict[str, Array], correlation: dict[str, Array], names: Sequence[str]
) -> Float[Array, "q q"]:
    """L, with L Lᵀ the covariance of the effects. NaN if the correlations contradict each other."""
    deviations = jnp.stack([spread[name] for name in names])
    if not correlation:
        return jnp.diag(deviations)

    def entry(a: str, b: str) -> Any:
        return 1.0 if a == b else correlation.get(f"{a}, {b}", correlation.get(f"{b}, {a}", 0.0))

    matrix = jnp.array([[entry(a, b) for b in names] for a in names])
    T, variances = decorrelate(matrix)
    return deviations[:, None] * matmul(matrix, T.T) / jnp.sqrt(variances)[None]


class Term(NamedTuple):
    """A covariate as written: `log(WT/70)`, `AGE-40`, `AGE` or `sex=female`."""

    form: str
    name: str
    at: str | None

    @staticmethod
    def of(text: str, known: Sequence[str]) -> "Term":
        if text in known:
            return Term("linear", text, None)
        for form, pattern in _FORMS.items():
            if match := pattern.fullmatch(text.strip()):
                return Term(form, match["name"], match["at"])
        raise InputError('The name of an effect is a term such as "log(WT/70)", not an empty text.')

    def value(self, covariates: Covariates) -> Float[Array, ""]:
        x = covariates[self.name]
        if isinstance(x, Label) and self.form != "level":
            raise InputError(
                f'The covariate {self.name!r} is text. Name a level: "{self.name}={x.levels[0]}".'
            )
        if self.form == "level":
            return 1.0 * (x == (self.at if isinstance(x, Label) else self._number))
        return jnp.log(x / (self._number or 1)) if self.form == "log" else x - self._number

    def check(self, column: Any) -> None:
        """Raise `InputError` if a fit could not estimate its effect from this known column."""
        if isinstance(column, Label):
            if self.form == "level" and self.at not in column.levels:
                advice = suggest(str(self.at), column.levels)
                raise InputError(f"No subject has {self.name} {self.at!r}. {advice}")
        elif self.form == "log" and column.min() <= 0:
            raise InputError(f"log({self.name}) needs values above 0, not {column.min():g}.")

    @property
    def _number(self) -> float:
        try:
            return float(self.at or 0)
        except ValueError:
            raise InputError(
                f"The covariate {self.name!r} is a number, never {self.at!r}."
            ) from None
