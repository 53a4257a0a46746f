"""Bias and coverage in SIMULATED studies of 40 subjects: python -m experiments.mixed_effects."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid


def concentration(p, x):
    """One compartment after an oral dose, in the logarithms of its rates and clearance."""
    ke, ka, clearance, t = jnp.exp(p["lKe"]), jnp.exp(p["lKa"]), jnp.exp(p["lCl"]), x["Time"]
    return x["Dose"] * ke * ka * (jnp.exp(-ke * t) - jnp.exp(-ka * t)) / (clearance * (ka - ke))


ORAL = jid.Regression(concentration, {"lKe": -2.0, "lKa": 0.0, "lCl": -3.0}, "gaussian")
MODEL = jid.Population(ORAL, {"lKa": 0.3, "lCl": 0.3})
# About theophylline's values and times.
TRUTH = {
    "typical": {"lKe": -2.46, "lKa": 0.48, "lCl": -3.23},
    "spread": {"lKa": 0.66, "lCl": 0.17},
    "sigma": 0.71,
}
TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


def design(subjects):
    """Each subject has six to ten of the times, and a dose of its own."""
    random, records = np.random.default_rng(0), []
    for i in range(subjects):
        t = np.sort(random.choice(TIMES, 6 + i % 5, replace=False))
        u = np.column_stack([t, np.full(len(t), random.uniform(3, 6))])
        records.append(jid.Data(0 * t, u, inputs=["Time", "Dose"]))
    return records


def study(trials):
    records = design(40)
    method = jid.Laplace(starts=1)
    fits = jid.monte_carlo(
        lambda key: jid.fit(MODEL, MODEL.sample(TRUTH, records, key), method), trials
    ).results
    space, ok = fits.model.space, np.asarray(fits.ok)
    truth, lower, upper = (np.array(jax.tree.leaves(p)) for p in (TRUTH, *fits.confint()))
    covered = (lower <= truth[:, None]) & (truth[:, None] <= upper) & ok
    estimates, errors = np.asarray(fits.estimates)[ok], np.asarray(fits.errors)[ok]
    columns = (
        estimates.mean(0) - truth,
        estimates.std(0) / ok.sum() ** 0.5,
        np.nanmean(errors, 0),
        covered.mean(1),
    )
    rows = [
        [name, *row] for name, row in zip(space.names, np.transpose(columns).tolist(), strict=True)
    ]
    header = ["parameter", "bias", "its error", "mean stderr", "coverage"]
    return jid.Table(
        header, rows, [f"{ok.sum()} of {trials} fits are ok. The others count as misses."]
    )


if __name__ == "__main__":
    print(study(2000))
