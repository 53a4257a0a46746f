"""The simulated data of each benchmark job. Every library gets the same, from NumPy alone."""

import numpy as np

ROWS = 1000


def _recursion(b, a, x):
    """B(q) / A(q) x along the last axis."""
    y = np.zeros_like(x)
    for t in range(x.shape[-1]):
        y[..., t] = sum(c * x[..., t - i] for i, c in enumerate(b[: t + 1]))
        y[..., t] -= sum(c * y[..., t - i] for i, c in enumerate(a[1 : t + 1], 1))
    return y


def _outputs(rng, A, C, Q, R):
    x, y = rng.normal(size=len(A)), []
    for _ in range(ROWS):
        y.append(C @ x + np.sqrt(np.diag(R)) * rng.normal(size=len(C)))
        x = A @ x + np.sqrt(np.diag(Q)) * rng.normal(size=len(A))
    return np.array(y)


def state_space(n, ny, varying=False, irregular=False):
    """With `varying`, each measurement has a variance of its own, so the filter never settles."""
    rng = np.random.default_rng(n)
    A, C = rng.normal(size=(n, n)), rng.normal(size=(ny, n))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    p = {"A": A, "C": C, "Q": np.eye(n) / 4, "R": np.eye(ny)}
    found = {"y": _outputs(rng, **p), "p": p | {"x0": np.zeros(n), "P0": np.eye(n)}}
    if irregular:  # then A and Q are in continuous time
        found["p"]["A"], found["t"] = A - np.eye(n), np.cumsum(rng.uniform(0.2, 1.8, ROWS))
    return found | ({"sigma": rng.uniform(0.1, 1, (ROWS, ny))} if varying else {})


def grey_box_matrices(p, xp):
    """Two damped oscillators, of which the first drives the second. p holds deviations."""
    A = xp.array([[p[0], p[1], 0, 0], [1, 0, 0, 0], [p[4], 0, p[2], p[3]], [0, 0, 1, 0]])
    Q = xp.diag(xp.array([p[5] ** 2, 0, p[6] ** 2, 0]))
    return {"A": A, "C": np.eye(4)[::2], "Q": Q, "R": p[7] ** 2 * np.eye(2)}


def grey_box():
    truth = np.array([1.2, -0.5, 0.6, -0.7, 0.4, 0.6, 0.8, 0.5])
    y = _outputs(np.random.default_rng(0), **grey_box_matrices(truth, np))
    return {"y": y, "start": np.array([1.0, -0.3, 0.3, -0.4, 0.1, 1, 1, 1])}


def polynomial(kind):
    u, e = np.random.default_rng(0).normal(size=(2, ROWS))
    A, B, C, D = [1, -1.5, 0.7], [0, 1, 0.5], [1, -0.5, 0.2], [1, -1.2, 0.5]
    signal = 5 if kind == "ARMA" else _recursion(B, A, u)
    noise = e if kind == "OE" else _recursion(C, D if kind == "BJ" else A, e)
    return {"y": signal + noise, "u": u, "kind": kind}


def selection(sets):
    first, second, e = np.random.default_rng(0).normal(size=(3, sets, ROWS))
    drive = _recursion([0, 0, 0, -1], [1], first) + _recursion([0, 1, 0, 0, -1.3], [1], second)
    return {"y": _recursion([1], [1, -1.2, 0.35], drive + e), "u": np.stack([first, second], -1)}


def nonlinear(particles):
    """The benchmark of Schön, Wills & Ninness (2011), with q = 1."""
    rng, y = np.random.default_rng(0), []
    x = 2**0.5 * rng.normal()
    for t in range(1, 101):
        y.append(0.05 * x**2 + 0.1**0.5 * rng.normal())
        x = 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t) + rng.normal()
    return {"y": np.array(y), "particles": particles}


FILTER_RUNS = 4  # whose mean is compared, since one log-likelihood scatters by about 0.4


def nonlinear_fit():
    start = {"a": 0.4, "b": 20.0, "c": 6.4, "d": 0.06, "q": 4.0, "r": 0.3}
    return nonlinear(100) | {"iterations": 40, "start": start}


def over_the_truth(p):
    return [p["a"] / 0.5, p["b"] / 25, p["c"] / 8, p["d"] / 0.05]


def counts(fits):
    """A log-linear model in the design of Frome's Table 4.5."""
    replicates = [6, 7, 4, 9, 11, 15, 4]
    dose = np.repeat([0, 0.96, 1.92, 2.88, 4.32, 5.76, 6.72], replicates)
    exposure = np.repeat([1.25, 1.75, 3, 7.2, 24, 75, 120], replicates)
    y = np.random.default_rng(0).poisson(8 * exposure * np.exp(-0.5 * dose - 0.05 * dose**2))
    return {"y": y, "dose": dose, "exposure": exposure, "fits": fits}


def spectra():
    return dict(zip("xy", np.random.default_rng(0).normal(size=(2, 1000, 4096)), strict=True))


def lotka_volterra(p, x):
    return [x[0] * (p[0] - p[1] * x[1]), x[1] * (p[3] * x[0] - p[2])]


def predator_prey(starts):
    """41 rows of both species. The last two parameters are the first state; `starts` is jaxid's."""
    truth, rows = np.array([0.55, 0.028, 0.8, 0.024, 33, 6]), []
    x, h = truth[4:], 0.005
    for _ in range(4001):
        rows.append(x)
        x = x + h * np.array(lotka_volterra(truth, x + h / 2 * np.array(lotka_volterra(truth, x))))
    y = np.array(rows[::100]) + 3 * np.random.default_rng(0).normal(size=(41, 2))
    start = np.array([0.5, 0.03, 0.9, 0.03, 30, 5])
    return {"y": y, "t": np.arange(41) / 2, "start": start, "starts": starts}
