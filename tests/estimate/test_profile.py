"""Slices, profiles and comparisons, for the straight line, where all have closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxid as jid
from tests.estimate.test_fit import COV, DATA, PEER, ROWS, VARIANCE, X, Y, line_model


@pytest.fixture(scope="module")
def fit():
    return jid.fit(line_model(), DATA)


def test_slices(fit):
    values, rise = jid.loss_slices(fit, DATA)["b[1]"]
    assert_allclose(
        rise, (values - PEER.params[1]) ** 2 * np.sum(X[:, 1] ** 2) / (2 * VARIANCE), atol=1e-5
    )
    assert_allclose(rise[[0, -1]], 4.5, rtol=1e-5)


def test_profile_intervals(fit):
    found = jid.profile(fit, DATA, 0.9)
    level = ROWS * np.log1p(stats.f.ppf(0.9, 1, ROWS - 2) / (ROWS - 2))
    assert_allclose([found.lower["b"], found.upper["b"]], PEER.conf_int(0.1).T, rtol=1e-6)

    def excess(ratio):
        return ROWS * (np.log(ratio) + 1 / ratio - 1) - level

    ratios = optimize.brentq(excess, 0.1, 1), optimize.brentq(excess, 1, 10)
    assert_allclose(found.ends[2], VARIANCE * np.array(ratios), rtol=1e-6)
    with pytest.raises(jid.InputError, match="its own data"):
        jid.profile(fit, DATA.with_outputs(2 * Y))


@pytest.mark.slow
def test_a_profile_stops_at_a_bound():
    bound = PEER.params[1] + 0.5 * np.sqrt(COV[1, 1])
    fit = jid.fit(line_model(b=(0, -2), upper=[np.inf, bound]), DATA)
    assert jid.profile(fit, DATA).upper["b"][1] == bound


def test_comparison(fit):
    flat = jid.fit(line_model(fixed=[False, True]), DATA)
    table, ratio = jid.compare({"line": fit, "flat": flat}), ROWS * np.log(Y.var() / VARIANCE)
    assert [row[0] for row in table.rows] == ["flat", "line"]
    found = [table.cell("line", "LR"), table.cell("line", "p"), table.cell("flat", "ΔAIC")]
    assert_allclose(found, [ratio, stats.chi2.sf(ratio, 1), ratio - 2], rtol=1e-8)
    shorter = jid.fit(line_model(), DATA.with_outputs(np.append(np.nan, Y[1:])))
    with pytest.raises(jid.InputError, match="same data"):
        jid.compare([fit, shorter])
