"""One small result of each kind. `stored/` keeps them as each format version wrote them.

To add the files of a new format: python -m tests.io.stored_results. Never change the old ones.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxid as jid
from experiments import insulin
from jaxid.io.migration import FORMAT
from jaxid.io.writing import json_bytes

FOLDER = Path(__file__).parent / "stored"
U = np.sign(np.sin(np.arange(60) ** 2.0))
SERIES = jid.Data(
    np.convolve(U, [0, 1, 0.6, 0.3])[:60] + np.cos(np.arange(60) ** 3.0) / 5, U, dt=0.5
)
COUNTS = jid.Data(
    [95, 40, 9, 70, 33, 5], [0, 1, 2] * 2, inputs="dose", groups={"lab": list("aaabbb")}
)

own_regression = jid.Regression(
    lambda p, x: p["n"] * jnp.exp(-p["k"] * x["dose"]), {"n": 50.0, "k": 0.5}, separate={"n": "lab"}
)
own_nonlinear = jid.NonlinearModel(
    lambda p: jid.Normal(0.0, var=1.0),
    lambda p, x, u, t: jid.Normal(p["a"] * jnp.tanh(x) + u, var=0.1),
    lambda p, x, u, t: jid.Normal(x, var=0.1),
    {"a": 0.3},
)
own_wrapper = jid.extend.Wrapper(jid.ARX(1, 2))
CURVE = jid.Curve("exponential", separate={"scale": "lab"})


def trial(key):
    return jid.fit(CURVE, CURVE.sample({"scale": 80.0, "rate": 1.0}, COUNTS, key))


# Each name has a way to make it, its data, and any model of the user's own.
KINDS = {
    "linear": (
        lambda: jid.fit(insulin.model, jid.datasets.load("insulin")),
        jid.datasets.load("insulin"),
        insulin.model,
    ),
    "state_space": (
        lambda: jid.fit(jid.StateSpace(1), SERIES, jid.PredictionError(2)),
        SERIES,
        None,
    ),
    "arima": (lambda: jid.fit(jid.ARIMA(1, 0, 0), jid.Data(SERIES.y)), jid.Data(SERIES.y), None),
    "output_error": (lambda: jid.fit(jid.OE(1, 1, 1), SERIES), SERIES, None),
    "recursive": (lambda: jid.fit(jid.ARX(1, 2), SERIES, jid.Recursive()), SERIES, None),
    "selection": (lambda: jid.select_arx(SERIES, 2, [(0, 5)]), SERIES, None),
    "order_search": (lambda: jid.select_order(jid.ARX(2, 2), SERIES), SERIES, None),
    "particle_em": (
        lambda: jid.fit(
            own_nonlinear, SERIES, jid.ParticleEM(50, 20, refine=False), jax.random.key(0)
        ),
        SERIES,
        own_nonlinear,
    ),
    "curve": (lambda: jid.fit(CURVE, COUNTS), COUNTS, None),
    "regression": (lambda: jid.fit(own_regression, COUNTS), COUNTS, own_regression),
    "wrapper": (lambda: jid.fit(own_wrapper, SERIES), SERIES, own_wrapper),
    "study": (
        lambda: jid.monte_carlo(
            trial, 4, checkpoint=FOLDER / str(FORMAT) / "checkpoint", truth={"rate": 1.0}
        ),
        None,
        None,
    ),
}


def numbers(result):
    """What a user would see of a result."""
    table = result.summary(entries=True) if isinstance(result, jid.Fit) else result.summary()
    return [x for row in table.rows for x in row if isinstance(x, float)]


if __name__ == "__main__":
    if (FOLDER / str(FORMAT)).exists():
        raise SystemExit(f"The files of format {FORMAT} exist. Add a step to io/migration.py.")
    expected = {}
    for name, (make, data, _) in KINDS.items():
        jid.save(result := make(), FOLDER / str(FORMAT) / f"{name}.jaxid")
        mean = None if data is None else getattr(result, "fit", result).simulate(data).mean[-1, 0]
        expected[name] = {"numbers": numbers(result), "last simulated": mean}
    (FOLDER / str(FORMAT) / "expected.json").write_bytes(json_bytes(expected))
