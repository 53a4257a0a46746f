"""The oracle for linear models: all states and outputs of a record as one Gaussian, in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import jaxid as jid

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)


class Step(NamedTuple):
    """y = C x + d + e and x⁺ = A x + b + w, where W is the covariance of (e, w)."""

    A: np.ndarray
    b: np.ndarray
    C: np.ndarray
    d: np.ndarray
    W: np.ndarray


class Joint:
    """Each state and output is a constant plus a linear map of (x0, noise of every row)."""

    def __init__(self, steps, x0, P0):
        ny, n = steps[0].C.shape
        sources = linalg.block_diag(P0, *(step.W for step in steps))
        basis = np.eye(len(sources))
        x, load, states, outputs = x0, basis[:n], [], []
        for row, (A, b, C, d, _) in enumerate(steps):
            noise = basis[n + row * (n + ny) :][: n + ny]
            states.append((x, load))
            outputs.append((C @ x + d, C @ load + noise[:ny]))
            x, load = A @ x + b, A @ load + noise[ny:]
        self.mean, self.loads = map(np.concatenate, zip(*states, *outputs, strict=True))
        self.cov = self.loads @ sources @ self.loads.T
        self.x = np.arange(len(steps) * n).reshape(-1, n)
        self.y = self.x.size + np.arange(len(steps) * ny).reshape(-1, ny)

    def seen(self, y, rows=None):
        """The places and values of the measurements in the first `rows` rows."""
        y = np.asarray(y)[:rows]
        return self.y[:rows][~np.isnan(y)], y[~np.isnan(y)]

    def loglik(self, y):
        places, values = self.seen(y)
        if not len(places):
            return 0.0
        root = linalg.cholesky(self.cov[np.ix_(places, places)], lower=True)
        whitened = linalg.solve_triangular(root, values - self.mean[places], lower=True)
        return stats.norm.logpdf(whitened).sum() - np.log(np.diag(root)).sum()

    def given(self, wanted, y, rows=None):
        """The mean and covariance of the places `wanted`, given the first `rows` rows of y."""
        places, values = self.seen(y, rows)
        cross = self.cov[np.ix_(wanted, places)]
        gain = np.linalg.solve(self.cov[np.ix_(places, places)], cross.T).T
        mean = self.mean[wanted] + gain @ (values - self.mean[places])
        return mean, self.cov[np.ix_(wanted, wanted)] - gain @ cross.T


def quadrature(function, start, end):
    """Gauss-Legendre, which is exact to rounding for these exponentials over one interval."""
    half = (end - start) / 2
    nodes = start + half * (1 + NODES)
    return half * sum(w * function(s) for s, w in zip(nodes, WEIGHTS, strict=True))


def sampled(A, B, Q, h):
    """The definitions of the sampled matrices, by quadrature."""
    return (
        linalg.expm(A * h),
        quadrature(lambda s: linalg.expm(A * s) @ B, 0, h),
        quadrature(lambda s: linalg.expm(A * s) @ Q @ linalg.expm(A * s).T, 0, h),
    )


def intervals(data):
    gaps = np.diff(np.asarray(data.t))
    return np.append(gaps, gaps[-1])


def joint(p, data, continuous):
    """The joint Gaussian for a dict of constant matrices."""
    sigma = np.zeros(data.y.shape) if data.sigma is None else np.nan_to_num(data.sigma)
    S, steps = p.get("S", np.zeros(p["C"].T.shape)), []
    for u, h, deviation in zip(np.asarray(data.u), intervals(data), sigma, strict=True):
        A, B, Q = sampled(p["A"], p["B"], p["Q"], h) if continuous else (p["A"], p["B"], p["Q"])
        W = np.block([[p["R"] + np.diag(deviation**2), S.T], [S, Q]])
        steps.append(Step(A, B @ u, p["C"], p["D"] @ u, W))
    return Joint(steps, p["x0"], p["P0"])


def as_matrices(p):
    return jid.Matrices(**p)


def random_covariance(rng, size):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / size


def random_system(rng, continuous, n=3, ny=2, nu=2):
    """A dict of matrices with nothing symmetric, square or zero that need not be."""
    A, W = rng.normal(size=(n, n)), random_covariance(rng, n + ny)
    poles = np.linalg.eigvals(A)
    if continuous:
        A -= (poles.real.max() + rng.uniform(-0.05, 1)) * np.eye(n)
    else:
        A *= rng.uniform(0.3, 1.02) / np.abs(poles).max()
    shapes = {"B": (n, nu), "C": (ny, n), "D": (ny, nu), "x0": n}
    p = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    p |= {"A": A, "R": W[:ny, :ny], "Q": W[ny:, ny:], "P0": random_covariance(rng, n)}
    return p if continuous else p | {"S": W[ny:, :ny]}


def random_data(rng, rows=12, ny=2, nu=2, missing=0.3, irregular=False, sigma=False):
    y = np.where(rng.uniform(size=(rows, ny)) < missing, np.nan, 2 * rng.normal(size=(rows, ny)))
    times = {"t": np.cumsum(rng.uniform(0.05, 1.5, rows))} if irregular else {"dt": 0.7}
    known = rng.uniform(0.1, 1, (rows, ny)) if sigma else None
    return jid.Data(y, rng.normal(size=(rows, nu)), sigma=known, **times)


def finite_differences(function, x, step=1e-4):
    """The Jacobian by fourth-order central differences, with the variable as the last axis."""

    def slope(move):
        f = [np.asarray(function(x + k * move)) for k in (-2, -1, 1, 2)]
        return (f[0] - 8 * f[1] + 8 * f[2] - f[3]) / (12 * step)

    return np.stack([slope(move) for move in step * np.eye(len(x))], axis=-1)
