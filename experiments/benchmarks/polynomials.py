"""Polynomial models beside their peers, on 1,000 simulated samples, through the public calls.

    python polynomials.py PYTHON_THAT_HAS_SIPPY

SIPPY runs in a process of its own, in turns with jaxid. Its models are scored by jaxid's errors,
on the same rows.
"""

import contextlib
import io
import json
import subprocess
import sys
import warnings

import numpy as np
from scipy.signal import lfilter

u, other, e = np.random.default_rng(0).normal(size=(3, 1000))
A, B, C, D = [1, -1.5, 0.7], [0, 1, 0.5], [1, -0.5, 0.2], [1, -1.2, 0.5]
OUTPUTS = {"ARMAX": lfilter(B, A, u) + lfilter(C, A, e), "BJ": lfilter(B, A, u) + lfilter(C, D, e)}


def serve_sippy():
    from sippy_unipi import system_identification

    settings = {
        "ARMAX": {"ARMAX_orders": [2, 2, 2, 0], "ARMAX_mod": "OPT"},
        "BJ": {"BJ_orders": [2, 2, 2, 2, 0]},
    }
    for name in map(str.strip, sys.stdin):
        with contextlib.redirect_stdout(io.StringIO()):
            found = system_identification(OUTPUTS[name], u, name, **settings[name])
        parts = [np.ravel(part).tolist() for tf in (found.G, found.H) for part in (tf.num, tf.den)]
        print("model", json.dumps(parts), flush=True)


def compare(name, ours, peer, note):
    from timing import interleaved

    fast, slow = interleaved(ours, peer, rounds=7)
    print(
        f"{name}: jaxid {1e3 * fast:.2f} ms, peer {1e3 * slow:.0f} ms, ratio {slow / fast:.0f};",
        note,
    )


def main():
    from statsmodels.tsa.ardl import ardl_select_order
    from statsmodels.tsa.arima.model import ARIMA
    from timing import versions

    import jaxid as jid

    print(versions())
    y = 5 + lfilter(C, A, e)
    ours, peer = (
        lambda: jid.fit(jid.ARIMA(2, 0, 2), jid.Data(y)),
        lambda: ARIMA(y, order=(2, 0, 2)).fit(),
    )
    compare("ARMA(2,2), statsmodels", ours, peer, f"log L {ours().loglik:.4f} and {peer().llf:.4f}")

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.argv[1], __file__], **pipes) as server:
        for name, model in {"ARMAX": jid.ARMAX(2, 2, 2, 1), "BJ": jid.BJ(2, 2, 2, 2, 1)}.items():

            def ours(name=name, model=model):
                return jid.fit(model, jid.Data(OUTPUTS[name], u))

            def peer(name=name):
                print(name, file=server.stdin, flush=True)
                return json.loads(
                    next(line for line in server.stdout if line.startswith("model"))[6:]
                )

            b, f, c, d = (np.array(part) for part in peer())
            theirs = {"a": f[1:3], "b": b[:2], "c": c[1:3], "variance": 1.0}
            if name == "BJ":
                theirs |= {"a": [], "f": f[1:3], "d": d[1:3]}
            fit, data = ours(), jid.Data(OUTPUTS[name], u)
            loss = -2 * model.loglik(theirs, data) / fit.n_obs - np.log(2 * np.pi)
            compare(
                f"{name}, SIPPY",
                ours,
                peer,
                f"mean square {fit.params['variance']:.6f} and {loss:.6f}",
            )

    inputs = np.column_stack([u, other])
    y = lfilter(
        [1],
        [1, -1.2, 0.35],
        lfilter([0, 0, 0, -1], 1, u) + lfilter([0, 1, 0, 0, -1.3], 1, other) + e,
    )
    ours, peer = (
        lambda: jid.select_arx(jid.Data(y, inputs), 10, (0, 9)),
        lambda: ardl_select_order(y, 10, inputs, 9, trend="n"),
    )
    compare("APR, ardl_select_order", ours, peer, f"lags {ours().lags} and {peer().dl_lags}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main() if len(sys.argv) > 1 else serve_sippy()
