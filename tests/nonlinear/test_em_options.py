"""Resampling, proposals and stopping in particle EM, against closed forms and exact EM."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxid as jid

KEY, ROWS, Q = jax.random.key(0), 60, 0.5


def autoregression(r):
    return jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=1.0),
        lambda p, x, u, t: jid.Normal(p["a"] * x, var=Q),
        lambda p, x, u, t: jid.Normal(x, var=r),
        {"a": 0.2},
    )


def simulated(r):
    """The first row, which no proposal reaches, and one other are missing."""
    y = np.array(autoregression(r).sample({"a": 0.9}, jid.Data(np.zeros(ROWS)), KEY).y[:, 0])
    y[[0, 20]] = np.nan
    return y


def exact_step(y, r, a):
    """Exact EM's next a, and the curvature of Q, from the dense posterior of all the states."""
    whiten = (np.eye(ROWS) - a * np.eye(ROWS, k=-1)) / np.sqrt(Q)
    whiten[0, 0] = 1
    cov = np.linalg.inv(whiten.T @ whiten + np.diag(~np.isnan(y) / r))
    mean = cov @ np.nan_to_num(y) / r
    moments = cov + np.outer(mean, mean)
    gamma, psi = np.trace(moments[:-1, :-1]), np.trace(moments, 1)
    return psi / gamma, gamma / Q


def histories(model, y, method, count):
    """Iterations and paths. Asking for no more spares compiling the end of a fit."""

    def course(key):
        history = jid.fit(model, jid.Data(y), method, key).history
        return history.iterations, history.path[:, 0]

    found = jax.jit(lambda keys: jax.lax.map(course, keys))(jax.random.split(KEY, count))
    return map(np.asarray, found)


@pytest.mark.slow
def test_em_ends_at_the_first_small_gain_in_q_and_then_averages():
    """Exact EM gains 0.99, 1.65, 2.25, 1.48, 0.28 and 0.02, so the fifth gain decides."""
    y, tolerance, averaging = simulated(2.0), 0.28, 2
    method = jid.ParticleEM(1000, 50, refine=False, tolerance=tolerance, averaging=averaging)
    iterations, paths = histories(autoregression(2.0), y, method, 12)
    assert set(iterations - averaging) == {5, 6}
    misses = []
    for last, path in zip(iterations - averaging, paths, strict=True):
        exact, curvatures = np.transpose([exact_step(y, 2.0, a) for a in path[:last]])
        gains = curvatures * np.diff(path[: last + 1]) ** 2 / 2
        # The curvature is the particles' in EM, and exact here.
        assert gains[:-1].min() > 0.8 * tolerance and gains[-1] < tolerance / 0.8
        misses.append(path[last] - exact[-1])
    assert abs(np.mean(misses)) < stats.t(11).isf(1e-4) * stats.sem(misses) < 0.02


@pytest.mark.slow
def test_multinomial_resampling_in_em_loses_the_share_of_particles_that_it_should():
    """With equal weights, M independent draws miss a particle with probability (1 − 1/M)^M."""
    model = jid.NonlinearModel(
        lambda p: jid.Normal(0.0, var=1.0),
        lambda p, x, u, t: jid.Normal(x, var=1e-20),
        lambda p, x, u, t: jid.Normal(p, var=1.0),
        0.5,
    )

    def share_of_parents(p, smoothed):
        return (1 + jnp.sum(jnp.diff(jnp.sort(smoothed.x[1, :, 0])) > 1e-8)) / 100

    method = jid.ParticleEM(
        100, 50, "exact", refine=False, m_step=share_of_parents, resampling="multinomial"
    )
    shares = list(histories(model, np.zeros(2), method, 1))[1][0, 1:]
    assert abs(shares.mean() - (1 - 0.99**100)) < 4 * stats.sem(shares) < 0.03


SHARP = 1e-6


def optimal(p, x, u, t, ahead):
    var = 1 / (1 / Q + 1 / SHARP)
    return jid.Normal(var * (ahead.prior.mean / Q + ahead.y / SHARP), var=var)


@pytest.mark.slow
def test_a_config_fits_by_a_proposal_where_the_bootstrap_filter_collapses(run, tmp_path):
    y = simulated(SHARP)
    with pytest.warns(jid.FitWarning, match="collapsed"):
        jid.particle_filter(autoregression(SHARP), {"a": 0.9}, jid.Data(y), KEY)

    np.savetxt(
        tmp_path / "sharp.csv", np.c_[np.arange(ROWS), y], delimiter=",", header="t,y", comments=""
    )
    (tmp_path / "sharp.py").write_text(
        f"from {__name__} import SHARP, autoregression, optimal\nmodel = autoregression(SHARP)\n"
    )
    (tmp_path / "sharp.toml").write_text(
        "[data]\npath = 'sharp.csv'\noutputs = 'y'\ntime = 't'\n"
        "[model]\nsource = 'sharp.py:model'\n"
        "[method]\nproposal = 'sharp.py:optimal'\nresampling = 'stratified'\ntolerance = 0.01\n"
        "refine = false\n"
    )
    code, output, _ = run(tmp_path / "sharp.toml")
    assert code == 0, output
    fit = jid.load(tmp_path / "out" / "result.jaxid")
    assert (fit.method.resampling, fit.method.tolerance) == ("stratified", 0.01)
    assert fit.ok and fit.history.iterations < 10

    linear = jid.LinearModel(
        lambda p: jid.Matrices(A=p["a"], C=1, Q=Q, R=SHARP, P0=1), {"a": 0.2}, continuous=False
    )
    assert abs(fit.loglik - linear.loglik(fit.params, jid.Data(y))) < 4 * fit.loglik_error < 0.2
    best = optimize.fixed_point(lambda a: exact_step(y, SHARP, a)[0], 0.2, method="iteration")
    assert abs(fit.estimates[0] - best) < fit.errors[0] / 5
