"""A record's own marks on a panel: its measurements and its doses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from jaxid.data.events import exact_values
from jaxid.data.measurements import Data
from jaxid.report.style import INK, ORANGE, Z95, thinned, time_axis


def dot(rows: np.ndarray) -> float:
    return 8 if len(rows) <= 100 else 2.5


def draw_measurements(
    panel: Axes, record: Data, channel: int, at: np.ndarray, bars: bool, size: float | None = None
) -> None:
    """Each row is drawn `at` its own place on the axis."""
    y = np.asarray(exact_values(record))[:, channel]
    for side, marker in () if record.censored is None else ((1, "v"), (-1, "^")):
        beyond = np.asarray(record.censored)[:, channel] == side
        limits = np.asarray(record.y)[beyond, channel]
        panel.plot(at[beyond], limits, marker, color=INK, fillstyle="none")
    rows = thinned(y)
    t, y = at[rows], y[rows]
    panel.plot(t, y, ".", color=INK, markersize=size or dot(rows), label="measured")
    if bars and record.sigma is not None:
        margin = Z95 * np.asarray(record.sigma)[rows, channel]
        panel.vlines(t, y - margin, y + margin, color=INK, linewidth=0.8, alpha=dot(rows) / 8)


def logarithmic(panel: Axes, y: np.ndarray) -> None:
    """A curve that starts from 0 would otherwise stretch the axis over many decades."""
    if (y > 0).any():
        top = 1.3 * max(panel.get_ylim()[1], np.nanmax(y))
        panel.set_ylim(np.min(y[y > 0]) / 3, top)
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter("{x:g}")
        if top > 10 * panel.get_ylim()[0]:
            panel.tick_params(axis="y", which="minor", labelleft=False)
        if top < 100 * panel.get_ylim()[0]:  # which may hold only one power of ten
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))


def draw_doses(panel: Axes, record: Data) -> None:
    if record.doses is not None:
        t = np.asarray(record.doses.t)
        t = time_axis(panel, record, t[t <= np.asarray(record.t)[-1]])
        along = panel.get_xaxis_transform()
        panel.plot(t, np.full(len(t), 0.03), "|", color=ORANGE, transform=along, label="dose")
