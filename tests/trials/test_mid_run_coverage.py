import numpy as np
import pytest

import jaxid as jid
from experiments.benchmarks.mid_run import FAMILIES, SYSTEMS, study


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
@pytest.mark.long
def test_intervals_cover_mid_run_as_they_do_from_rest(family, system):
    # The default search takes long for 400 black boxes.
    method = jid.MaximumLikelihood(starts=1) if family == "StateSpace" else None
    studies = (study(family, system, cut, 200, method=method) for cut in (False, True))
    (rest, moved), (running, _) = studies
    error = np.sqrt((rest.var(ddof=1) + running.var(ddof=1)) / 200)
    assert abs(running.mean() - rest.mean()) < 3 * error
    assert moved.sum() <= 2  # at a level of 0.1%, more happen once in a thousand studies
