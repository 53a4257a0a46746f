"""A report as one HTML file that needs nothing else."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jinja2
import matplotlib
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from jaxid.base.table import Table


@dataclass(frozen=True)
class Section:
    """A heading, a few words on how to read what follows, and tables or figures."""

    heading: str
    text: str
    items: Sequence[Table | Figure]


def _picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    # The browser sets the text, so it has glyphs for any script.
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    plt.close(figure)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def render(
    title: str, verdict: str, mood: str, sections: Sequence[Section], facts: Mapping[str, str]
) -> str:
    """The page, whose `mood` is "sound", "doubtful" or "failed". It closes the figures."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxid.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(picture=_picture)
    environment.tests["table"] = lambda item: isinstance(item, Table)
    template = environment.get_template("page.html")
    return template.render(title=title, verdict=verdict, mood=mood, sections=sections, facts=facts)
