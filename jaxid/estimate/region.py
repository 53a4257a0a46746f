"""The estimates taken together: their covariance matrix and their joint confidence region."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxid.base.errors import InputError, listed, suggest
from jaxid.base.table import Summarised, Table
from jaxid.estimate.derived import normal_quantile
from jaxid.estimate.result import Fit
from jaxid.model.params import named_entries

_BOUNDARY_POINTS = 181


def covariance_table(fit: Fit, correlation: bool = False) -> Table:
    """`fit.cov` with the parameters' names, or their correlations."""
    fit.require_single("covariance_table")
    matrix = np.asarray(fit.cov)
    if correlation:
        errors = np.where(np.asarray(fit.errors) > 0, fit.errors, np.nan)
        matrix = matrix / np.outer(errors, errors)
    rows = [[name, *row] for name, row in zip(fit.names, matrix.tolist(), strict=True)]
    return Table(["correlation" if correlation else "covariance", *fit.names], rows)


@dataclass(frozen=True, eq=False, repr=False)
class Region(Summarised):
    """The ellipsoid (θ − centre)ᵀ cov⁻¹ (θ − centre) ≤ limit.

    Attributes:
        fit: The fit that it belongs to.
        level: The confidence level.
        names: Its p parameters.
        centre: Their estimates, `(p,)`.
        limit: p F(level; p, dof) if a variance or a dispersion was estimated, or else χ²(level; p).
    """

    fit: Fit
    level: float
    names: tuple[str, ...]
    centre: Float[np.ndarray, " p"]
    limit: float
    _root: Float[np.ndarray, "p p"]  # of the covariance, lower triangular

    def statistic(self, params: PyTree) -> float:
        """The left side at a point: parameters arranged like the fit's, or a dict by `names`."""
        from scipy.linalg import solve_triangular

        given = named_entries(jax.tree.map(lambda x: np.asarray(x, float), params), bare="p")
        if missing := [name for name in self.names if name not in given]:
            raise InputError(f"The point lacks {listed(missing)}. Give a value for each.")
        offset = np.array([given[name] for name in self.names]) - self.centre
        if not np.isfinite(offset).all():
            raise InputError(
                f"The point needs a finite {listed(self.names, ~np.isfinite(offset))}."
            )
        return float(np.sum(solve_triangular(self._root, offset, lower=True) ** 2))

    def contains(self, params: PyTree) -> bool:
        """Whether a point, given as for `statistic`, lies inside."""
        return self.statistic(params) <= self.limit

    def boundary(self, x: str, y: str) -> Float[np.ndarray, "points 2"]:
        """The outline of its shadow on the plane of two parameters, `(points, 2)`."""
        places = _places([x, y], self.names)
        angles = np.linspace(0, 2 * np.pi, _BOUNDARY_POINTS)
        circle = np.sqrt(self.limit) * np.column_stack([np.cos(angles), np.sin(angles)])
        return self.centre[places][None] + circle @ _triangular(self._root[places]).T

    def summary(self) -> Table:
        """How far the region reaches along each parameter. These intervals hold all at once."""
        reach = np.sqrt(self.limit) * np.linalg.norm(self._root, axis=1)
        numbers = np.column_stack([self.centre, self.centre - reach, self.centre + reach]).tolist()
        rows = [[name, *row] for name, row in zip(self.names, numbers, strict=True)]
        note = (
            f"The joint {100 * self.level:g}% region reaches {self.limit**0.5:.3g} standard errors "
            "along each parameter."
        )
        return Table(["parameter", "estimate", "lowest", "highest"], rows, [note])


def confidence_region(fit: Fit, names: Sequence[str] | None = None, level: float = 0.95) -> Region:
    """The joint region (3.1.9) of Frome (1972), for the free parameters or those in `names`.

    It is exact for a Gaussian mean that is linear in the parameters. Otherwise it is that of the
    linearised model, and takes no notice of bounds.
    """
    from scipy.special import chdtri, fdtri

    fit.require_single("confidence_region")
    normal_quantile(level)  # for its check
    names = fit.names if names is None else (names,) if isinstance(names, str) else tuple(names)
    places, errors = _places(names, fit.names), np.asarray(fit.errors)
    if not fit.ok:
        raise InputError(f"This fit has no confidence region. {fit.message}")
    if (unknown := ~(errors[places] > 0)).any():
        raise InputError(
            f"There is no standard error of {listed(names, unknown)}. Name other parameters."
        )
    if fit._root is not None and np.any(fit._root):
        root = np.asarray(fit._root)[places]
    else:
        scale = errors[places]
        values, vectors = np.linalg.eigh(
            np.asarray(fit.cov)[places][:, places] / np.outer(scale, scale)
        )
        root = scale[:, None] * vectors * np.sqrt(np.abs(values))[None]

    p, alone = len(places), fit._with_errors(fit.estimates, fit.errors)
    dof = np.inf if alone.dof is None else float(alone.dof)
    limit = chdtri(p, 1 - level) if np.isinf(dof) else p * fdtri(p, dof, level)
    limit *= 1 if alone._widening is None else float(alone._widening) ** 2
    centre = np.asarray(fit.estimates)[places]
    return Region(fit, level, names, centre, float(limit), _triangular(root))


def _places(names: Sequence[str], known: Sequence[str]) -> list[int]:
    for name in names:
        if name not in known:
            raise InputError(f"{name!r} is not among the free parameters. {suggest(name, known)}")
    if not names or len(set(names)) < len(names):
        raise InputError(f"A region needs parameters that differ, not {list(names)}.")
    return [known.index(name) for name in names]


def _triangular(root: Float[np.ndarray, "p k"]) -> Float[np.ndarray, "p p"]:
    """The lower triangular root of root rootᵀ, without forming that."""
    return np.linalg.qr(root.T).R.T
