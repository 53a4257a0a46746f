"""Whether repeated trials say what the stored ones do, however the optimiser got there."""

import jax
import numpy as np
from jaxtyping import PyTree

from jaxid.estimate.derived import Derived
from jaxid.estimate.result import Fit
from jaxid.trials.quantities import summarised_parts

# In standard errors: a bias that a study would need 10,000 trials to see.
_ESTIMATES = 0.02
# Relative. It moves the coverage of a 95% interval by less than one point.
_ERRORS = 0.03
# Of the scatter between trials. Stricter, since a plain number need not be an estimate.
_PLAIN = 1e-4
# Relative, for rounding in a number that has neither an error nor any scatter.
_ROUNDING = 1e-7
# Two searches that end within 0.02 standard errors in each of 50 directions differ by this.
_LOGLIK = 0.01
# Relative. Data that were sampled from a fit move a little with its estimates.
_CHECKSUM = 1e-3


def alike(first: PyTree, second: PyTree) -> bool:
    """Whether two batches of results, of one structure, would lead to the same conclusions."""
    parts = ([part for _, part in summarised_parts(results)] for results in (first, second))
    pairs = list(zip(*parts, strict=True))
    fits = [pair for pair in pairs if isinstance(pair[0], Fit)]
    if not all(_fits_agree(*pair) for pair in fits):  # type: ignore[arg-type]
        return False
    # As in a summary, other numbers count only where every fit of the trial is ok.
    ok = np.ones(len(jax.tree.leaves(first)[0]), bool)
    for fit, _ in fits:
        ok &= np.reshape(fit.ok, (len(ok), -1)).all(axis=1)  # type: ignore[attr-defined]
    for a, b in pairs:
        if isinstance(a, Derived) and isinstance(b, Derived):
            trees = a.value, b.value, a.stderr, b.stderr
            for leaves in zip(*map(jax.tree.leaves, trees), strict=True):
                x, y, error, other = (np.asarray(leaf)[ok] for leaf in leaves)
                if fits:  # they vouch for what the data leave arbitrary
                    y = np.where(np.isnan(error), x, y)
                if not _estimates_agree(x, y, error, other):
                    return False
        elif not isinstance(a, Fit) and not _values_agree(np.asarray(a)[ok], np.asarray(b)[ok]):
            return False
    return True


def _fits_agree(a: Fit, b: Fit) -> bool:
    ok = np.asarray(a.ok)
    if not np.array_equal(ok, b.ok):
        return False
    # Where the estimates say nothing, because the fit failed or its coordinates are arbitrary,
    # the data must: the same noise on another system can give nearly the same likelihood.
    silent = ~ok | bool(a.model.redundancy)
    if not np.isclose(a.checksum, b.checksum, _CHECKSUM, 0, equal_nan=True)[silent].all():
        return False
    if a.model.redundancy:
        return bool(np.isclose(a.loglik, b.loglik, _ROUNDING, _LOGLIK)[ok].all())
    arrays = a.estimates, b.estimates, a.errors, b.errors
    return _estimates_agree(*(np.asarray(array)[ok] for array in arrays))


def _estimates_agree(x: np.ndarray, y: np.ndarray, error: np.ndarray, other: np.ndarray) -> bool:
    slack = _ESTIMATES * np.where(np.isfinite(error), error, 0)
    return _values_agree(x, y, slack) and np.allclose(error, other, _ERRORS, 0, equal_nan=True)


def _values_agree(x: np.ndarray, y: np.ndarray, slack: np.ndarray | float = 0.0) -> bool:
    """The first axis is of trials. Numbers that are not finite count as one kind of failure."""
    finite = np.isfinite(x)
    if not x.size or not np.array_equal(finite, np.isfinite(y)):
        return not x.size
    x, y = np.where(finite, x, 0.0), np.where(finite, y, 0.0)
    scatter = np.median(np.abs(x - np.median(x, axis=0)), axis=0)
    allowed = np.maximum(slack, _PLAIN * scatter) + _ROUNDING * np.abs(x)
    return bool(np.all(np.abs(x - y) <= allowed))
