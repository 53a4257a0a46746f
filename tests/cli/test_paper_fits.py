"""The posture and monetary configs, against estimates and errors that NumPy and SciPy find."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

from experiments.monetary import TABLE_II


def table(root, name):
    return np.loadtxt(root / "experiments" / f"{name}.csv", delimiter=",", skiprows=2)


def reported(result, names):
    found = [result["params"][name] for name in names]
    return (np.hstack([entry[part] for entry in found]) for part in ("value", "stderr"))


POSTURE = [-0.91393, 0.1393, -1.46128, 0.57693, -0.95571]  # a, b, c1, c2 and d of the sample run


def posture_by_least_squares(y, u, weights):
    """The minimum of the weighted squares of (23), and its sandwich errors."""

    def errors(theta):
        a, b, c1, c2, d = theta
        disturbance = y[4:] + a * y[3:-1] - b * u[:-4]
        return signal.lfilter([1], [1, c1, c2], disturbance[1:] + d * disturbance[:-1])

    found = optimize.least_squares(lambda theta: np.sqrt(weights) * errors(theta), POSTURE)
    J, variance = found.jac, 2 * found.cost / weights.sum()
    bread = np.linalg.inv(J.T @ J)
    return found.x, np.sqrt(variance * np.diag(bread @ (J.T * weights) @ J @ bread))


def is_stable(theta):
    return max(*np.abs(np.roots([1, *theta[2:4]])), abs(theta[4])) < 1


def posture_by_recursion(y, u, forgetting):
    """(6) to (11) as docs/polynomial.md amends them, with the gradient (10) derived by hand."""
    prior = 100 * np.array([1, np.mean(y**2) / np.mean(u**2), 1, 1, 1])
    theta, P, variance, count = np.zeros(5), np.diag(prior), np.sum(np.diff(y) ** 2) / len(y), 1
    weights, share = np.append(np.cumprod(forgetting[::-1]), 1), np.inf
    while share > 0.05:
        before = np.append(theta, variance)
        dv1, e1, e2, de1, de2 = np.array([y[3], -u[0], 0, 0, 0]), 0, 0, np.zeros(5), np.zeros(5)
        v1 = y[4] + dv1 @ theta
        for t, factor in enumerate(forgetting, 5):
            dv, past = np.array([y[t - 1], -u[t - 4], 0, 0, 0]), np.array([0, 0, -e1, -e2, v1])
            e = y[t] + (dv + past) @ theta
            de = dv + past + theta[4] * dv1 - theta[2] * de1 - theta[3] * de2
            count = factor * count + 1
            variance += (e**2 - variance) / count
            gain = P @ de / (de @ P @ de + factor * variance)
            theta = next(filter(is_stable, (theta - cut * gain * e for cut in (1, 0.1, 0))))
            P = P - np.outer(gain, de @ P)
            growth = np.sqrt(np.minimum(1 / factor, prior / np.diag(P)))
            P = (P + P.T) / 2 * np.outer(growth, growth)
            v1, dv1 = y[t] + dv @ theta, dv
            e1, e2, de1, de2 = y[t] + (dv + past) @ theta, e1, de, de1
        precision = np.sum(weights**2) / np.sum(weights) ** 2
        errors = np.sqrt(precision * np.append(count * np.diag(P), 2 * variance**2))
        share = np.max(np.abs(np.append(theta, variance) - before) / errors)
    return theta, errors[:5]


@pytest.mark.slow
def test_the_posture_fit_is_that_of_a_recursion_in_numpy_and_near_the_truth(run, root):
    code, _, result = run(root / "configs" / "posture.toml")
    value, stderr = reported(result, ["a", "b[0]", "c", "d"])
    y, u = table(root, "posture").T
    forgetting = 1 - 0.05 * 0.99 ** np.arange(len(y) - 5)  # (11)
    assert code == 0
    assert_allclose([value, stderr], posture_by_recursion(y, u, forgetting), rtol=1e-6)
    # A batch estimate that discounts the same rows gives errors that owe nothing to a recursion.
    weights = np.append(np.cumprod(forgetting[:0:-1])[::-1], 1)
    _, errors = posture_by_least_squares(y, u, weights)
    assert_allclose((value - POSTURE) / errors, 0, atol=3.5)


def monetary_innovations(theta, y, u):
    """A Kalman filter on (5.2) as it is printed. `theta` is a1 … a15, a17 and the first state."""
    a = dict(zip([*range(1, 16), 17], theta, strict=False)) | {16: 0.0002}  # it is held
    solve = np.linalg.inv([[1, 0, 0], [-a[7], 1, 0], [0, -a[10], 1]])
    lagged = solve @ np.diag([a[1], a[5], a[9]])
    Y, B, inverse_P, RD = u.T
    driven = np.c_[a[2] * Y + a[3] * B + a[4] * inverse_P, a[6] * Y, a[11] * RD] @ solve.T
    Q, R = solve @ np.diag([a[13], a[14], a[15]]) @ solve.T, np.diag([a[16], a[17], 1e-4])
    mean, P, errors, covariances = theta[16:], np.zeros((3, 3)), [], []
    for measured, push in zip(y, driven, strict=True):
        errors.append(measured - mean - push)
        covariances.append(P + R)
        gain = P @ np.linalg.inv(P + R)
        mean = lagged @ (mean + push + gain @ errors[-1]) + solve @ [0, a[8], a[12]]
        P = lagged @ (P - gain @ P) @ lagged.T + Q
    return np.array(errors), np.array(covariances)


def monetary_by_scoring(theta, y, u):
    """Fisher's scoring with differences for derivatives: the estimates, errors and likelihood."""
    sizes = np.abs(theta)
    for _ in range(30):
        e, S = monetary_innovations(theta, y, u)
        moved = [monetary_innovations(theta + step, y, u) for step in np.diag(1e-7 * sizes)]
        moved_e, moved_S = map(np.array, zip(*moved, strict=True))
        de, dS = (moved_e - e) / 1e-7, (moved_S - S) / 1e-7
        W = np.linalg.inv(S)
        We, WdS = np.einsum("tij,tj->ti", W, e), W @ dS
        score = np.einsum("ti,ktij,tj->k", We, dS, We) / 2 - np.einsum("ktii->k", WdS) / 2
        score -= np.einsum("kti,ti->k", de, We)
        information = np.einsum("kti,tij,ltj->kl", de, W, de)
        information += np.einsum("ktij,ltji->kl", WdS, WdS) / 2
        unit = np.sqrt(np.outer(*2 * [np.diag(information)]))
        covariance = np.linalg.inv(information / unit) / unit
        if score @ covariance @ score < 1e-5:
            loglik = -(np.sum(We * e) + np.linalg.slogdet(2 * np.pi * S)[1].sum()) / 2
            return theta, sizes * np.sqrt(np.diag(covariance)), loglik
        theta = theta + sizes * (covariance @ score)
    raise AssertionError("Scoring did not converge.")


@pytest.mark.slow
def test_the_monetary_fit_is_the_maximum_that_a_filter_in_numpy_finds(run, root):
    y, u = np.hsplit(table(root, "monetary"), [3])
    truth = np.array([*TABLE_II[:15], TABLE_II[16], 1400, 1, 1.5])
    expected, errors, loglik = monetary_by_scoring(truth, y, u)
    code, _, result = run(root / "configs" / "monetary.toml")
    value, stderr = reported(result, [*(f"a{i:02}" for i in (*range(1, 16), 17)), "start"])
    assert (code, result["loglik"]) == (0, pytest.approx(loglik, abs=1e-3))
    assert_allclose((value - expected) / errors, 0, atol=0.02)
    assert_allclose(stderr, errors, rtol=0.02)
    assert_allclose((value - truth) / errors, 0, atol=3.5)
