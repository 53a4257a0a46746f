"""Choosing differences and seasonal orders. All series but the airline's are simulated."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa import stattools

import jaxid as jid
from jaxid.polynomial.differencing import kpss, needed_differences
from jaxid.polynomial.stepwise import walk
from tests.polynomial.airline import PASSENGERS


def test_kpss_agrees_with_statsmodels():
    with warnings.catch_warnings(action="ignore"):  # its table of p-values is short
        expected = stattools.kpss(PASSENGERS, nlags=2)[0]
    assert kpss(PASSENGERS) == pytest.approx(expected)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("d", "D"), [(0, 0), (1, 0), (0, 1)])
def test_the_differences_of_simulated_series_are_found(d, D, gaps):
    """KPSS errs 5% of the time on white noise. Over 15% of 100 is 4.6 standard errors more."""
    rng, right = np.random.default_rng(0), 0
    for _ in range(100):
        y = rng.normal(size=144)
        y = np.cumsum(y) if d else y
        y = (np.cumsum(y.reshape(-1, 12), axis=0) + 5 * rng.normal(size=12)).ravel() if D else y
        y[rng.choice(144, 10 * gaps)] = np.nan
        right += needed_differences([jid.Data(1e-6 * y + 1)], 2, 1, 12)[:2] == (d, D)
    assert right >= 85


def test_what_an_input_explains_or_a_line_leaves_is_not_differenced():
    rng, rows = np.random.default_rng(0), np.arange(96.0)
    u = np.column_stack([rows, np.sin(2 * np.pi * rows / 12)])
    y = u @ [0.5, 10] + np.diff(rng.normal(size=97))
    assert needed_differences([jid.Data(y)], 2, 1, 12).D == 1
    assert needed_differences([jid.Data(y, u)], 2, 1, 12)[:2] == (0, 0)
    assert needed_differences([jid.Data(0.1 * rows)], 2, 1, 12)[:2] == (1, 0)


def test_a_walk_descends_to_the_best_and_avoids_a_failed_fit():
    grid = itertools.product(range(6), range(6), range(3), (0, 2))
    candidates, seen = [dict(zip("pqPQ", orders, strict=True)) for orders in grid], []

    def score(place):
        seen.append(tuple(candidates[place].values()))
        if seen[-1] == (0, 0, 0, 0):
            return True, -100.0
        return False, float(np.sum(np.subtract(seen[-1], (4, 1, 0, 2)) ** 2))

    walk(candidates, score)
    assert (4, 1, 0, 2) in seen and len(set(seen)) == len(seen) < len(candidates) / 4


@pytest.mark.slow
def test_a_config_finds_the_airline_model(run, tmp_path):
    months = pd.date_range("1949-01-01", periods=144, freq="MS")
    pd.DataFrame({"month": months, "y": np.log(PASSENGERS)}).to_csv(tmp_path / "g.csv", index=False)
    (tmp_path / "g.toml").write_text(
        "task = 'select'\ndata = {path = 'g.csv', outputs = 'y', time = 'month'}\n"
        "model = {kind = 'arima', p = 1, d = 2, q = 1, seasonal = [1, 1, 1, 12]}\n"
        "select = {differences = 'test'}"
    )
    code, output, result = run(tmp_path / "g.toml")
    assert result["selection"]["best"] == {"d": 1, "D": 1, "p": 0, "q": 1, "P": 0, "Q": 1}
    assert (code, round(result["loglik"], 2)) == (0, 244.70) and "KPSS" in output
    search = jid.load(tmp_path / "out" / "result.jaxid")
    assert search.fit.model.seasonal == (0, 1, 1, 12) and "seasonal strength" in search.summary()
    # A candidate is scored as it is in its own shapes.
    assert search.bic[search.index] == pytest.approx(float(search.fit.bic), abs=1e-4)


@pytest.mark.slow
def test_a_drift_is_among_the_choices():
    steps = 0.5 + np.random.default_rng(0).normal(size=100)
    found = jid.select_order(jid.ARIMA(0, 2, 0), jid.Data(np.cumsum(steps)), differences="test")
    assert found.best == {"d": 1, "p": 0, "q": 0, "drift": 1} and found.fit.model.drift
    variances = np.array([np.mean(steps[1:] ** 2), np.var(steps[1:])])
    np.testing.assert_allclose(found.loglik, -99 / 2 * (np.log(2 * np.pi * variances) + 1))


def test_searches_that_cannot_be_made_are_refused():
    model, y = jid.ARIMA(1, 1, 1, (0, 1, 0, 12)), np.log(PASSENGERS)
    with pytest.raises(jid.InputError, match="stepwise=False"):
        jax.jit(lambda y: jid.select_order(model, jid.Data(y)))(y)
    with pytest.raises(jid.InputError, match="too few seasons"):
        jid.select_order(model, jid.Data(y[:26]), differences="test")
    with pytest.raises(jid.InputError, match="only to an ARIMA"):
        jid.select_order(jid.ARX(1, 1), jid.Data(y, y[::-1]), differences="test")
