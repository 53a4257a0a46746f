"""Curves that level off, against R's nls and SciPy."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxid as jid

HILL = jid.Curve("hill", "conc")
E0_ED50_EINF_SLOPE = np.array([7.7929623, 3.0579552, 0.4814099, 2.9822287])


@pytest.fixture(scope="module")
def ryegrass(reference):
    return jid.read(reference / "ryegrass.csv", "rootl", "conc")


@pytest.mark.slow
def test_ryegrass(ryegrass):
    fit = jid.fit(HILL, ryegrass)
    assert fit.ok and not fit.message and jid.validate(fit, ryegrass).ok
    assert_allclose(fit.estimates, E0_ED50_EINF_SLOPE, 1e-6)
    assert_allclose(fit.errors, [0.1897333, 0.1858289, 0.209506, 0.4584288], 1e-5)
    assert fit.loglik == pytest.approx(-16.1551432)
    top, middle, bottom, slope = E0_ED50_EINF_SLOPE
    length = bottom + (top - bottom) / (1 + (HILL.derived(fit.params)["ED90"] / middle) ** slope)
    assert length == pytest.approx(top - 0.9 * (top - bottom), rel=1e-6)

    figure = jid.plot.curve(fit, ryegrass)
    (panel,) = figure.axes
    places = panel.transData.transform([(dose, 1) for dose in (0, 1, 3, 9)])[:, 0]
    assert places[2] - places[1] == pytest.approx(places[3] - places[2])
    assert panel.bbox.x0 < places[0] < places[1]
    plt.close(figure)


@pytest.mark.parametrize(("dose", "response"), [(1e-9, 1e6), (1e9, -1e-9)])
def test_the_start_suits_any_units_and_either_direction(ryegrass, dose, response):
    fit = jid.fit(HILL, jid.Data(response * ryegrass.y, dose * ryegrass.u, inputs="conc"))
    assert_allclose(fit.estimates, E0_ED50_EINF_SLOPE * [response, dose, response, 1], 1e-6)


def test_an_ed50_beyond_its_own_groups_doses_fails_its_check():
    dose, drug = np.array([0, 1, 3, 10, 30, 100, 300, 0, 1, 3, 10.0]), ["a"] * 7 + ["b"] * 4
    y = 50 * dose / (40 + dose) + 0.1 * np.random.default_rng(0).normal(size=11)
    data = jid.Data(y, dose, inputs="dose", groups={"drug": drug})
    fit = jid.fit(jid.Curve("michaelis_menten", separate={"Km": "drug"}), data)
    within, beyond = jid.validate(fit, data).checks[-2:]
    assert (within.name, within.passed, beyond.name, beyond.passed) == ("Km.a", True, "Km.b", False)
    assert "beyond the doses from 1 to 10" in beyond.verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "curve", "truth"),
    [
        ("emax", lambda D, E0, ED50, Emax: E0 + Emax * D / (ED50 + D), [120, 0.03, -45]),
        ("michaelis_menten", lambda D, Km, Vmax: Vmax * D / (Km + D), [0.06, 210]),
    ],
)
def test_simulated_curves_are_scipys(kind, curve, truth):
    dose = np.repeat([0, 0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    y = curve(dose, *truth) + 3 * np.random.default_rng(0).normal(size=14)
    fit = jid.fit(jid.Curve(kind), jid.Data(y, dose, inputs="dose"))
    estimates, covariance = optimize.curve_fit(curve, dose, y, truth, xtol=1e-14, ftol=1e-14)
    assert_allclose([fit.estimates, fit.errors], [estimates, np.diag(covariance) ** 0.5], 1e-5)
    assert fit.model.derived(fit.params)["ED90"] == pytest.approx(9 * estimates[-2], rel=1e-5)


def test_bad_input():
    with pytest.raises(jid.InputError, match="not their logarithms"):
        jid.fit(HILL, jid.Data(np.arange(6.0), np.arange(-9.0, -3), inputs="conc"))
    with pytest.raises(jid.InputError, match="Did you mean 'ED50'"):
        jid.Curve("hill", fixed={"EC50": 1})
    with pytest.raises(jid.InputError, match="between 0 and 1, not 90"):
        HILL.effective_dose(HILL.params, 90)
