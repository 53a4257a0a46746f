"""Seeded random VARX and FIR problems, SIMULATED and solved by NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from random_systems import EARLIER, drives, log_uniform
from scipy import linalg, optimize, signal

import jaxid as jid

ROWS, LAGS = 200, 50
FREQUENCY = np.array([0.005, 0.02, 0.08])  # in cycles a row


class Solved(NamedTuple):
    model: jid.Model
    data: jid.Data
    maximum: float  # of the log-likelihood, or for FIR of the log marginal likelihood
    gain: np.ndarray  # from the first input to the first output
    frequency: np.ndarray = FREQUENCY


def as_measured(rng, x):
    """In odd units, at an operating point. Also each channel's unit and level."""
    unit = log_uniform(rng, 1e-3, 1e3, x.shape[1])
    level = unit * rng.uniform(-100, 100, x.shape[1])
    return (x * unit + level)[EARLIER : EARLIER + ROWS], unit, level


def varx(seed, running):
    """Three outputs with correlated noise, two inputs, and two lags of each."""
    rng = np.random.default_rng(seed)
    ar, b, mixing = rng.normal(size=(3, 6)), rng.normal(size=(2, 3, 2)), rng.normal(size=(3, 3))
    radius = np.abs(np.linalg.eigvals(np.vstack([ar, np.eye(3, 6)]))).max()
    ar *= np.repeat((rng.uniform(0.7, 0.99) / radius) ** np.arange(1, 3), 3)
    u, e = drives(rng, seed, 3, running)
    u, e, y = u[:, :2], log_uniform(rng, 0.1, 1) * e @ mixing, np.zeros_like(e)
    for t in range(2, EARLIER + ROWS):
        y[t] = ar @ np.append(y[t - 1], y[t - 2]) + b[0] @ u[t - 1] + b[1] @ u[t - 2] + e[t]
    (y, y_unit, _), (u, u_unit, _) = as_measured(rng, y), as_measured(rng, u)
    paths = [
        np.linalg.solve(np.eye(3) - q * ar[:, :3] - q**2 * ar[:, 3:], q * b[0] + q**2 * b[1])
        for q in np.exp(-2j * np.pi * FREQUENCY)
    ]
    gain = np.abs(paths)[:, 0, 0] * y_unit[0] / u_unit[0]

    X = np.hstack([y[1:-1], y[:-2], u[1:-1], u[:-2]])
    X, Y = (X - X.mean(axis=0)) / X.std(axis=0), y[2:] - y[2:].mean(axis=0)
    left = Y - X @ np.linalg.lstsq(X, Y)[0]
    maximum = -len(Y) / 2 * (np.linalg.slogdet(2 * np.pi * left.T @ left / len(Y))[1] + 3)
    return Solved(jid.VARX(2, 2, offset=True), jid.Data(y, u), maximum, gain)


def fir(seed, running):
    """Paths of fourth order with up to five rows of delay. The seeds alternate between one input
    and two, and between the kernels. A record from rest comes with its earlier input.
    """
    rng, nu, kernel = np.random.default_rng(seed), 1 + seed // 2 % 2, ("tc", "ss")[seed // 4 % 2]
    u, e = drives(rng, seed, nu, running)
    y, gains = np.zeros(len(u)), []
    for x in u.T:
        poles = rng.uniform(0.5, 0.9, 2) * np.exp(1j * log_uniform(rng, 0.05, 1, 2))
        f = np.poly([*poles, *poles.conj()]).real
        b = np.append(np.zeros(rng.integers(6)), np.poly(rng.uniform(-0.5, 1.1, 3)))
        b /= signal.lfilter(b, f, x)[EARLIER:].std()
        y += signal.lfilter(b, f, x)
        gains.append(np.abs(signal.freqz(b, f, FREQUENCY, fs=1)[1]))
    y += log_uniform(rng, 0.1, 1) * e[:, 0]
    (y, y_unit, _), (u, u_unit, level) = as_measured(rng, y[:, None]), as_measured(rng, u)

    known = u if running else np.vstack([np.tile(level, (LAGS - 1, 1)), u])
    lagged = [linalg.toeplitz(x[LAGS - 1 :], x[LAGS - 1 :: -1]) for x in known.T]
    maximum = best_evidence(rng, lagged, y[-len(lagged[0]) :, 0], kernel)
    data = jid.Data(y, u, input_before=None if running else level)
    return Solved(jid.FIR(LAGS, kernel=kernel), data, maximum, gains[0] * y_unit[0] / u_unit[0])


def best_evidence(rng, lagged, y, kernel):
    """The dense Gaussian density of y's contrasts, by a scan and simplex searches from its best."""
    contrasts = linalg.null_space(np.ones((1, len(y)))).T
    y, lagged = contrasts @ y, [contrasts @ X / X.std() for X in lagged]
    i, j = np.indices((LAGS, LAGS))
    later = np.maximum(i, j)

    def loss(x):
        S = np.eye(len(y))
        for X, (size, rate) in zip(lagged, np.exp(np.clip(x, -25, 20)).reshape(-1, 2), strict=True):
            K = np.exp(-rate * later)
            if kernel == "ss":
                K = K * np.exp(-rate * (i + j)) / 2 - K**3 / 6
            S += size * X @ K @ X.T
        L = np.linalg.cholesky(S)
        variance = np.mean(linalg.solve_triangular(L, y, lower=True) ** 2)
        return len(y) / 2 * (np.log(2 * np.pi * variance) + 1) + np.sum(np.log(np.diag(L)))

    scan = rng.uniform([-10, -7], [10, 1], (300 * len(lagged), len(lagged), 2))
    best = sorted(scan.reshape(len(scan), -1), key=loss)[:4]
    close = {"xatol": 0.02, "fatol": 0.002}
    return -min(optimize.minimize(loss, x, method="Nelder-Mead", options=close).fun for x in best)
