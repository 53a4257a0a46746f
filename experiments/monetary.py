"""The monetary sector, (5.2) in Källström, Essebo & Åström (1975).

The paper's Swedish data are not printed. Running this file writes monetary.csv, which is
SIMULATED from the model at the paper's estimates, on invented inputs.

The equations are simultaneous: with z = (M, RS − RD, RL) and u = (Y, B, 1/P, RD),

    z(t) = within z(t) + lagged z(t − 1) + direct u(t) + constant + w(t − 1).

Solving for z(t) carries the parameters into the noise covariance too. The state is z less the
part that this quarter's inputs cause.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid

TABLE_II = [0.81, 0.00075, 1.3, -5100, 0.97, 1.6e-5, -0.00026, -0.22, 0.011, 1.0, 1.3, 0.53]
TABLE_II += [87, 0.0021, 0.0069, 0.00024, 0.0019]


def monetary_sector(p):
    a = {i: p[f"a{i:02}"] for i in range(1, 18)}
    solved = jnp.array([[1, 0, 0], [a[7], 1, 0], [a[7] * a[10], a[10], 1]])
    A = solved @ jnp.diag(jnp.array([a[1], a[5], a[9]]))
    D = solved @ jnp.array([[a[2], a[3], a[4], 0], [a[6], 0, 0, 0], [0, 0, 0, a[11]]])
    return jid.Matrices(
        A=A,
        B=A @ D,
        C=jnp.eye(3),
        D=D,
        Q=solved @ jnp.diag(jnp.array([a[13], a[14], a[15]])) @ solved.T,
        R=jnp.diag(jnp.array([a[16], a[17], 0.0001])),
        x0=p["start"],
        state_bias=solved @ jnp.array([0, a[8], a[12]]),
    )


def parameter(number, value):
    """Variances are bounded. a16 is held: the paper's own error for it is 2,000 times its size."""
    return jid.Param(value, lower=0 if number > 12 else None, fixed=number == 16)


truth = {f"a{i:02}": value for i, value in enumerate(TABLE_II, 1)} | {
    "start": np.array([1400, 1, 1.5])
}
guess = {f"a{i:02}": parameter(i, float(f"{value:.0e}")) for i, value in enumerate(TABLE_II, 1)}
guess["start"] = truth["start"]
model = jid.LinearModel(monetary_sector, guess, continuous=False)

if __name__ == "__main__":
    rng, rows = np.random.default_rng(0), 160
    drift = np.cumsum(rng.normal(size=(rows, 4)), axis=0) + 2 * rng.normal(size=(rows, 4))
    u = np.array([35_000, 300, 0.01, 5]) * np.exp(drift * [0.015, 0.015, 0.015, 0.03])
    y = model.sample(truth, jid.Data(np.zeros((rows, 3)), u), jax.random.key(0)).y
    header = "# SIMULATED by monetary.py. These are not Swedish statistics.\nM,RS-RD,RL,Y,B,1/P,RD"
    np.savetxt(
        Path(__file__).with_suffix(".csv"), np.c_[y, u], "%.7g", ",", header=header, comments=""
    )
