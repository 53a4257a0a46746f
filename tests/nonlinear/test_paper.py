"""Section 10 of Schön, Wills & Ninness (2011), with fewer trials."""

import numpy as np
import pytest
from scipy import stats

pytestmark = pytest.mark.slow


def test_more_particles_lose_less_likelihood_to_exact_em(root, run, tmp_path):
    settings = "study.trials=10", "study.arguments.particles=[10, 200]"
    code, output, result = run(root / "configs" / "particle_em_linear.toml", *settings)
    assert code == 0, output
    few, many = (result["points"][0]["summary"][f"loss with {count}"] for count in (10, 200))
    assert 0 <= many["mean"] < min(0.05, few["mean"])
    assert "Fig. 1" in (tmp_path / "out" / "report.html").read_text()


def test_the_defaults_beat_half_the_papers_spread(root, run):
    settings = "study.trials=8", 'study.sweep={"study.arguments.paper" = [false]}'
    code, output, result = run(root / "configs" / "particle_em_table.toml", *settings)
    assert code == 0, output
    b = result["points"][0]["summary"]["b"]
    # Errors at the Cramér-Rao bound of 0.24 would pass in all but 1 run in 10,000.
    assert b["used"] >= 7 and b["rmse"] < 0.24 * np.sqrt(stats.chi2.isf(1e-4, 8) / 8) < 0.5


def test_the_defaults_do_not_depend_on_the_starting_noise(root, run):
    """From the q of Fig. 3, plain EM succeeds in a third of the trials."""
    settings = "study.trials=8", 'study.sweep={"study.arguments.q" = [0.001]}'
    code, output, result = run(root / "configs" / "particle_em_table.toml", *settings)
    assert code == 0, output
    assert result["points"][0]["summary"]["b"]["used"] >= stats.binom.ppf(1e-3, 8, 0.95)
