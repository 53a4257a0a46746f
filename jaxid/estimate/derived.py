"""Quantities with standard errors, and their confidence intervals."""

from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxid.base.arrays import array_module, is_traced, on_host
from jaxid.base.errors import InputError
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.model.params import named_entries

_NORMAL_DOF = 1e6  # from here on, Student's quantiles are the normal ones to six digits


@storable
class Interval(NamedTuple):
    """The ends of confidence intervals, each arranged like the estimates."""

    lower: PyTree
    upper: PyTree


def normal_quantile(level: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def quantile(level: float, dof: Array | None) -> Any:
    """`normal_quantile`, or Student's where the variance was estimated with finite `dof`."""
    normal = normal_quantile(level)
    if dof is None:
        return normal
    if not is_traced(dof):
        if not np.isfinite(dof).any():
            return np.full(np.shape(dof), normal)
        from scipy.special import stdtrit

        return np.where(np.isfinite(dof), stdtrit(np.maximum(dof, 1), (1 + level) / 2), normal)
    finite = jnp.clip(dof, 1, _NORMAL_DOF)

    def halve(step: Array, angle: Array) -> Array:  # t = √dof tan(angle)
        inside = jax.scipy.special.betainc(0.5, finite / 2, jnp.sin(angle) ** 2)
        return angle + jnp.sign(level - inside) * jnp.pi / 2.0 ** (step + 3)

    angle = jax.lax.fori_loop(0, 45, halve, jnp.full(finite.shape, jnp.pi / 4))
    return jnp.where(dof < _NORMAL_DOF, jnp.sqrt(finite) * jnp.tan(angle), normal)


def _shifted(xp: Any, values: Array, errors: Array, multiple: Array) -> Array:
    """In a batch of fits, each has its own multiple of the errors."""
    return values + errors * multiple.reshape(multiple.shape + (1,) * (errors.ndim - multiple.ndim))


@storable
class Derived(Summarised, eqx.Module):
    """A function of the estimates, with standard errors by the delta method.

    Attributes:
        value: What the function returns: any pytree of arrays.
        stderr: Arranged and shaped like `value`; NaN where the data do not determine it.
    """

    value: PyTree
    stderr: PyTree
    dof: Array | None = eqx.field(default=None, kw_only=True)  # of an estimated variance
    # √(N / (N − k)), where `stderr` comes from a variance that is a sum of squares over N.
    _widening: Array | None = eqx.field(default=None, kw_only=True)

    def confint(self, level: float = 0.95) -> Interval:
        """Confidence intervals, from the normal or Student's distribution."""
        z = quantile(level, self.dof)
        if self._widening is not None:
            z = z * array_module(self._widening).asarray(self._widening)

        def end(multiple: Any) -> PyTree:
            return jax.tree.map(lambda *x: on_host(_shifted, *x, multiple), self.value, self.stderr)

        return Interval(end(-z), end(z))

    def summary(self) -> Table:
        """Each number with its standard error and its 95% interval."""
        parts = [named_entries(tree) for tree in (self.value, self.stderr, *self.confint())]
        rows = [[name, *(part[name] for part in parts)] for name in parts[0]]
        return Table(["quantity", "estimate", "stderr", "lower 95%", "upper 95%"], rows)

    @property
    def _single(self) -> bool:
        leaves = jax.tree.leaves(self.value)
        known = not is_traced(self) and all(map(eqx.is_array_like, leaves))
        return known and sum(map(np.size, leaves)) <= 50
