"""How often 95% intervals hold the true gain, on SIMULATED records from rest and from mid-run.

python experiments/benchmarks/mid_run.py [TRIALS]
"""

import sys
import warnings

import jax
import numpy as np
from scipy.signal import freqz, lfilter

import jaxid as jid

ROWS, EARLIER = 1000, 3000
SIGNAL_TO_NOISE = 10  # in standard deviations

# The poles, and the frequencies at which the gain is judged, in cycles a row.
SYSTEMS = {
    "lightly damped": (0.995 * np.exp([0.3j, -0.3j]), [0.002, 0.3 / (2 * np.pi), 0.06]),
    "slow": ([0.995, 0.7], [0.0002, 0.001, 0.01]),
}
# The model for a choice of `initial`, and the filter of the noise.
FAMILIES = {
    "OE": (lambda initial: jid.OE(2, 2, initial=initial), ([1], [1])),
    "BJ": (lambda initial: jid.BJ(2, 1, 1, 2, initial=initial), ([1, 0.4], [1, -0.6])),
    "StateSpace": (lambda initial: jid.StateSpace(2, initial=initial), ([1], [1])),
}
NUMERATOR = [0, 1, 0.5]


@jax.jit
def gain(fit, frequency):
    found = jid.frequency_response(fit, frequency).gain
    return found.value[:, 0, 0], found.stderr[:, 0, 0]


def study(family, system, running, trials, initial="auto", method=None):
    """For each trial: the share of its intervals that cover, and whether it has a state."""
    (model, colour), (poles, frequency) = FAMILIES[family], SYSTEMS[system]
    below, frequency = np.poly(poles).real, np.array(frequency)
    truth = np.abs(freqz(NUMERATOR, below, frequency, fs=1)[1])
    size = np.linalg.norm(lfilter(NUMERATOR, below, np.arange(EARLIER) == 0))
    covered, estimated = [], []
    for seed in range(trials):
        u, e = np.random.default_rng(seed).normal(size=(2, EARLIER + ROWS))
        u[:EARLIER] *= running
        e[:EARLIER] *= running
        y = lfilter(NUMERATOR, below, u) + lfilter(*colour, size / SIGNAL_TO_NOISE * e)
        with warnings.catch_warnings(action="ignore", category=jid.FitWarning):
            fit = jid.fit(model(initial), jid.Data(y[EARLIER:], u[EARLIER:]), method)
        value, error = gain(fit, frequency)
        covered.append(np.mean(bool(fit.ok) & (np.abs(value - truth) < 1.96 * error)))
        estimated.append(int(fit.dof) > len(fit.names) - fit.model.redundancy)
    return np.array(covered), np.array(estimated)


if __name__ == "__main__":
    trials, rows = int(sys.argv[1]) if sys.argv[1:] else 400, []
    alone = jid.MaximumLikelihood(starts=1)  # further starts take long for 400 black boxes
    for family in FAMILIES:
        for system in SYSTEMS:
            cells = []
            for running, initial in ((False, "auto"), (True, "auto"), (True, "zero")):
                covered, estimated = study(family, system, running, trials, initial, alone)
                error = covered.std(ddof=1) / np.sqrt(trials)
                cells.append(f"{covered.mean():.1%} ± {error:.1%} ({estimated.sum()})")
            rows.append([family, system, *cells])
    note = f"{trials} trials. In brackets: those that estimated the state."
    print(jid.Table(["model", "system", "from rest", "mid-run", 'with "zero"'], rows, [note]))
