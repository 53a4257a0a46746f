"""Cross-spectra beside scipy.signal, and the growth of their time with length. White noise."""

from functools import partial

import jax
import numpy as np
from scipy import signal
from timing import interleaved, versions

import jaxid as jid

rng = np.random.default_rng(0)
x, y = rng.normal(size=(2, 1000, 4096))
ours = jax.jit(jax.vmap(partial(jid.signals.cross_spectrum, method="welch", length=256)))


def peer():
    return [signal.csd(a, b, nperseg=256)[1] for a, b in ((x, y), (x, x), (y, y))]


np.testing.assert_allclose(ours(x, y).sxy, peer()[0], atol=1e-10)
print(versions())
fast, slow = interleaved(partial(ours, x, y), peer, rounds=5)
print(f"1,000 pairs: jaxid {fast:.3f} s, scipy {slow:.3f} s, ratio {slow / fast:.1f}")

sizes = 10**6, 10**7
for name, function in {
    "method D": jid.signals.cross_spectrum,
    "ccf": partial(jid.signals.ccf, lags=100),
}.items():
    short, long = interleaved(
        *(partial(function, *rng.normal(size=(2, n))) for n in sizes), rounds=3
    )
    print(f"{name}: {short:.3f} s for 1e6 samples, {long:.2f} s for 1e7, ratio {long / short:.1f}")
