import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import jaxid as jid
from experiments import epidemic, volatility

pytestmark = pytest.mark.slow


def exact_volatility_loglik(y, beta, phi, sigma):
    spread = sigma / np.sqrt(1 - phi**2)
    x = np.linspace(-7, 7, 500) * spread
    move = stats.norm.pdf(x[:, None], phi * x, sigma) * (x[1] - x[0])
    weights, total = stats.norm.pdf(x, 0, spread) * (x[1] - x[0]), 0
    for value in y:
        weights = weights * stats.norm.pdf(value, 0, beta * np.exp(x / 2))
        total, weights = total + np.log(weights.sum()), move @ weights / weights.sum()
    return total


@pytest.mark.long
def test_stochastic_volatility(reference):
    data, _ = jid.prepare(jid.read(reference / "gbp_usd.csv", "pdx"), remove="mean")
    fit = jid.fit(volatility.model, data, key=jax.random.key(0))
    exact = exact_volatility_loglik(np.asarray(data.y)[:, 0], *np.asarray(fit.estimates))
    print(fit, exact)
    assert fit.ok and abs(exact + 918.65) < 0.3
    assert abs(fit.loglik - exact) < 4 * fit.loglik_error
    np.testing.assert_allclose(fit.errors, [0.069, 0.0123, 0.037], rtol=0.3)


def epidemic_loglik(sick, contact, recovery, noise):
    """By importance sampling of whole paths, from a normal distribution about the likeliest."""

    def drift(x):
        susceptible, infected = np.exp(x) / 763
        return np.array([-contact * infected, contact * susceptible - recovery])

    def next_day(x):
        for _ in range(2):
            k1 = drift(x)
            k2 = drift(x + k1 / 4)
            k3 = drift(x + k2 / 4)
            x = x + (k1 + 2 * k2 + 2 * k3 + drift(x + k3 / 2)) / 12
        return x

    def residuals(paths):
        """Each row of `paths` has log S from the second day on, and then log I of every day."""
        x = np.insert(paths, 0, np.log(762), axis=1).reshape(len(paths), 2, -1).swapaxes(0, 1)
        shocks, rate = (x[..., 1:] - next_day(x[..., :-1])) / noise, np.exp(x[1])
        deviances = np.sign(rate - sick) * np.sqrt(2 * np.abs(special.kl_div(sick, rate)))
        return np.hstack([x[1, :, :1], *shocks, deviances])

    def jacobian(path):
        steps = 1e-5 * np.eye(len(path))
        return (residuals(path + steps) - residuals(path - steps)).T / 2e-5

    guess = np.r_[np.linspace(6.6, 3, len(sick) - 1), np.log(sick + 0.5)]
    mode = optimize.least_squares(lambda path: residuals(path[None])[0], guess, jacobian)
    root = np.linalg.cholesky(np.linalg.inv(mode.jac.T @ mode.jac))
    z = np.random.default_rng(0).normal(size=(2000, len(guess)))
    log_weights = (np.sum(z**2, 1) - np.sum(residuals(mode.x + z @ root.T) ** 2, 1)) / 2
    constant = np.log(np.diag(root)).sum() + stats.poisson.logpmf(sick, sick).sum()
    return (
        special.logsumexp(log_weights, b=1 / len(z)) + constant - (len(guess) - 1) * np.log(noise)
    )


def test_an_epidemic_from_a_config(reference, root, run, tmp_path):
    path, source = reference / "boarding_school_flu.csv", root / "experiments" / "epidemic.py"
    (tmp_path / "flu.toml").write_text(
        f"[data]\npath = '{path}'\noutputs = 'B'\ntime = 'day'\n[model]\n"
        f"source = '{source}:model'\nderived = '{source}:reproduction'\n[method]\nparticles = 2e2\n"
    )
    code, output, result = run(tmp_path / "flu.toml")
    assert code == 0, output
    params = {name: entry["value"] for name, entry in result["params"].items()}
    data = jid.read(path, "B", time="day")

    def loss(x):
        R0, recovery, noise = x
        return -epidemic_loglik(np.asarray(data.y)[:, 0], R0 * recovery, recovery, noise)

    best = optimize.minimize(loss, [2, 0.5, 0.3], method="Nelder-Mead", tol=1e-3)
    error = np.sqrt(np.linalg.inv(approx_hess(best.x, loss, 0.01 * best.x))[0, 0])
    R0 = result["derived"]["R0"]
    exact = -loss([R0["value"], params["recovery"], params["noise"]])
    print(f"R0 {R0}, loglik {exact}; without particles {best.x[0]} ± {error}, {-best.fun}")
    # The limits are those of the volatility: the maximum within 0.3, and the error within 30%.
    assert abs(exact + best.fun) < 0.3 and abs(R0["value"] - best.x[0]) < np.sqrt(2 * 0.3) * error
    assert R0["stderr"] == pytest.approx(error, rel=0.3)
    assert abs(result["loglik"] - exact) < 4 * result["loglik_error"] < 1.2
    predicted = epidemic.model.predict(params, data, key=jax.random.key(0))
    assert np.abs((data.y - predicted.mean) / np.sqrt(predicted.var)).max() < 3
