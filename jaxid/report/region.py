"""The plot of a joint confidence region."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxid.base.errors import InputError
from jaxid.estimate.region import Region
from jaxid.report.style import BLUE, GREY, INK, label, legend, panels

MOST_PARAMETERS = 6  # which make 15 panels


def region(found: Region, *, ax: Any = None) -> Figure:
    """A region's shadow on each pair of its parameters, and the box of their separate intervals."""
    if not isinstance(found, Region):
        raise InputError("plot.region takes what jid.confidence_region(fit) returns.")
    if not 2 <= len(found.names) <= MOST_PARAMETERS:
        raise InputError(
            f"A region can be drawn for 2 to {MOST_PARAMETERS} parameters, not {len(found.names)}. "
            "Choose them with jid.confidence_region(fit, names)."
        )
    fit, pairs = found.fit, list(combinations(found.names, 2))
    ends = np.array(fit._with_errors(fit.estimates, fit.errors).confint(found.level))
    figure, axes = panels(len(pairs), ax, columns=3, height=3.4 if len(pairs) == 1 else 2.4)
    percent = f"{100 * found.level:g}%"
    for panel, pair in zip(axes, pairs, strict=True):
        places, outline = [fit.names.index(name) for name in pair], found.boundary(*pair).T
        panel.fill(*outline, color=BLUE, alpha=0.18, linewidth=0, label=f"joint {percent} region")
        panel.plot(*outline, color=BLUE, linewidth=1.3)
        x, y = ends[:, places].T
        box = x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]]
        panel.plot(*box, "--", color=GREY, linewidth=1, label=f"separate {percent} intervals")
        panel.plot(*np.asarray(fit.estimates)[places], "+", color=INK, label="estimate")
        panel.locator_params(nbins=4)
        label(panel, *pair)
    legend(figure, axes)
    return figure
