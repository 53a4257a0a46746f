import jax
import numpy as np
import pytest
from scipy import stats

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


def test_stochastic_volatility(reference):
    data, _ = jid.prepare(jid.read(reference / "gbp_usd.csv", "pdx"), remove="mean")
    fit = jid.fit(volatility.model, data, key=jax.random.key(0))
    exact = exact_volatility_loglik(np.asarray(data.y)[:, 0], *np.asarray(fit.estimates))
    print(fit, exact)
    assert fit.ok and abs(exact + 918.65) < 0.3
    assert abs(fit.loglik - exact) < 4 * fit.loglik_error
    np.testing.assert_allclose(fit.errors, [0.069, 0.0123, 0.037], rtol=0.3)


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

    assert result["derived"]["R0"]["value"] > 1 and 0 < result["loglik_error"] < 0.3
    predicted = epidemic.model.predict(params, data, key=jax.random.key(0))
    assert np.abs((data.y - predicted.mean) / np.sqrt(predicted.var)).max() < 3
