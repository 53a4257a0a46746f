"""The start from which a fit is judged against data."""

from typing import NamedTuple

import numpy as np

from jaxid.base.errors import require_choice
from jaxid.data.measurements import Data
from jaxid.data.records import DataLike, as_list
from jaxid.estimate.result import Fit
from jaxid.model.state_estimate import with_estimated_state


class Judged(NamedTuple):
    """Records in the data's order of channels, from which the fit simulates or predicts."""

    records: list[Data]
    estimated: bool  # they carry an estimated first state


def judged(fit: Fit, data: DataLike, simulation: bool, initial: str = "auto") -> Judged:
    """ "auto" estimates the first state, but a grey box keeps its own on the fitted data."""
    require_choice("initial", initial, ("auto", "model", "estimate"))
    model, matching = fit.model, fit._matching(data)
    records = as_list(matching.data(data))
    if initial == "estimate":
        records = fit._started(records, initial, simulation)
    elif initial == "auto" and model.dynamic and not all(np.isnan(r.y).all() for r in records):
        stacked, count = model.records(records), None
        if model._has_own_start and fit.was_fitted_to(stacked):
            count = int(model._estimated_states(stacked, simulation))
        if count != 0:
            records = with_estimated_state(model, fit.params, records, simulation, count)
    return Judged(matching.inverse().data(records), records[0]._state is not None)
