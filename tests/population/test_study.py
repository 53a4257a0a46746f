"""Simulated studies of 40 subjects. Each limit allows three Monte Carlo errors."""

import pytest

from experiments import mixed_effects

TRIALS = 400


@pytest.mark.slow
@pytest.mark.long
def test_typical_values_are_unbiased_and_their_intervals_cover():
    typical = [row for row in mixed_effects.study(TRIALS).rows if row[0].startswith("typical")]
    assert len(typical) == 3
    for _, bias, error, stderr, coverage in typical:
        assert abs(bias) < max(3 * error, 0.1 * stderr)
        assert coverage > 0.95 - 3 * (0.05 * 0.95 / TRIALS) ** 0.5
