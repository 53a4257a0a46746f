"""The inputs of a fit's records, as its model takes them between the rows."""

import numpy as np
from matplotlib.figure import Figure

from jaxid.data.measurements import Data
from jaxid.estimate.result import Fit
from jaxid.estimate.wrapper import Wrapper
from jaxid.linear.model import LinearModel
from jaxid.model.interface import Model
from jaxid.nonlinear.model import NonlinearModel
from jaxid.ode.model import ODEModel
from jaxid.population.model import Population
from jaxid.report.series import MOST_RECORDS, record_title
from jaxid.report.style import GREEN, label, named, panels, thinned, time_axis, time_label

_MOST_PANELS = 24  # unless one record has more inputs


def hold_of(model: Model) -> str:
    """What the model makes of an input between two rows: "zero", "linear" or "cubic"."""
    match model:
        case Wrapper():
            return hold_of(model.inner)
        case Population():
            return hold_of(model.individual)
        case LinearModel():
            return model.form.hold
        case NonlinearModel():
            return model.functions.hold
        case ODEModel():
            return model.hold
    return "zero"


def records_drawn(records: list[Data]) -> int:
    return min(len(records), MOST_RECORDS, max(_MOST_PANELS // len(records[0].inputs), 1))


def inputs(fit: Fit, records: list[Data]) -> Figure:
    """A panel for each input of each of the first records. A held input is drawn as steps."""
    shown, nu = records_drawn(records), len(records[0].inputs)
    columns = 1 if shown == 1 else min(nu, 3) if nu > 1 else 2 + (shown > 4)
    figure, axes = panels(shown * nu, None, columns, height=1.4 if shown == 1 else 1.8)
    joins = "steps-post" if hold_of(fit.model) == "zero" else "default"
    for place, panel in enumerate(axes):
        index, channel = divmod(place, nu)
        record = records[index]
        t, u = time_axis(panel, record), np.asarray(record.u)[:, channel]
        rows = np.union1d(thinned(u), [0, len(u) - 1])
        panel.plot(t[rows], u[rows], color=GREEN, linewidth=1.1, drawstyle=joins)
        quantity = named(record, record.inputs[channel]).replace(" (", "\n(")
        label(panel, time_label(record), quantity, record_title(records, index))
    return figure
