import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.stats.stattools import durbin_watson
from statsmodels.tsa import stattools

import jaxid as jid

ROWS = 438


def simulated(seed):
    """The noise has a zero and the path a late echo, both of which ARX(1, 1, 1) lacks."""
    u, e = np.random.default_rng(seed).normal(size=(2, ROWS))
    y = signal.lfilter([0, 1, *[0] * 26, 0.6], 1, u) + signal.lfilter([1, 0.4], 1, e)
    return jid.Data(signal.lfilter([1], [1, -0.7], y), u)


def by_hand(fit, data):
    (a, b), y, u = np.asarray(fit.estimates[:2]), np.ravel(data.y), np.ravel(data.u)
    return y[1:] + a * y[:-1] - b * u[:-1]


def named(found):
    return {check.name: check for check in (*found.checks, *found.statistics)}


@pytest.fixture(scope="module")
def fit():
    return jid.fit(jid.ARX(1, 1, 1), simulated(0))


@pytest.fixture(scope="module")
def found(fit):
    return jid.validate(fit, simulated(1), initial="model")


def test_correlations_durbin_watson_and_q_are_those_of_statsmodels(fit, found):
    e, rows = by_hand(fit, simulated(1)), named(found)
    assert_allclose(found.acf["y"], stattools.acf(e, nlags=20), atol=1e-12)
    assert_allclose(found.pacf["y"], partial := stattools.pacf(e, 20, "ldb"), atol=1e-12)
    assert_allclose(found.durbin_watson["y"], durbin_watson(e - e.mean()))
    for lag, (statistic, p) in acorr_ljungbox(e, [10, 20, 35]).iterrows():
        own = rows[f"Q of y to lag {lag}"]
        assert_allclose([own.value, own.dof, own.p], [statistic, lag, p], rtol=1e-8)
    table = found.summary()
    assert table.cell("Durbin-Watson of y", "value") == found.durbin_watson["y"]
    assert_allclose(table.cell("partial autocorrelation of y", "value"), max(partial[1:], key=abs))


def test_s_at_each_lag_and_an_echo_that_only_the_longest_sees(fit, found):
    u, rows = np.ravel(simulated(1).u), named(found)
    phi = stattools.levinson_durbin(stattools.acf(u, nlags=17), 17, isacov=True)[1]
    white, e = signal.lfilter([1, *-phi], 1, u - u.mean())[17:], by_hand(fit, simulated(1))
    white, e = stats.zscore(white), stats.zscore(e)[16:]
    squares = [(white[: len(e) - k] @ e[k:]) ** 2 / (len(e) - k) for k in range(36)]
    # The first 16 residuals have no prewhitened input before them, so every lag pairs as above.
    for lag in (10, 20, 35):
        own = rows[f"S of y with u to lag {lag}"]
        assert_allclose([own.value, own.dof], [sum(squares[: lag + 1]), lag + 1], rtol=1e-8)
    assert rows["S of y with u to lag 35"].p < 1e-6 < rows["S of y with u to lag 20"].p
    assert all(check.passed is None for check in found.statistics)


def test_each_lag_loses_the_degrees_of_freedom_that_a_test_of_its_own_would(fit):
    rows = named(jid.validate(fit, simulated(0)))
    own = named(jid.validate(fit, simulated(0), lags=10))
    for short, test in (
        ("Q of y", "whiteness of y"),
        ("S of y with u", "independence of y from u"),
    ):
        assert rows[f"{short} to lag 10"].dof == own[test].dof
        assert rows[f"{short} to lag 20"].dof == rows[test].dof
    # The two parameters share two degrees of freedom between the tests.
    lost = 35 + 36 - rows["Q of y to lag 35"].dof - rows["S of y with u to lag 35"].dof
    assert lost == pytest.approx(2, abs=0.3)


def test_no_statistic_joins_two_records_and_short_ones_get_fewer_lags(fit):
    parts = [simulated(1)[:60], simulated(2)[:60]]
    found, errors = jid.validate(fit, parts, initial="model"), [by_hand(fit, x) for x in parts]
    steps = np.concatenate([np.diff(e) for e in errors])
    assert_allclose(found.durbin_watson["y"], np.mean(steps**2) / np.var(errors, ddof=1))
    assert [name for name in named(found) if name[0] == "Q"] == [
        "Q of y to lag 10",
        "Q of y to lag 20",
    ]


def test_the_plot_rings_the_partial_autocorrelations(found):
    whiteness, independence = jid.plot.validation(found).axes
    (rings,) = (line for line in whiteness.lines if line.get_marker() == "o")
    count = ROWS - 1
    errors = np.sqrt((count - np.arange(1, 21)) / (count * (count + 2)))
    assert_allclose(rings.get_ydata(), found.pacf["y"][1:] / errors)
    assert all(line.get_marker() != "o" for line in independence.lines)
    plt.close("all")


# The diagnostics of Fig. 5(d) in Werness & Anderson.
ACF = [-0.032, -0.0154, 0.0305, 0.021, -0.0701, -0.0245, 0.0319, -0.022, 0.0112, 0.0795]
PACF = [-0.032, -0.0165, 0.0295, 0.0228, -0.0679, -0.0294, 0.0271, -0.0172, 0.0152, 0.0751]


def test_residuals_with_the_autocorrelations_of_the_sample_run_give_its_other_figures(fit):
    """The posture data are not printed, so noise is filtered until it has those correlations."""
    noise, u = np.random.default_rng(3).normal(size=(2, ROWS + 1))

    def series(taps):
        return signal.lfilter([1, *taps], 1, noise)[1:]

    e = series(optimize.fsolve(lambda x: stattools.acf(series(x), nlags=10)[1:] - ACF, ACF))
    a, b = np.asarray(fit.estimates[:2])
    data = jid.Data(signal.lfilter([1], [1, a], np.append(0, b * u[:-1] + e)), u)
    found = jid.validate(fit, data, initial="model")
    assert_allclose(found.pacf["y"][1:11], PACF, atol=1.5e-4)  # both have four decimals
    # The first and last residual, which are not printed, take their squares from the statistic.
    ends = np.sum(stats.zscore(e)[[0, -1]] ** 2) / ROWS
    assert found.durbin_watson["y"] + ends == pytest.approx(2.0638, abs=1e-3)
    assert jid.signals.box_pierce(fit.residuals(data)[1:], 10).statistic == pytest.approx(
        7, abs=0.06
    )
    # Ljung and Box weigh lag k by (N + 2) / (N − k), which is at most 1.03 here.
    assert 6.95 < named(found)["Q of y to lag 10"].value < 1.03 * 7.05


@pytest.mark.slow
def test_the_degrees_of_freedom_of_the_sample_run():
    data = simulated(0)
    rows = named(jid.validate(jid.fit(jid.BJ(nb=1, nc=2, nd=1, nf=1, nk=1), data), data))
    assert [rows[f"Q of y to lag {lag}"].dof for lag in (10, 20, 35)] == [7, 17, 32]
    assert [rows[f"S of y with u to lag {lag}"].dof for lag in (10, 20, 35)] == [9, 19, 34]
