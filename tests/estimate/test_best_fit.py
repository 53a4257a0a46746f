"""The default search finds the highest maximum, on simulated data unless stated."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats

import jaxid as jid
from jaxid.polynomial.filters import is_stable
from jaxid.polynomial.stability import from_reflections, reflected

sys.path.append(str(Path(__file__).parents[2] / "experiments" / "benchmarks"))
import random_systems

pytestmark = pytest.mark.filterwarnings("ignore::jaxid.FitWarning")
ALONE = jid.MaximumLikelihood(starts=1)

# The last 100 of Box and Jenkins's monthly totals of airline passengers, in thousands.
PASSENGERS = np.fromstring(
    "209 191 172 194 196 196 236 235 229 243 264 272 237 211 180 201 204 188 235 227 234 264 302 "
    "293 259 229 203 229 242 233 267 269 270 315 364 347 312 274 237 278 284 277 317 313 318 374 "
    "413 405 355 306 271 306 315 301 356 348 355 422 465 467 404 347 305 336 340 318 362 348 363 "
    "435 491 505 404 359 310 337 360 342 406 396 420 472 548 559 463 407 362 405 417 391 419 461 "
    "472 535 622 606 508 461 390 432",
    sep=" ",
)


def assert_few_misses(cases):
    """At most as many as a rate of 5% gives in 999 runs of 1,000."""
    misses = 0
    for case in cases:
        fit = jid.fit(case.model, case.data)
        best = jid.fit(case.model.starting_at(case.truth), case.data, ALONE)
        misses += bool(fit.loglik < best.loglik - 0.5)
        if fit.ok:
            assert fit.model.loglik(fit.params, case.data) == pytest.approx(float(fit.loglik))
    assert misses <= stats.binom.isf(1e-3, len(cases), 0.05)


@pytest.mark.slow
@pytest.mark.long
def test_output_error_reaches_the_maximum_that_the_truth_leads_to():
    assert_few_misses([random_systems.polynomial("OE", seed, seed > 23) for seed in range(48)])


@pytest.mark.slow
@pytest.mark.long
def test_state_space_reaches_it_with_slow_poles():
    assert_few_misses([random_systems.state_space(seed, False) for seed in range(2, 26, 3)])


@pytest.mark.slow
@pytest.mark.long
def test_a_grey_box_reaches_it_from_100_times_off():
    assert_few_misses([random_systems.grey_box(seed, False) for seed in range(40)])


def test_a_regression_reaches_it_from_100_times_off():
    for case in (random_systems.regression(seed, False) for seed in range(20)):
        dose, y = np.ravel(case.data.u), np.ravel(case.data.y)
        expected = optimize.least_squares(
            lambda x, dose=dose, y=y: x[2] * dose / (x[0] + dose) + x[1] * dose - y,
            [case.truth[name] for name in ("half", "slope", "top")],
            bounds=(0, np.inf),
        ).x
        np.testing.assert_allclose(jid.fit(case.model, case.data).estimates, expected, 1e-3)


@pytest.mark.slow
def test_the_airline_passengers_have_their_maximum_on_the_unit_circle():
    """Real data. R and statsmodels stop at −501.56."""
    fit = jid.fit(jid.ARIMA(1, 1, 1), jid.Data(PASSENGERS))
    assert fit.ok and float(fit.loglik) == pytest.approx(-494.34, abs=0.005)
    assert np.isfinite(fit.errors).all() and np.abs(fit.params["ma"][0]) <= 1.0001
    assert f"{fit.starts.reached} of {fit.starts.tried} starts" in str(fit)


@pytest.mark.slow
def test_differenced_noise_is_ok_at_its_unit_root():
    on_circle = 0
    for seed in range(20):
        y = signal.lfilter([1], [1, -0.5], np.random.default_rng(seed).normal(size=100))
        fit = jid.fit(jid.ARIMA(1, 1, 1), jid.Data(y))
        assert fit.ok and np.isfinite(fit.errors).all()
        on_circle += bool(np.abs(fit.params["ma"][0] + 1) < 1e-3)
    assert on_circle >= 6  # the estimates of a unit root pile up there


def absorption(p, x):
    ka, ke, t = p["ka"], p["ke"], x["t"]
    return ka / (ka - ke) / p["volume"] * (jnp.exp(-ke * t) - jnp.exp(-ka * t))


@pytest.mark.parametrize("rates", [(2.0, 0.3), (0.3, 2.0)])
@pytest.mark.slow
def test_of_equal_maxima_ones_own_wins_and_the_other_is_named(rates):
    """Absorption and elimination can swap their rates, if the volume changes by their ratio."""
    t = np.geomspace(0.1, 20, 14)
    y = absorption({"ka": 1.5, "ke": 0.2, "volume": 2.0}, {"t": t})
    data = jid.Data(y + 0.005 * np.random.default_rng(0).normal(size=14), t, inputs="t")
    start = dict(zip(("ka", "ke", "volume"), (*rates, 1.0), strict=True))
    model = jid.Regression(absorption, {k: jid.Param(x, 0) for k, x in start.items()}, "gaussian")
    fit = jax.jit(lambda model: jid.fit(model, data, jid.Scoring(starts=12)))(model)
    ka, ke, volume = fit.estimates
    assert fit.ok and (ka > ke) == (rates[0] > rates[1])
    np.testing.assert_allclose(fit.starts.rival, [ke, ka, volume * ke / ka], 1e-4)
    assert fit.starts.tried == 12 > fit.starts.reached and abs(fit.starts.rival_gap) < 1e-6
    assert "Another maximum is as high, at ka = " in fit.message


def test_an_easy_fit_stops_once_two_starts_agree():
    u, e = np.random.default_rng(0).normal(size=(2, 1000))
    y = signal.lfilter([0, 1, -0.5, 0.3, 0.6], [1, 0.1, 0.4, -0.2, 0.3], u) + 0.1 * e
    fit = jid.fit(jid.OE(4, 4), jid.Data(y, u))
    assert (fit.starts.tried, fit.starts.reached, fit.message) == (2, 2, "")


@pytest.mark.slow
def test_reflection_keeps_the_spectrum_and_draws_are_stable():
    roots = np.array([1.6, 0.5 + 1.1j, 0.5 - 1.1j, -0.4, 0.99])
    inside = np.where(np.abs(roots) > 1, 1 / roots, roots)
    np.testing.assert_allclose(reflected(jnp.array(np.poly(roots).real[1:])), np.poly(inside)[1:])
    draws = jax.vmap(from_reflections)(np.random.default_rng(0).uniform(-1, 1, (50, 5)))
    assert all(np.abs(np.roots([1, *p])).max() < 1 for p in draws)
    assert jax.vmap(is_stable)(draws).all()


@pytest.mark.slow
def test_a_pole_and_a_zero_that_nearly_cancel_are_found():
    """A swing from row to row that dies away slowly, in much noise."""
    for seed in range(10):
        e = np.random.default_rng(seed).normal(size=600)
        data = jid.Data(np.cumsum(signal.lfilter([1, 0.9], [1, 0.99], e)[500:]))
        fit, truth = jid.fit(jid.ARIMA(1, 1, 1), data), {"ar": [-0.99], "ma": [0.9], "variance": 1}
        best = jid.fit(fit.model.starting_at(truth), data, ALONE)
        assert fit.loglik > best.loglik - 0.01 or not best.ok
