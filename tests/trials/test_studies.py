"""Summaries, the bootstrap and separate fits, for a sample mean, whose distribution is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxid as jid

ROWS, TRUTH = 8, {"mean": 3.0, "variance": 4.0}


def constant(p):
    return jid.Matrices(D=p["mean"], R=p["variance"])


MODEL = jid.LinearModel(constant, {"mean": 0.0, "variance": jid.Param(1, lower=0)}, False)


def record(y):
    return jid.Data(y, np.ones(len(y)))


def trial(key):
    return jid.fit(MODEL, record(3 + 2 * jax.random.normal(key, (ROWS,))))


def agrees(summary, name, **expected):
    for statistic, value in expected.items():
        assert abs(summary.cell(name, statistic) - value) < 3.5 * summary.cell(
            name, f"{statistic} ±"
        )


def test_the_summary_matches_theory():
    n, summary = 4000, jid.monte_carlo(trial, 4000, truth=TRUTH).summary()
    coverage = 0.95  # Student's interval is exact
    agrees(summary, "mean", mean=3, bias=0, spread=0.5**0.5, rmse=0.5**0.5, coverage=coverage)
    agrees(summary, "variance", bias=-0.5, spread=3.5**0.5, rmse=3.75**0.5)
    errors = [summary.cell("mean", f"{s} ±") for s in ("mean", "spread", "rmse", "coverage")]
    variances = np.array([0.5, 0.25, 0.25, coverage * (1 - coverage)]) / n
    assert_allclose(errors, np.sqrt(variances), rtol=0.1)


@pytest.mark.slow
def test_one_trial_of_zeros_fails_alone_and_is_counted():
    series = np.random.default_rng(0).normal(3, 2, (100, ROWS))
    series[41] = 0
    study = jid.fit_each(MODEL, [record(y) for y in series])
    assert study.failures == {study.status[41]: 1}
    others = np.delete(series, 41, axis=0)
    frame = study.to_frame().drop(41)
    assert_allclose(frame[["mean", "variance"]].T, [others.mean(1), others.var(1)], rtol=1e-5)
    assert_allclose(frame["mean stderr"], others.std(1) / np.sqrt(ROWS), rtol=1e-5)
    summary = study.summary()
    assert (summary.cell("mean", "used"), len(study.to_frame())) == (99, 100)
    assert f"100 trials; failed: 1 {study.status[41]}." in summary


@pytest.mark.slow
def test_records_of_any_lengths_keep_their_order():
    series = [np.random.default_rng(n).normal(n, 1, n) for n in (5, 60, 8, 7)]
    fits = jid.fit_each(MODEL, [record(y) for y in series]).results
    assert fits.n_obs.tolist() == [5, 60, 8, 7]
    assert_allclose(fits.params["mean"], [y.mean() for y in series], rtol=1e-6)


@pytest.mark.slow
def test_a_bootstrap_keeps_the_gaps():
    y = np.array([1, 4, np.nan, 2, 7, np.nan, 3, 5])
    study = jid.bootstrap(jid.fit(MODEL, record(y)), record(y), 2000)
    error = np.nanstd(y) / np.sqrt(6)
    agrees(study.summary(), "mean", bias=0, spread=error)
    agrees(study.summary(), "variance", bias=-np.nanvar(y) / 6)
    quantile_error = error * np.sqrt(0.1 * 0.9 / 2000) / stats.norm.pdf(stats.norm.ppf(0.9))
    expected = stats.norm.interval(0.8, np.nanmean(y), error)
    assert_allclose(study.interval(0.8)["mean"], expected, atol=3.5 * quantile_error)


def test_names_and_failures_in_a_mixed_result():
    fits = jid.monte_carlo(trial, 6).results
    mixed = {
        "ml": fits,
        "sd": fits.derived(lambda p: jnp.sqrt(p["variance"])),
        "x": np.ones((6, 2)),
    }
    mixed["x"][2, 1] = np.nan
    study = jid.Study(mixed, {"mean": 3, "sd": 2, "x": [1, 0]})
    frame = study.summary().to_frame()
    assert frame.index.tolist() == ["ml.mean", "ml.variance", "sd", "x[0]", "x[1]"]
    assert_allclose(frame["truth"], [3, np.nan, 2, 1, 0])
    assert (frame["used"].tolist(), study.failures) == ([6, 6, 6, 6, 5], {"non_finite": 1})
    with pytest.raises(jid.InputError, match="no quantity 'mena'"):
        study.summary({"mena": 3})
