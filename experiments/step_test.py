"""Writes a SIMULATED step test: a valve moves about 50%, and a temperature follows."""

import numpy as np

import jaxid as jid

GAIN, TIME_CONSTANT, DEAD_TIME, NOISE = 2.0, 40.0, 12.5, 0.15
STEPS = {30: 5.0, 220: -10.0, 410: 5.0}  # of the valve, by time

if __name__ == "__main__":
    t = np.arange(600.0)
    valve = 50 + sum(size * (t >= at) for at, size in STEPS.items())
    since = {at: np.maximum(t - at - DEAD_TIME, 0) for at in STEPS}
    rise = sum(size * -np.expm1(-since[at] / TIME_CONSTANT) for at, size in STEPS.items())
    temperature = 120 + GAIN * rise + NOISE * np.random.default_rng(0).normal(size=len(t))
    header = (
        f"# SIMULATED with gain {GAIN:g}, time constant {TIME_CONSTANT:g} s and dead time "
        f"{DEAD_TIME:g} s.\ntime,valve,temperature"
    )
    rows = np.column_stack([t, valve, temperature])
    np.savetxt(jid.datasets.path("step_test"), rows, "%d,%d,%.2f", header=header, comments="")
