"""Several fits in one plot: their names, and a line for each."""

from collections.abc import Mapping
from typing import Any

from jaxid.base.errors import InputError
from jaxid.estimate.result import Fit
from jaxid.report.style import PALETTE

_DASHES = "-", "--", "-.", ":"


def by_name(fits: Fit | Mapping[str, Fit]) -> dict[str, Fit]:
    """Single fits by their names. A lone fit is called "model"."""
    fits = {"model": fits} if isinstance(fits, Fit) else fits
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give a fit, or at least one by name, as in {"first order": fit}.')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(f"{name!r} is a {type(fit).__name__}, not a result of jid.fit.")
        fit.require_single("A plot")
    return {str(name): fit for name, fit in fits.items()}


def line_style(number: int) -> dict[str, Any]:
    """Colours and dashes both change, so that a curve shows through one that covers it."""
    dashes = _DASHES[(number + number // 12) % len(_DASHES)]  # the pairs would repeat after 12
    return {"color": PALETTE[number % len(PALETTE)], "linestyle": dashes, "linewidth": 1.3}
