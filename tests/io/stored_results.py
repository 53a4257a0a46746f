"""One small result of each kind. `stored/` keeps them as each format version wrote them.

python -m tests.io.stored_results writes those that the present format lacks, and changes no file.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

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

SETTLING = jid.Data(
    lfilter([0, 0, 0.3, 0.2], [1, -0.7], U) + 2 + np.cos(np.arange(60) ** 3.0) / 10, U, dt=0.5
)
SEASONS = jid.Data(np.tile([3.0, -1, 0, 5], 15) + SERIES.y[:, 0])
PAIR = jid.Data(np.column_stack([SERIES.y, SETTLING.y]), U, dt=0.5)
HOURS = np.array([0.5, 1, 2, 4, 7])
SUBJECTS = [
    jid.Data(
        10 * np.exp(-rate * HOURS) + np.cos((HOURS + i) ** 3) / 4,
        t=HOURS,
        doses=jid.Doses(0.0, 10.0),
        covariates={"weight": 60.0 + 5 * i},
        name=f"S{i}",
    )
    for i, rate in enumerate([0.2, 0.45, 0.25, 0.4, 0.3, 0.6])
]
ELIMINATION = {"rate": jid.Param(0.3, lower=0), "noise": jid.Param(0.1, lower=0)}
own_ode = jid.ODEModel(
    lambda p, x, u, t: -p["rate"] * x,
    lambda p, x, u, t: jid.Normal(x, var=p["noise"]),
    ELIMINATION,
    [0.0],
)
own_population = jid.Population(
    jid.LinearModel(lambda p: jid.Matrices(A=-p["rate"], C=1, R=p["noise"]), ELIMINATION),
    {"rate": 0.3},
    effects={"rate": {"log(weight/70)": 0.0}},
)
ASSAY = jid.Data(
    [0, 2, 7, 17, 24, 29],
    np.column_stack([[0, 1, 2, 4, 8, 16], [30, 30, 28, 30, 29, 30]]),
    inputs=["dose", "total"],
)
LOGIT = jid.Curve("hill", trials="total", fixed={"E0": 0, "Einf": 1})
SCATTERED = jid.Data([150, 40, 22, 60, 19, 4], [0, 1, 2] * 2, inputs="dose")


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
    "ode": (lambda: jid.fit(own_ode, SUBJECTS[1]), SUBJECTS[1], own_ode),
    "population": (lambda: jid.fit(own_population, SUBJECTS), SUBJECTS[0], own_population),
    "process": (lambda: jid.fit(jid.Process(), SETTLING), SETTLING, None),
    "transfer_function": (lambda: jid.fit(jid.TransferFunction(2, 0), SETTLING), SETTLING, None),
    "seasonal_arima": (
        lambda: jid.fit(jid.ARIMA(0, 0, 1, seasonal=(1, 1, 0, 4)), SEASONS),
        SEASONS,
        None,
    ),
    "varx": (lambda: jid.fit(jid.VARX(1, 2, offset=True), PAIR), PAIR, None),
    "fir": (lambda: jid.fit(jid.FIR(6), SERIES), SERIES, None),
    "subspace": (lambda: jid.fit(jid.StateSpace(2), SERIES, jid.Subspace()), SERIES, None),
    "binomial": (lambda: jid.fit(LOGIT, ASSAY), ASSAY, None),
    "negative_binomial": (
        lambda: jid.fit(jid.Curve("exponential", family="negative_binomial"), SCATTERED),
        SCATTERED,
        None,
    ),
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


def figures(folder):
    """Each kind's figures. Those of kinds that were added later stand in further files."""
    files = sorted(folder.glob("expected*.json"))
    return {name: x for file in files for name, x in json.loads(file.read_text()).items()}


if __name__ == "__main__":
    folder, new = FOLDER / str(FORMAT), {}
    known = figures(folder)
    for name, (make, data, _) in KINDS.items():
        if name in known:
            continue
        jid.save(result := make(), folder / f"{name}.jaxid")
        mean = None if data is None else getattr(result, "fit", result).simulate(data).mean[-1, 0]
        new[name] = {"numbers": numbers(result), "last simulated": mean}
    if not new:
        raise SystemExit(f"The files of format {FORMAT} exist. Add a step to io/migration.py.")
    suffix = f"-{len(list(folder.glob('expected*.json'))) + 1}" if known else ""
    (folder / f"expected{suffix}.json").write_bytes(json_bytes(new))
