"""The studies whose checkpoints of format 1 are in `stored/studies-1`. Never write them again.

Run as a script, it writes them into the folder that is named, with the jaxid that is imported.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from scipy.signal import lfilter

import jaxid as jid

U = np.sign(np.sin(np.arange(120) ** 2.0))
MODEL = jid.OE(1, 1, 1)
CLEAN = lfilter([0, 1], [1, -0.5], U)
NOISE = np.cos(np.arange(120) ** 3.0) / 3
# Records 1 and 3 are one group, and the far shorter 0 and 2 another.
RECORDS = [
    jid.Data((gain * CLEAN + NOISE)[:rows], U[:rows], outputs="level")
    for gain, rows in [(1, 24), (2, 120), (3, 20), (4, 110)]
]


def output_error(key, noise=0.3, gain=1.0, model=MODEL):
    return jid.fit(model, jid.Data(gain * CLEAN + noise * jax.random.normal(key, U.shape), U))


def mixed(key):
    fit = output_error(key)
    gain = fit.derived(lambda p: {"gain": p["b"][0] / (1 + p["f"][0])})
    return {"oe": fit, "static": gain, "pair": jax.random.normal(key, (2,))}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    studies = {
        "oe": jid.monte_carlo(output_error, 6, 1, 2, folder / "oe"),
        "mixed": jid.monte_carlo(mixed, 3, 1, 3, folder / "mixed"),
        "each": jid.fit_each(jid.ARX(1, 1, 1), RECORDS, chunk=2, checkpoint=folder / "each"),
    }
    for name, study in studies.items():
        study.to_frame().to_csv(folder / f"{name}.csv")
