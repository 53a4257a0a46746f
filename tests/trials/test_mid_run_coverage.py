import numpy as np
import pytest

from experiments.benchmarks.mid_run import FAMILIES, SYSTEMS, study


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_intervals_cover_mid_run_as_they_do_from_rest(family, system):
    (rest, moved), (running, _) = (study(family, system, cut, 200) for cut in (False, True))
    error = np.sqrt((rest.var(ddof=1) + running.var(ddof=1)) / 200)
    assert abs(running.mean() - rest.mean()) < 3 * error
    assert moved.sum() <= 2  # at a level of 0.1%, more happen once in a thousand studies
