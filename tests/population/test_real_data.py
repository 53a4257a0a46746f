"""Published data, against values that were recomputed independently by quadrature."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxid as jid
from experiments import mixed_effects

pytestmark = pytest.mark.slow


def positive(**values):
    return {name: jid.Param(value, lower=0) for name, value in values.items()}


def test_theophylline(reference):
    records = jid.read(reference / "theoph.csv", "conc", ["Time", "Dose"], record="Subject")
    fit = jid.fit(mixed_effects.MODEL, records, jid.Laplace(nodes=9))
    assert fit.ok and float(fit.loglik) == pytest.approx(-177.740, abs=0.01)
    assert_allclose(fit.estimates, [0.7082, 0.1675, 0.6591, -3.2267, 0.4808, -2.4591], atol=2e-4)


@pytest.mark.long
def test_phenobarbital(reference):
    records = jid.read(reference / "phenobarbital.csv", layout="nonmem")
    infant = jid.LinearModel(
        lambda p: jid.Matrices(A=-p["CL"] / p["V"], C=1 / p["V"], R=p["sigma"] ** 2),
        positive(CL=0.02, V=0.7, sigma=6.0),
    )
    fit = jid.fit(jid.Population(infant, {"CL": 0.2, "V": 0.2}), records, jid.Laplace(nodes=9))
    assert fit.ok and float(fit.loglik) == pytest.approx(-504.157, abs=0.01)
    expected = [0.4658, 0.4473, np.exp(-5.1734), np.exp(0.3660), 2.7915]
    assert_allclose(fit.estimates, expected, rtol=2e-3)

    # That value has a quadrature's own error. Many nodes give the integral over a dense grid.
    (of_CL, of_V, CL, V, sigma), z, exact = np.asarray(fit.estimates), np.linspace(-7, 7, 281), 0
    volume = V * np.exp(of_V * z)[:, None]
    rate = CL * np.exp(of_CL * z) / volume
    for record in jax.device_get(records):
        density, given = np.outer(*2 * [stats.norm.pdf(z)]), record.doses
        for t, y in zip(record.t, record.y[:, 0], strict=True):
            left = np.exp(-rate[..., None] * (t - given.t[given.t < t])) @ given.amount[given.t < t]
            density *= stats.norm.pdf(y, left / volume, sigma)
        exact += np.log(density.sum() * (z[1] - z[0]) ** 2)
    finer = jid.extend.replaced(fit.model, _nodes=41)
    assert finer.loglik(fit.params, records) == pytest.approx(exact, abs=1e-3)


@pytest.mark.long
def test_warfarin_and_its_differential_equations(reference):
    records = jid.read(reference / "warfarin.csv", "cp", layout="nonmem")
    start, spread = (
        positive(ka=2.0, CL=0.3, V=5.0, sigma=2.0),
        dict.fromkeys(["ka", "CL", "V"], 0.3),
    )

    def rates(p):
        return [[-p["ka"], 0], [p["ka"], -p["CL"] / p["V"]]]

    exact = jid.LinearModel(
        lambda p: jid.Matrices(A=rates(p), C=[0, 1 / p["V"]], R=p["sigma"] ** 2), start
    )
    fit = jid.fit(jid.Population(exact, spread), records, jid.Laplace(starts=1))
    assert fit.ok and fit.loglik > -540.5166 + 50  # R's pooled fit
    assert abs(fit.history.sampled_loglik - fit.loglik) < 2

    solved = jid.ODEModel(
        lambda p, x, u, t: [row[0] * x[0] + row[1] * x[1] for row in rates(p)],
        lambda p, x, u, t: jid.Normal(x[1] / p["V"], var=p["sigma"] ** 2),
        start,
        [0, 0],
    )
    same = jid.Population(solved, spread).loglik(fit.params, records)
    assert same == pytest.approx(float(fit.loglik), abs=1e-4)
