"""A black box in the quantities that its coordinates do not change, with their errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PyTree

from jaxid.estimate.result import Fit
from jaxid.linear.responses import at_estimates, realised
from jaxid.linear.roots import first_order
from jaxid.numerics import lapack


def invariants(fit: Fit) -> list[list[Any]]:
    """Rows of a summary: each mode from the slowest, the static gains, and the noise."""
    system = jax.device_get(at_estimates(fit))
    order = len(system.A)
    poles, left, right, simple = first_order(system.A, order, order, system.dt is None)
    modes = np.flatnonzero(poles.imag >= 0)
    found = fit._derived_by(_quantities, *jax.tree.map(_parts, (left, right)))
    columns = [jax.device_get(x) for x in (found.value, found.stderr, *found.confint())]
    time = dict(fit.units).get("time", "")

    def row(name: str, key: str, place: Any, note: str = "") -> list[Any]:
        value, *errors = (float(column[key][place]) for column in columns)
        return [name, value, *errors, note]

    rows = []
    for number, i in enumerate(modes, 1):
        if not simple[i]:
            parts = {"real": poles[i].real} | (
                {"imaginary": poles[i].imag} if poles[i].imag else {}
            )
            rows += [[f"pole {number}, {k}", x, *[None] * 3, "repeated"] for k, x in parts.items()]
            continue
        if poles[i].imag:
            shown = {"real": "", "imaginary": "a pair, ±", "damping": "ratio"}
            shown["frequency"] = {"s": "natural, Hz", "": "natural"}.get(time, f"natural, /{time}")
        else:
            size = poles[i].real if system.dt is None else abs(poles[i]) - 1
            shown = {"real": "", "time constant": time if size < 0 else "unstable"}
        rows += [row(f"pole {number}, {k}", k, i, note) for k, note in shown.items()]
    paths = [
        (i, j, f"{u} → {y}") for i, y in enumerate(fit.outputs) for j, u in enumerate(fit.inputs)
    ]
    rows += [row(f"gain, {path}", "gain", (i, j), "static") for i, j, path in paths]
    if "D" in fit.params:
        rows += [row(f"feedthrough, {path}", "D", (i, j)) for i, j, path in paths]
    if "offset" in fit.params:
        rows += [row(f"offset, {y}", "offset", i) for i, y in enumerate(fit.outputs)]
    note = "sd, 1 step" if "K" in fit.params else "sd"
    return rows + [row(f"noise, {y}", "noise", i, note) for i, y in enumerate(fit.outputs)]


def _parts(vectors: Complex[np.ndarray, "n n"]) -> np.ndarray:
    return np.stack([vectors.real, vectors.imag])


def _quantities(fit: Fit, p: PyTree, left: Array, right: Array) -> dict[str, Array]:
    """With the eigenvectors at the estimates, these are right to first order."""
    A, B, C, D, _, dt = realised(fit, p)
    poles = jnp.sum((left[0] + 1j * left[1]) * (A @ (right[0] + 1j * right[1])), axis=0)
    rates, resting = (poles, -A) if dt is None else (jnp.log(poles) / dt, jnp.eye(len(A)) - A)
    return {
        "real": poles.real,
        "imaginary": poles.imag,
        "damping": -rates.real / jnp.abs(rates),
        "frequency": jnp.abs(rates) / (2 * jnp.pi),
        "time constant": -1 / rates.real,
        "gain": C @ lapack.solve(resting, B) + D if B.size else D,
        "noise": jnp.linalg.norm(p["L"], axis=1),
    } | {name: p[name] for name in ("D", "offset") if name in p}
