import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxid as jid
from tests.nonlinear.systems import Disguised, disguised, linear, nonlinear, optimal, record

DATA, P, KEY = record(), linear.params, jax.random.key(0)


def repeated(function, count):
    found = jax.jit(lambda keys: jax.lax.map(function, keys))(jax.random.split(KEY, count))
    return jax.tree.map(np.asarray, found)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (nonlinear, {}),
        (nonlinear, {"resampling": "stratified", "threshold": 0.3}),
        (disguised, {"resampling": "multinomial"}),
        (nonlinear, {"proposal": lambda *given: Disguised(optimal(*given)), "threshold": 0.3}),
    ],
)
@pytest.mark.slow
def test_the_likelihood_is_unbiased_and_missing_rows_add_nothing(model, settings):
    found = repeated(lambda key: jid.particle_filter(model, P, DATA, key, 300, **settings), 200)
    ratio = np.exp(found.loglik - linear.loglik(P, DATA))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.3
    assert (found.row_loglik[:, [0, 1, 2, 15]] == 0).all()
    assert (found.ess[:, 15].min() < 299) == ("threshold" in settings)


@pytest.mark.parametrize("kind", ["filter", "mcmc", "exact"])
@pytest.mark.slow
def test_states_converge_to_kalmans_at_the_monte_carlo_rate(kind):
    exact = (linear.filter if kind == "filter" else linear.smooth)(P, DATA)

    def squared_errors(particles):
        def run(key):
            if kind == "filter":
                return jid.particle_filter(nonlinear, P, DATA, key, particles)
            return jid.particle_smoother(nonlinear, P, DATA, key, particles, kind)

        found = repeated(run, 30)
        return np.mean(
            (found.mean - exact.mean[None]) ** 2 + (found.var - exact.var[None]) ** 2, (1, 2)
        )

    few, many = squared_errors(100), squared_errors(400)
    error = np.hypot(stats.sem(few) / few.mean(), stats.sem(many) / many.mean())
    assert abs(np.log(few.mean() / many.mean() / 4)) < 4 * error < np.log(3)


def filtered_by(proposal):
    return jid.particle_filter(nonlinear, P, DATA, KEY, proposal=proposal)


def test_the_optimal_proposal_is_exact_when_states_forget_the_past():
    """Each weight is then p(y), whatever the particle. Inputs, times and sigma differ by row."""
    model = jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=1.0),
        lambda p, x, u, t, dt: jid.Normal(p * u, var=dt),
        lambda p, x, u, t: jid.Normal(2 * x - u + t, var=0.01),
        0.7,
    )

    def proposal(p, x, u, t, ahead):
        prior, noise = ahead.prior, 0.01 + ahead.variance
        var = 1 / (1 / prior.var + 4 / noise)
        reading = ahead.y + ahead.u - ahead.t
        return jid.Normal(var * (prior.mean / prior.var + 2 * reading / noise), var=var)

    rng, records, exact = np.random.default_rng(0), [], []
    for rows in (19, 20):
        y, u = rng.normal(size=(2, rows))
        t, sigma = np.cumsum(rng.uniform(0.1, 1, rows)), rng.uniform(0.1, 0.3, rows)
        y[[0, 6]] = np.nan
        records.append(jid.Data(y, u, t=t, sigma=sigma))
        spread = np.sqrt(4 * np.diff(t) + 0.01 + sigma[1:] ** 2)
        exact.append(stats.norm.logpdf(y[1:], 1.4 * u[:-1] - u[1:] + t[1:], spread))
    found = jid.particle_filter(model, 0.7, records, KEY, 5, proposal=proposal)
    for one, terms in zip(found, exact, strict=True):
        np.testing.assert_allclose(one.row_loglik[1:], np.nan_to_num(terms), rtol=1e-9)
        np.testing.assert_allclose(one.ess, 5)


def test_a_proposal_without_noise_is_not_taken_for_a_density():
    with pytest.warns(jid.FitWarning, match="explain row 3 .* noise wherever the transition"):
        found = filtered_by(lambda p, x, u, t, ahead: jid.Normal(x, var=np.array([1.0, 0])))
    assert found.loglik == -np.inf


@pytest.mark.slow
def test_the_smoother_with_a_proposal_is_kalmans():
    options = {"resampling": "multinomial", "proposal": optimal}
    found = repeated(lambda key: jid.particle_smoother(nonlinear, P, DATA, key, **options), 30)
    exact = linear.smooth(P, DATA)
    for draws, value in [(found.mean, exact.mean), (found.var, exact.var)]:
        assert (np.abs(draws.mean(0) - value) < stats.t(29).isf(1e-5) * stats.sem(draws)).all()


def walk(observation, var=1.0):
    return jid.NonlinearModel(
        lambda p: jid.Normal(jnp.zeros(np.size(var)), var=1.0),
        lambda p, x, u, t: jid.Normal(p * x, var=var),
        observation,
        0.5,
    )


def test_an_outlier_collapses_the_filter_and_an_impossible_reading_stops_it():
    y = np.zeros(30)
    y[20] = 1000
    sensor = walk(lambda p, x, u, t: jid.Normal(x, var=0.01))
    with pytest.warns(jid.FitWarning, match=r"collapsed to one particle at row 20"):
        found = jid.particle_filter(sensor, 0.5, jid.Data(y), key=KEY)
    assert np.isfinite(found.loglik) and found.collapse == 20

    y[20] = 1
    with pytest.warns(jid.FitWarning, match="explain row 20"):
        found = jid.particle_filter(
            walk(lambda p, x, u, t: jid.Poisson(jnp.exp(x) * (t != 20))), 0.5, jid.Data(y), KEY
        )
    assert found.loglik == -np.inf and found.collapse == 20 and np.isfinite(found.mean).all()


@pytest.mark.slow
def test_a_state_without_noise_can_be_filtered_but_not_smoothed():
    model = walk(lambda p, x, u, t: jid.Normal(x.sum(), var=1.0), var=np.array([1.0, 0]))
    data = jid.Data(np.sin(np.arange(10)))
    ratio = np.exp(repeated(lambda key: model.loglik(0.5, data, key), 30) - model.loglik(0.5, data))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio)
    with pytest.raises(jid.InputError, match="needs a transition density"):
        jid.particle_smoother(model, 0.5, data, KEY)


@pytest.mark.slow
def test_predictions_by_particles_and_by_the_extended_filter():
    records = [DATA, record(20, seed=1)]
    for horizon, exact in {
        3: linear.predict(P, records, 3),
        None: linear.simulate(P, records),
    }.items():
        found = nonlinear.predict(P, records, 3) if horizon else nonlinear.simulate(P, records)
        jax.tree.map(np.testing.assert_allclose, found, exact)

    exact = linear.forecast(P, DATA, 2, [1.0, -1])
    found = repeated(lambda key: nonlinear.forecast(P, DATA, 2, [1.0, -1], key=key), 30)
    for draws, value in [(found.mean, exact.mean), (found.var, exact.var)]:
        assert (np.abs(draws.mean(0) - value) < 4 * stats.sem(draws)).all()
    draws = repeated(lambda key: nonlinear.sample(P, DATA, key).y[9], 2000)
    exact = linear.simulate(P, DATA)
    assert (np.abs(draws.mean(0) - exact.mean[9]) < 4 * stats.sem(draws)).all()
    assert np.allclose(draws.var(0), exact.var[9], rtol=4 * (2 / 2000) ** 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jid.fit(nonlinear, DATA), "needs a key"),
        (lambda: disguised.loglik(P, DATA), "three Normal"),
        (lambda: disguised.simulate(P, DATA), "needs particles"),
        (lambda: nonlinear.loglik(P, jid.Data(np.zeros(5), np.zeros(5))), "the data have 1 output"),
        (lambda: walk(lambda p, x, u, t: x).loglik(0.5, DATA), "must return a distribution"),
        (lambda: walk(lambda p, x: x), r"function of \(p, x, u, t\)"),
        (lambda: jid.particle_filter(linear, P, DATA, KEY), "needs a jid.NonlinearModel"),
        (lambda: jid.particle_filter(nonlinear, P, DATA, KEY, 10**9), "limit is 100,000,000"),
        (lambda: jid.particle_smoother(nonlinear, P, DATA, KEY, 10**7, "exact"), "GB of memory"),
        (
            lambda: walk(lambda p, x, u, t: jid.Poisson(x)).loglik(0.5, jid.Data([1, 2.5]), KEY),
            "row 1",
        ),
        (lambda: jid.ParticleEM(resampling="multinominal"), "Did you mean 'multinomial'"),
        (lambda: jid.ParticleEM(tolerance=-1), "at least 0"),
        (lambda: jid.ParticleEM(proposal="optimal"), r"function of \(p, x, u, t, ahead\)"),
        (lambda: filtered_by(lambda p, x, u, t: x), r"function of \(p, x, u, t, ahead\)"),
        (lambda: filtered_by(lambda p, x, u, t, ahead: x), "proposal must return a distribution"),
        (lambda: filtered_by(lambda *_: jid.Normal(0.0, var=1.0)), "initial gives 2 states"),
        (lambda: jid.ParticleEM(particles=2.5), "whole number"),
        (lambda: jid.ParticleEM(smoother="exakt"), "Did you mean 'exact'"),
        (
            lambda: walk(lambda p, x, u, t: Disguised(jid.Normal(x, var=np.ones(2)))).loglik(
                0.5, DATA, KEY
            ),
            "miss only some outputs",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jid.InputError, match=message):
        call()


def test_the_exact_smoother_holds_the_pairs_of_one_row_only():
    def smooth(key):
        return jid.particle_smoother(nonlinear, P, DATA, key, 500, "exact").mean

    used = jax.jit(smooth).lower(KEY).compile().memory_analysis().temp_size_in_bytes
    assert 8 * 500**2 <= used < 8 * 500**2 * len(DATA) / 2


def test_predictions_leave_out_a_few_invalid_particles_but_not_most():
    model = jid.NonlinearModel(
        lambda p: jid.Normal(p, var=1.0),
        lambda p, x, u, t: jid.Normal(jnp.sqrt(x), var=0),
        lambda p, x, u, t: jid.Normal(x**2, var=1.0),
        1.0,
    )
    data, key, count = jid.Data(np.zeros(2)), jax.random.key(0), 20_000
    found, kept = model.simulate(1.0, data, key, count), stats.truncnorm(-1, np.inf, loc=1)
    assert abs(found.mean[1, 0] - kept.mean()) < 4 * kept.std() / np.sqrt(count * stats.norm.cdf(1))
    with pytest.warns(jid.FitWarning):
        assert np.isnan(model.simulate(-1.0, data, key, count).mean[1, 0])
