"""Mixed effects beside R's nlme, and by size: python -m experiments.benchmarks.populations.

It needs Rscript with nlme, which also supplies the theophylline data. The sizes are SIMULATED.
"""

import multiprocessing
import os
import resource
import subprocess
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxid as jid
from experiments.mixed_effects import MODEL, TRUTH, design
from jaxid.execution.program import LONG_LOOP

NLME = """
library(nlme)
run <- function() nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1,
                       random = pdDiag(lKa + lCl ~ 1), start = c(-2, 0, -3))
times <- replicate(21, system.time(run())[["elapsed"]])
write.csv(Theoph, commandArgs(TRUE)[1])
cat(times[1], median(times[-1]), logLik(run()))
"""


def timed(model, records):
    start = time.perf_counter()
    fit = jax.block_until_ready(jid.fit(model, records))
    assert fit.ok
    return time.perf_counter() - start, float(fit.loglik)


def theophylline():
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "theoph.csv"), Path(folder, "peer.R")
        script.write_text(NLME)

        def peer():
            return list(map(float, subprocess.check_output(["Rscript", script, path]).split()))

        theirs = [peer()]
        records = jid.read(path, "conc", ["Time", "Dose"], record="Subject")
        times, logliks = zip(*(timed(MODEL, records) for _ in range(LONG_LOOP + 21)), strict=True)
        theirs.append(peer())
    first, warm, loglik = np.mean(theirs, axis=0).tolist()
    early, late = (1e3 * float(np.median(x)) for x in (times[1:10], times[-20:]))
    rows = [
        ["jaxid", times[0], early, late, logliks[-1]],
        ["nlme", first, *2 * [1e3 * warm], loglik],
    ]
    return jid.Table(["theophylline", "first, s", "next, ms", "long loop, ms", "loglik"], rows)


def at_size(subjects):
    records = MODEL.sample(TRUTH, design(subjects), jax.random.key(0))
    first, second = (timed(MODEL, records)[0] for _ in range(2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return [str(subjects), first, second, 1e3 * second / subjects, round(peak)]


if __name__ == "__main__":
    os.environ["JAXID_CACHE"] = "off"
    fresh = {"mp_context": multiprocessing.get_context("spawn"), "max_tasks_per_child": 1}
    with ProcessPoolExecutor(1, **fresh) as pool:
        print(pool.submit(theophylline).result(), flush=True)
        rows = list(pool.map(at_size, [100, 1000, 10_000]))
    print(jid.Table(["subjects", "first, s", "second, s", "ms a subject", "peak MB"], rows))
