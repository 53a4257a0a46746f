"""The Kalman log-likelihood and its gradient in every matrix, beside dynamax. Simulated data.

With constant matrices jaxid stops updating the covariance once it has settled. The rows with a
measurement variance of their own never settle, and so time the full recursion.
"""

from functools import partial

import jax
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from timing import interleaved, versions

import jaxid as jid

ROWS = 1000


def system(rng, n, ny):
    A = rng.normal(size=(n, n))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    C = rng.normal(size=(ny, n))
    return {"A": A, "C": C, "Q": np.eye(n) / 4, "R": np.eye(ny), "x0": np.zeros(n), "P0": np.eye(n)}


def peer_loglik(p, y, extra):
    R = p["R"] if extra is None else p["R"] + extra
    params = make_lgssm_params(p["x0"], p["P0"], p["A"], p["Q"], p["C"], R)
    return lgssm_filter(params, y).marginal_loglik


def compare(n, ny, varying):
    rng = np.random.default_rng(n)
    p = jax.device_put(system(rng, n, ny))
    model = jid.LinearModel(lambda p: jid.Matrices(**p), p, continuous=False)
    sigma = rng.uniform(0.1, 1, (ROWS, ny)) if varying else None
    data = model.sample(p, jid.Data(np.zeros((ROWS, ny)), sigma=sigma), jax.random.key(0))
    extra = jax.device_put(sigma[:, :, None] ** 2 * np.eye(ny)) if varying else None

    ours = partial(jax.jit(jax.value_and_grad(model.loglik)), p, data)
    peer = partial(jax.jit(jax.value_and_grad(peer_loglik)), p, data.y, extra)
    np.testing.assert_allclose(ours()[0], peer()[0], rtol=1e-8)
    np.testing.assert_allclose(ours()[1]["A"], peer()[1]["A"], rtol=1e-5, atol=1e-5)
    fast, slow = interleaved(ours, peer)
    return [f"{n}, {ny}", "per row" if varying else "constant", 1e3 * fast, 1e3 * slow, slow / fast]


if __name__ == "__main__":
    rows = [compare(*size, varying) for varying in (0, 1) for size in ((2, 1), (4, 2), (8, 3))]
    print(
        jid.Table(["states, outputs", "R", "jaxid ms", "dynamax ms", "ratio"], rows, [versions()])
    )
