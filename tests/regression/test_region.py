"""The joint confidence region of a simulated line, where (3.1.9) of Frome (1972) is exact."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxid as jid

X = np.array([1.0, 2, 2.5, 4, 7, 7.5, 9, 14])
Y = 3 - 0.5 * X + 0.1 * X**2 + np.random.default_rng(0).normal(size=8)
DESIGN = np.vander(X, 3, increasing=True)


@pytest.fixture(scope="module")
def fit():
    return jid.fit(jid.Curve("polynomial", family="gaussian"), jid.Data(Y, X, inputs="dose"))


def test_the_statistic_is_the_ratio_of_the_sums_of_squares(fit):
    region, peer = jid.confidence_region(fit, level=0.9), sm.OLS(Y, DESIGN).fit()
    assert region.limit == pytest.approx(3 * stats.f.ppf(0.9, 3, 5))
    inside = []
    for point in [3, -0.5, 0.1], [3, -0.5, 0.2]:
        ratio = np.sum((Y - DESIGN @ point) ** 2) / peer.ssr - 1
        named = dict(zip(fit.names, point, strict=True))
        assert region.statistic(named) == pytest.approx(5 * ratio)
        inside.append(region.contains(named))
    assert inside == [True, False]
    correlation = peer.cov_params()[0, 2] / peer.bse[0] / peer.bse[2]
    assert jid.covariance_table(fit, True).cell("c0", "c2") == pytest.approx(correlation)


def test_a_region_of_some_parameters_ends_where_their_f_test_rejects(fit):
    region, peer = jid.confidence_region(fit, ["c2", "c0"]), sm.OLS(Y, DESIGN).fit()
    for point in region.boundary("c0", "c2")[::40]:
        assert peer.f_test((np.eye(3)[[0, 2]], point)).pvalue == pytest.approx(0.05)
    alone = jid.confidence_region(fit, "c1").summary().rows[0][2:]
    np.testing.assert_allclose(alone, peer.conf_int()[1], rtol=1e-7)


def test_bad_input(fit):
    with pytest.raises(jid.InputError, match="'c3' is not among the free parameters"):
        jid.confidence_region(fit, ["c0", "c3"])
    with pytest.raises(jid.InputError, match="parameters that differ"):
        jid.confidence_region(fit, ["c0", "c0"])
    with pytest.raises(jid.InputError, match="lacks c2"):
        jid.confidence_region(fit).contains({"c0": 1.0, "c1": 2.0})
    with pytest.raises(jid.InputError, match="2 to 6 parameters"):
        jid.plot.region(jid.confidence_region(fit, "c0"))
