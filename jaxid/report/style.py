"""One look for every plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from jaxid.base.errors import InputError
from jaxid.data.dates import interpolated
from jaxid.data.measurements import Data
from jaxid.estimate.result import Fit

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
PALETTE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = PALETTE
INK, GREY = "#222222", "#888888"
WIDTH = 8.0
Z95 = 1.959963984540054
_DRAWN = 2000
_SHORTEST_DATED = np.timedelta64(1, "m")  # a shorter record reads better in seconds


def panels(count: int, ax: Any, columns: int = 1, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    """`count` styled axes: the caller's `ax`, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = min(columns, count)
        rows = -(-count // columns)
        figure = plt.figure(figsize=(WIDTH, 0.6 + height * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    else:
        axes = list(np.ravel(ax))
        if len(axes) != count:
            raise InputError(f"This plot has {count} panels, but ax holds {len(axes)} axes.")
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e6e6e6", linewidth=0.6)
        panel.set_axisbelow(True)
    root = axes[0].get_figure(root=True)
    assert root is not None
    return root, axes


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def label(panel: Axes, x: str, y: str, title: str = "") -> None:
    """Label the axes with text that may be a user's, and so is never read as mathematics."""
    panel.set_xlabel(_printable(x), parse_math=False)
    panel.set_ylabel(_printable(y), parse_math=False)
    panel.set_title(_printable(title), loc="left", fontsize="medium", parse_math=False)


def time_unit(source: Data | Fit) -> str:
    return dict(source.units).get("time", "")


def named(source: Data | Fit, channel: str) -> str:
    """The name of a channel or of "time", with its unit if that is known and not in the name."""
    unit = dict(source.units).get(channel, "")
    if not unit or channel.rstrip(")]").endswith((f"({unit}", f"[{unit}")):
        return channel
    return f"{channel} ({unit})"


def shows_dates(record: Data) -> bool:
    """Whether the record has dates that an axis can tell apart, in the order of its rows."""
    dates = record.dates
    return dates is not None and not record._disorder and dates[-1] - dates[0] >= _SHORTEST_DATED


def time_label(record: Data) -> str:
    return "date" if shows_dates(record) else named(record, "time")


def time_axis(panel: Axes, record: Data, t: Any = None) -> np.ndarray:
    """Where to draw a record's rows, or other times `t` among them: at their dates, if any."""
    own, dates = np.asarray(record.t), record.dates
    if dates is None or not shows_dates(record):
        return own if t is None else np.asarray(t)
    locator = AutoDateLocator(minticks=3, maxticks=8)
    panel.xaxis.set_major_locator(locator)
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return dates if t is None else interpolated(dates, own, np.asarray(t))


def cycles_per(unit: str) -> str:
    """The unit of frequency for this unit of time, which may be unknown."""
    return "Hz" if unit == "s" else f"cycles per {unit or 'unit of time'}"


def frequency_label(unit: str) -> str:
    return f"frequency ({cycles_per(unit)})"


def legend(figure: Figure, axes: list[Axes], entries: tuple[list, list[str]] | None = None) -> None:
    """These handles and texts, or the first panel's, above the plot, where they hide nothing."""
    handles, texts = entries or axes[0].get_legend_handles_labels()
    if not handles:
        return
    columns = int(np.clip(100 // (max(map(len, texts)) + 6), 1, 4))
    if len(axes) > 1 and figure.get_constrained_layout() and len(figure.axes) == len(axes):
        plain_legend(figure, handles, texts, ncols=columns, loc="outside upper right")
    else:
        plain_legend(
            axes[0], handles, texts, ncols=columns, loc="lower right", bbox_to_anchor=(1, 1)
        )


def plain_legend(owner: Axes | Figure, handles: list, texts: list[str], **place: Any) -> None:
    """A legend of a user's texts, in which neither `$` nor a leading `_` means anything."""
    drawn = owner.legend(handles, ["-"] * len(texts), frameon=False, fontsize="small", **place)
    for entry, text in zip(drawn.get_texts(), texts, strict=True):
        entry.set(text=_printable(text), parse_math=False)


def band(
    panel: Axes, x: Any, y: Any, lower: Any, upper: Any, name: str, colour: str = BLUE
) -> None:
    """A curve within its 95% band."""
    panel.plot(x, y, color=colour, linewidth=1.3, label=name)
    scale = panel.yaxis.get_transform()
    low, high = scale.transform(np.array(panel.get_ylim()))
    panel.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0, label="95% band")
    # A vague start or a random walk makes a band that would flatten everything else.
    widest = scale.inverted().transform(np.array([low - (high - low) / 2, high + (high - low) / 2]))
    panel.set_ylim(np.clip(panel.get_ylim(), *widest).tolist())


def thinned(values: np.ndarray) -> np.ndarray:
    """The rows to draw of a long series: each stretch's lowest and highest, so peaks survive."""
    if len(values) <= _DRAWN:
        return np.arange(len(values))
    width = -(-2 * len(values) // _DRAWN)
    blocks = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    extremes = [np.nan_to_num(sign * blocks, nan=np.inf).argmin(axis=1) for sign in (1, -1)]
    rows = np.array(extremes) + width * np.arange(len(blocks))
    return np.unique(np.minimum(rows, len(values) - 1))
