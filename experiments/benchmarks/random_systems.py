"""Seeded random systems that are hard on purpose, with records SIMULATED by NumPy and SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import jaxid as jid

ROWS, EARLIER, ORDER = 1000, 2000, 4

# Natural frequencies in radians a row, and damping ratios. A ratio over 1 gives two real poles.
KINDS = ((0.15, 1.5), (0.2, 1.4)), ((0.1, 2.0), (0.01, 0.06)), ((0.02, 0.15), (0.2, 1.4))


class Case(NamedTuple):
    model: jid.Model
    data: jid.Data
    truth: dict
    frequency: np.ndarray | None = None  # where a black box's gain is judged, in cycles a row
    gain: np.ndarray | None = None  # from the first input to the first output


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def modes(rng, seed):
    """Each mode's two poles, and three frequencies in their band."""
    band, damping = KINDS[seed % len(KINDS)]
    speeds, ratios = log_uniform(rng, *band, ORDER // 2), rng.uniform(*damping, ORDER // 2)
    pairs = [np.exp(np.roots([1, 2 * z * w, w**2])) for w, z in zip(speeds, ratios, strict=True)]
    return pairs, np.geomspace(speeds.min() / 3, speeds.max(), 3) / (2 * np.pi)


def drives(rng, seed, channels, running):
    """A binary input, low-pass filtered for every other seed, and white noise."""
    u = np.sign(rng.normal(size=(EARLIER + ROWS, channels)))
    if seed % 2:
        u = signal.lfilter(*signal.butter(2, rng.uniform(0.05, 0.3)), u, axis=0)
    begun = running | (np.arange(len(u)) >= EARLIER)[:, None]
    return begun * u, begun * rng.normal(size=u.shape)


def polynomial(family, seed, running):
    rng = np.random.default_rng(seed)
    pairs, frequency = modes(rng, seed)
    f, zeros = np.poly(np.ravel(pairs)).real, rng.uniform(-0.5, 1.1, ORDER - 1)
    u, e = (x[:, 0] for x in drives(rng, seed, 1, running))
    b = np.poly(zeros) / signal.lfilter([0, *np.poly(zeros)], f, u)[EARLIER:].std()
    c, d = [1, rng.uniform(-0.3, 0.8)], [1, -rng.uniform(0.5, 0.95)]
    model, colour, truth = {
        "OE": (jid.OE(ORDER, ORDER), ([1], [1]), {"f": f[1:]}),
        "BJ": (jid.BJ(ORDER, 1, 1, ORDER), (c, d), {"f": f[1:], "c": c[1:], "d": d[1:]}),
        "ARMAX": (jid.ARMAX(ORDER, ORDER, 1), (c, f), {"a": f[1:], "c": c[1:]}),
    }[family]
    noise = signal.lfilter(*colour, e)
    size = log_uniform(rng, 0.1, 1) / noise[EARLIER:].std()
    y = signal.lfilter([0, *b], f, u) + size * noise
    gain = np.abs(signal.freqz([0, *b], f, frequency, fs=1)[1])
    truth = {name: np.array(x) for name, x in (truth | {"b": b, "variance": size**2}).items()}
    return Case(model, jid.Data(y[EARLIER:], u[EARLIER:]), truth, frequency, gain)


def state_space(seed, running):
    """Two inputs and two outputs, with process noise."""
    rng = np.random.default_rng(seed)
    pairs, frequency = modes(rng, seed)
    blocks = [[[a.real, a.imag], [b.imag, b.real]] for a, b in pairs]
    A, (B, G, C) = linalg.block_diag(*blocks), rng.normal(size=(3, ORDER, 2))
    (u, e), C, variance = drives(rng, seed, 2, running), C.T, log_uniform(rng, 0.01, 1)

    def response(B, u):
        return signal.dlsim((A, B, C, np.zeros((2, 2)), 1), u)[1]

    B /= response(B, u)[EARLIER:].std()
    Q = G @ G.T * variance / np.trace(C @ linalg.solve_discrete_lyapunov(A, G @ G.T) @ C.T)
    P = linalg.solve_discrete_are(A.T, C.T, Q, variance / 2 * np.eye(2))
    R = C @ P @ C.T + variance / 2 * np.eye(2)
    K, L = A @ P @ C.T @ np.linalg.inv(R), np.linalg.cholesky(R)
    y = response(B, u) + response(K, e @ L.T) + e @ L.T
    shifts = np.exp(2j * np.pi * frequency)
    gain = np.abs([C[0] @ np.linalg.solve(z * np.eye(ORDER) - A, B[:, 0]) for z in shifts])
    y, u = y[EARLIER:], u[EARLIER:]
    truth = {"A": A, "B": B, "C": C, "K": K, "L": L, "input_rms": np.sqrt(np.mean(u**2, axis=0))}
    return Case(jid.StateSpace(ORDER), jid.Data(y, u), truth, frequency, gain)


def continuous_state_space(seed, running):
    """The same systems at a spacing of 0.01, around an operating point."""
    _, data, truth, frequency, gain = state_space(seed, running)
    u, y, dt, (A, B, C) = np.asarray(data.u), np.asarray(data.y), 0.01, map(truth.get, "ABC")
    rates = linalg.logm(np.block([[A, B], [np.zeros((2, ORDER)), np.eye(2)]])).real / dt
    A, B = np.split(rates[:ORDER], [ORDER], axis=1)
    shifts = 2j * np.pi * frequency / dt
    gain = np.abs([C[0] @ np.linalg.solve(s * np.eye(ORDER) - A, B[:, 0]) for s in shifts])
    level = np.array([300.0, -20])
    data = jid.Data(y + level, u + 5, dt=dt)
    # A fit holds `input_mean` at the record's. Another value would give another likelihood.
    mean = u.mean(axis=0)
    offset = level - C @ np.linalg.solve(A, B @ mean)
    truth |= {"offset": offset, "input_mean": 5 + mean, "input_rms": u.std(axis=0)}
    truth |= {"A": A, "B": B, "interval": dt}
    return Case(jid.StateSpace(ORDER, continuous=True), data, truth, frequency / dt, gain)


def arma(seed, running):
    """ARMA(2, 2) on 200 rows, with random partial autocorrelations."""
    rng = np.random.default_rng(seed)
    a, c = (np.array([1, k * (1 + last), last]) for k, last in rng.uniform(-0.95, 0.95, (2, 2)))
    y = 10 + signal.lfilter(c, a, drives(rng, seed, 1, running)[1][:, 0])[EARLIER:][:200]
    truth = {"ar": -a[1:], "ma": c[1:], "mean": 10.0, "variance": 1.0}
    return Case(jid.ARIMA(2, 0, 2), jid.Data(y), truth)


def _around(rng, typical):
    """True values near the typical ones, and a start with each 100 times too large or small."""
    truth = {name: value * log_uniform(rng, 0.5, 2) for name, value in typical.items()}
    start = {name: value * 100.0 ** rng.choice([-1, 1]) for name, value in truth.items()}
    return truth, {name: jid.Param(value, lower=0) for name, value in start.items()}


def compartments(p):
    A = [[-p["k10"] - p["k12"], p["k21"]], [p["k12"], -p["k21"]]]
    return jid.Matrices(A, B=[1, 0], C=[1 / p["volume"], 0], R=p["variance"])


def grey_box(seed, running):
    """Two compartments under an infusion that switches, with 80 samples."""
    rng = np.random.default_rng(seed)
    typical = {"k10": 0.3, "k12": 0.6, "k21": 0.25, "volume": 10.0, "variance": 1e-5}
    truth, start = _around(rng, typical)
    m, u = compartments(truth), np.repeat(rng.permutation(np.arange(20) % 2), 8).astype(float)
    u[:80] *= running
    system = np.array(m.A), np.array([m.B]).T, np.array([m.C]), 0
    y = signal.lsim(system, u, np.arange(160) / 2, interp=False)[1]
    y += truth["variance"] ** 0.5 * rng.normal(size=160)
    model = jid.LinearModel(compartments, start, initial="estimate" if running else "given")
    return Case(model, jid.Data(y[80:], u[80:], dt=0.5), truth)


def saturating(p, x):
    return p["top"] * x["dose"] / (p["half"] + x["dose"]) + p["slope"] * x["dose"]


def regression(seed, running):
    """Saturating and linear uptake, at 12 doses. It has no initial state."""
    rng, dose = np.random.default_rng(seed), np.geomspace(0.1, 50, 12)
    truth, start = _around(rng, {"top": 10.0, "half": 2.0, "slope": 0.1})
    y = saturating(truth, {"dose": dose}) + 0.2 * rng.normal(size=12)
    model = jid.Regression(saturating, start, "gaussian")
    return Case(model, jid.Data(y, dose, inputs="dose"), truth)
