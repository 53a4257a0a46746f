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


def test_table_1_by_the_papers_algorithm(root, run):
    """Of the starts, 1 in 625 has a, b, c and d within 10%. Of the paper's fits, 96 in 104 do."""
    settings = "study.trials=4", 'study.sweep={"study.arguments.paper" = [true]}'
    code, output, result = run(root / "configs" / "particle_em_table.toml", *settings)
    assert code == 0, output
    summary = result["points"][0]["summary"]
    used = summary["a"]["used"]
    assert used >= stats.binom.ppf(5e-3, 4, 96 / 104) > 1
    for name, spread in {"a": 0.0019, "b": 0.99, "c": 0.13, "d": 0.0026}.items():
        assert summary[name]["rmse"] < spread * np.sqrt(stats.chi2.isf(1e-4, used) / used)
    # From 1, EM crawls to the table's (7.8 ± 7.6) × 10⁻⁵. A refinement mostly takes q to 0.
    assert 1e-6 < summary["q"]["mean"] < 1e-3


@pytest.mark.long
def test_the_defaults_beat_half_the_papers_spread(root, run):
    settings = "study.trials=8", 'study.sweep={"study.arguments.paper" = [false]}'
    code, output, result = run(root / "configs" / "particle_em_table.toml", *settings)
    assert code == 0, output
    b = result["points"][0]["summary"]["b"]
    # Errors at the Cramér-Rao bound of 0.24 would pass in all but 1 run in 10,000.
    assert b["used"] >= 7 and b["rmse"] < 0.24 * np.sqrt(stats.chi2.isf(1e-4, 8) / 8) < 0.5


@pytest.mark.long
def test_the_defaults_do_not_depend_on_the_starting_noise(root, run):
    """From the q of Fig. 3, plain EM often ends in a local maximum."""
    settings = "study.trials=8", 'study.sweep={"study.arguments.q" = [0.001]}'
    code, output, result = run(root / "configs" / "particle_em_table.toml", *settings)
    assert code == 0, output
    assert result["points"][0]["summary"]["b"]["used"] >= stats.binom.ppf(1e-3, 8, 0.95)
