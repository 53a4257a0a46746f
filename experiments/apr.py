"""The simulations of Perrott & Cohen (1996): Table I and Fig. 5, for their system (20).

Running this file tries the second run of their section III.F on it.
"""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid

SYSTEM = jid.ARX(2, [1, 4], [3, 1])
TRUTH = {"a": [-1.2, 0.35], "b": [[-1.0], [1.0, 0, 0, -1.3]], "variance": 1.0}
LAGS, STEPS = ([3], [1, 4]), 30


def draw(key, snr, rows=1000):
    """Inputs of equal energy, and noise scaled to the S/N ratio (21)."""
    input_key, noise_key = jax.random.split(key)
    u = jax.random.normal(input_key, (rows, 2))
    blank = jid.Data(np.zeros(rows), u / jnp.sqrt(jnp.mean(u**2, axis=0, keepdims=True)))
    signal = SYSTEM.simulate(TRUTH, blank).mean
    noise = SYSTEM.sample(TRUTH, blank, noise_key).y - signal
    return blank.with_outputs(
        signal + noise * jnp.linalg.norm(signal) / jnp.linalg.norm(noise) / snr
    )


def true_impulse():
    pulses = [jid.Data(np.zeros(STEPS), np.outer(np.arange(STEPS) == 0, row)) for row in np.eye(2)]
    return jnp.hstack([found.mean for found in SYSTEM.simulate(TRUTH, pulses)])


def trial(key, snr, maximal):
    """`maximal` is the largest AR order and the last lag of both inputs."""
    return _trial(key, np.array([snr], float), *maximal)  # as an array, S/N is not compiled in


@partial(jax.jit, static_argnums=(2, 3))
def _trial(key, snr, na, last):
    data = draw(key, snr[0])
    found = {c: jid.select_arx(data, na, (0, last), c) for c in ("mdl", "strict")}

    def right(selection):
        lags = [
            jnp.all(mask == np.isin(range(last + 1), true))
            for mask, true in zip(selection.masks, LAGS, strict=True)
        ]
        return (selection.na == 2) & lags[0] & lags[1]

    def error(fit):
        return jnp.linalg.norm(
            jid.impulse_response(fit, STEPS).value[:, 0] - true_impulse(), axis=0
        )

    fits = {"minimal": found["mdl"].fit, "maximal": jid.fit(jid.ARX(na, last + 1, 0), data)}
    errors = {name: error(fit) for name, fit in fits.items()}
    return {"right": {c: right(selection) for c, selection in found.items()}, "error": errors}


def second_runs(snr, narrow, trials=100):
    """The shares of exactly right first and second runs, and of warnings of too few lags."""
    rows = []
    for key in jax.random.split(jax.random.key(1), trials):
        with warnings.catch_warnings(action="ignore", category=jid.FitWarning):
            second = jid.select_arx(draw(key, snr), 10, (0, 30), narrow=narrow)
        right = [(run.na, *run.lags) == (2, *LAGS) for run in (second.first_run, second)]
        rows.append([*right, "too few" in second.message])
    return np.mean(rows, axis=0).tolist()


if __name__ == "__main__":
    cases = [(snr, narrow) for snr in (0.5, 2.0) for narrow in (True, (0, 3))]
    rows = [[str(narrow), snr, *second_runs(snr, narrow)] for snr, narrow in cases]
    print(jid.Table(["narrow", "S/N", "first right", "second right", "warned"], rows))
