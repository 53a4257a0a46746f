"""Seeded plants in continuous time that are hard on purpose, with records SIMULATED by SciPy.

They run at an operating point, in any units, with noise of up to half the response.
"""

import numpy as np
from random_systems import KINDS, Case, log_uniform
from scipy import signal

import jaxid as jid

ROWS, EARLIER = 500, 500
PARTS = 7  # of a row, in the simulation, so that a dead time need not be whole rows


def switching(rng, seed, running):
    """A binary input: a few steps for every other seed, and otherwise many."""
    mean_hold = 100 if seed % 2 else log_uniform(rng, 3, 30)
    switches = rng.random(EARLIER + ROWS) < 1 / mean_hold
    switches[EARLIER + rng.integers([10, 200], [100, 300])] = True
    switches[: EARLIER + 1] &= running
    return np.cumsum(switches) % 2.0


def record(rng, u, numerator, denominator, delay, dt, integrator=False):
    """The data, the scale of the response in them, and the parameters of their level and noise."""
    fine = np.append(np.zeros(round(delay * PARTS)), np.repeat(u, PARTS))[: len(u) * PARTS]
    drift = -fine.mean() * integrator  # of the input, which keeps an integrator in balance
    system = numerator, np.append(denominator, [0] * integrator)
    y = signal.lsim(system, fine + drift, np.arange(len(fine)) / PARTS, interp=False)[1]
    y, u = y[EARLIER * PARTS :: PARTS], u[EARLIER:]
    size, level = log_uniform(rng, 1e-2, 1e2), rng.uniform(0, 20)
    scale, noise = size / y.std(), size * log_uniform(rng, 0.02, 0.5)
    gain = scale * numerator[-1] / denominator[-1]
    truth = {"offset": 10 * size - gain * level, "variance": noise**2}
    if integrator:
        truth |= {"offset": 10 * size + scale * y[0], "drift": gain * (drift - level) / dt}
    y = 10 * size + scale * y + noise * rng.normal(size=ROWS)
    return jid.Data(y, u + level, dt=dt), scale, truth


def judged(model, data, truth, numerator, denominator, speeds, dt):
    """The case, with its gain at three frequencies up to the fastest of these, in radians a row."""
    radians = np.geomspace(min(speeds) / 3, max(speeds), 3)
    gain = np.abs(signal.freqs(numerator, denominator, radians)[1])
    return Case(model, data, truth, radians / (2 * np.pi * dt), gain)


def process(seed, running):
    """In turn: two lags with a lead or an inverse response, a resonance, and an integrating lag."""
    rng, kind = np.random.default_rng(seed), seed % 3
    dt, delay = log_uniform(rng, 1e-2, 1e2), round(PARTS * log_uniform(rng, 1, 60)) / PARTS
    lag = log_uniform(rng, *((10, 100), (1, 20), (3, 30))[kind])
    numerator, denominator, speeds = np.ones(1), np.array([lag, 1]), [1 / lag]
    truth = {"time_constant": lag * dt, "dead_time": delay * dt}
    if kind == 0:
        second, lead = lag * rng.uniform(0.1, 0.5), lag * rng.choice([-1, 3]) * rng.uniform(0.5, 1)
        numerator, denominator = np.array([lead, 1]), np.polymul(denominator, [second, 1])
        model, speeds = jid.Process(2, zero=True), [1 / lag, 1 / second]
        truth |= {"time_constant_2": second * dt, "lead": lead * dt}
    elif kind == 1:
        model, damping = jid.Process(2, underdamped=True), log_uniform(rng, 0.05, 0.8)
        denominator = np.array([lag**2, 2 * damping * lag, 1])
        truth |= {"damping": damping}
    else:
        model = jid.Process(1, integrator=True)
    u, integrator = switching(rng, seed, running), model.integrator
    data, scale, rest = record(rng, u, numerator, denominator, delay, dt, integrator)
    truth |= rest | {"gain": scale / dt**integrator}
    denominator = np.append(denominator, [0] * integrator)
    return judged(model, data, truth, scale * numerator, denominator, speeds, dt)


def transfer_function(seed, running):
    """Of fourth order, or of second with a dead time. The zeros are in either half-plane."""
    rng, delayed = np.random.default_rng(seed), seed % 4 > 1
    (band, damping), modes = KINDS[seed % len(KINDS)], 1 if delayed else 2
    speeds, ratios = log_uniform(rng, *band, modes), rng.uniform(*damping, modes)
    poles = [np.roots([1, 2 * z * w, w**2]) for w, z in zip(speeds, ratios, strict=True)]
    zeros = log_uniform(rng, *band, 2 * modes - 1) * rng.choice([-1, 1], 2 * modes - 1)
    numerator, denominator = np.poly(zeros), np.poly(np.ravel(poles)).real
    dt, delay = (
        log_uniform(rng, 1e-2, 1e2),
        delayed * round(PARTS * log_uniform(rng, 1, 60)) / PARTS,
    )
    u = switching(rng, seed, running)
    data, scale, truth = record(rng, u, numerator, denominator, delay, dt)
    powers = dt ** -np.arange(2 * modes + 1.0)
    truth |= {"numerator": scale * numerator * powers[1:], "denominator": denominator * powers}
    truth |= {"dead_time": delay * dt} if delayed else {}
    model = jid.TransferFunction(2 * modes, delay=delayed)
    return judged(model, data, truth, scale * numerator, denominator, speeds, dt)
