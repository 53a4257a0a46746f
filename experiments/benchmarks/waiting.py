"""What a person waits for in a notebook: python experiments/benchmarks/waiting.py [ROUNDS].

One process makes a row of ordinary calls on simulated data with an empty cache, and a later one
makes them again. The table has the medians of some such pairs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

IMPORTS = "importing jax, optax, equinox and pyplot"


def calls():
    """Each call's name, after it has been made."""
    import equinox  # noqa: F401
    import jax
    import matplotlib.pyplot as plt
    import optax  # noqa: F401

    yield IMPORTS
    import problems
    from contenders import with_jaxid

    import jaxid as jid

    plt.switch_backend("agg")
    given = problems.polynomial("OE")
    data = jid.Data(given["y"], given["u"])

    def oscillator(scale):
        def matrices(p):
            A = [[0, 1], [-p["stiffness"], -scale * p["damping"]]]
            return jid.Matrices(A, [p["lead"], p["gain"]], [1, 0], R=p["noise"])

        positive = dict.fromkeys(("stiffness", "damping", "noise"), jid.Param(0.5, lower=0))
        return jid.LinearModel(matrices, positive | {"lead": 0.1, "gain": 1.0})

    counts = with_jaxid.regression(**problems.counts(1))
    model, record = with_jaxid._nonlinear(*map(problems.nonlinear_fit().get, ("y", "start")))
    yield None
    fit = jid.fit(oscillator(1), data)
    yield "a grey-box fit"
    str(jid.validate(fit, data))
    yield "validate"
    for plot in (lambda fit: jid.plot.fit(fit, data), jid.plot.bode, jid.plot.step):
        plot(fit)
    yield "three plots"
    jid.profile(fit, data)
    yield "profile"
    jid.fit(oscillator(1 + time.time() % 1), data)
    yield "the grey box, edited"
    boxes = {"ARX(2, 2)": jid.ARX(2, 2), "OE(2, 2)": jid.OE(2, 2), "OE(3, 3)": jid.OE(3, 3)}
    for name, box in (boxes | {"StateSpace(2)": jid.StateSpace(2)}).items():
        jid.fit(box, data)
        yield name
    counts.run()
    yield "a Poisson regression"
    jax.block_until_ready(jid.fit(model, record, jid.ParticleEM(100, 200), jax.random.key(0)))
    yield "particle EM, 200 iterations"


def session():
    seconds, began = {}, time.perf_counter()
    for name in calls():
        if name is not None:
            seconds[name] = time.perf_counter() - began
        began = time.perf_counter()
    print(json.dumps(seconds))


def main(rounds="3"):
    import numpy as np
    from timing import versions

    import jaxid as jid

    command, times = [sys.executable, "-W", "ignore", __file__, "session"], []
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX")}
    for _ in range(int(rounds)):
        with tempfile.TemporaryDirectory() as cache:
            variables = plain | {"JAXID_CACHE": cache}
            pair = [json.loads(subprocess.check_output(command, env=variables)) for _ in range(2)]
        times.append([list(seconds.values()) for seconds in pair])
    rows = [[name, *x] for name, x in zip(pair[0], np.median(times, 0).T.tolist(), strict=True)]
    print(jid.Table(["call", "nothing cached, s", "a later process, s"], rows, [versions()]))


if __name__ == "__main__":
    session() if sys.argv[1:] == ["session"] else main(*sys.argv[1:])
