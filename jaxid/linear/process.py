"""The process engineer's models: a gain, a few time constants and a dead time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.base.errors import InputError, require_count, require_flag
from jaxid.base.stored import storable
from jaxid.estimate.result import Fit
from jaxid.linear.matrices import Matrices
from jaxid.linear.path_model import Params, PathModel, gain_unit, measured
from jaxid.linear.path_start import Shape
from jaxid.linear.paths import Paths, path_matrices, product
from jaxid.model.params import Param
from jaxid.model.shaping import start_and_bounds

_LAGS = ("time_constant", "time_constant_2", "time_constant_3")

# Equal time constants are a saddle that no search leaves, so a start has at least this damping.
_APART = 1.05

_MET = 0.02  # time constants that differ by a smaller share have run together


@storable
def _process_matrices(params: Params) -> Matrices:
    p = {name: jnp.ravel(value) for name, value in params.items()}
    one = jnp.ones_like(p["gain"])
    lags, denominator = [p[name] for name in _LAGS if name in p], one[:, None]
    if "damping" in p:
        rate = 1 / lags.pop(0)
        denominator = jnp.stack([one, 2 * p["damping"] * rate, rate**2], axis=1)
    for lag in lags:
        denominator = product(denominator, jnp.stack([one, 1 / lag], axis=1))
    lead = jnp.stack([p["lead"], one], axis=1) if "lead" in p else one[:, None]
    paths = Paths(p["gain"][:, None] * denominator[:, -1:] * lead, denominator, p.get("dead_time"))
    return path_matrices(paths, params["offset"], params["variance"], params.get("drift"))


@storable
class Process(PathModel):
    """y = offset + Σ G(s) u + e, with G = gain (1 + lead s) e^(−dead_time s) / Π (1 + T s).

    Each input has a G of its own. The starting values come from the data, which keep their
    operating point and may be unevenly spaced. Times are in the data's unit.

    Args:
        poles: How many time constants T, from the longest: `time_constant`, `time_constant_2` and
            `time_constant_3`. With an integrator there may be none.
        zero: Whether to estimate `lead`. A negative one is an inverse response.
        delay: Whether to estimate `dead_time`.
        integrator: Whether G is also divided by s. The output then ramps by `drift` when the
            inputs are 0, and each record's first state is estimated.
        underdamped: Whether the first two poles are 1 + 2 damping T s + (T s)², which may
            oscillate, with `time_constant` as T.
        initial: Each record starts "steady", in equilibrium with its first input; or at a state to
            "estimate"; or "auto", which estimates it if the data show a transient.
        hold: Between rows, an input is held ("zero") or interpolated ("linear").
    """

    poles: int = eqx.field(static=True)
    zero: bool = eqx.field(static=True)
    delay: bool = eqx.field(static=True)
    integrator: bool = eqx.field(static=True)
    underdamped: bool = eqx.field(static=True)

    def __init__(
        self,
        poles: int = 1,
        zero: bool = False,
        delay: bool = True,
        integrator: bool = False,
        underdamped: bool = False,
        *,
        initial: str = "auto",
        hold: str = "zero",
    ) -> None:
        flags = {"zero": zero, "delay": delay, "integrator": integrator, "underdamped": underdamped}
        for name, flag in flags.items():
            require_flag(name, flag)
        self.poles = require_count("poles", poles, 0 if integrator and not zero else 1)
        if poles > len(_LAGS):
            raise InputError(
                f"A Process has at most 3 poles, not {poles}. Use jid.TransferFunction."
            )
        if underdamped and poles < 2:
            raise InputError(f"An underdamped pair needs poles=2 or 3, not {poles}.")
        if integrator and initial == "steady":
            raise InputError('An integrator has no equilibrium. Drop initial="steady".')
        self.zero, self.delay, self.integrator, self.underdamped = map(bool, flags.values())
        super().__init__(_process_matrices, initial, hold)

    @property
    def _shape(self) -> Shape:
        return Shape(self.poles, int(self.zero), self.delay, self.integrator, self.underdamped)

    @property
    def _real_lags(self) -> tuple[str, ...]:
        return _LAGS[2 * self.underdamped : self.poles]

    def _dynamics(self) -> dict[str, Param]:
        pair = ("time_constant", "damping") if self.underdamped else ()
        positive = {name: Param(1.0, lower=0) for name in (*pair, *self._real_lags)}
        return {"gain": Param(1.0)} | positive | ({"lead": Param(0.0)} if self.zero else {})

    def _from_paths(self, paths: Paths) -> Params:
        numerator, denominator, _ = paths
        found = {"gain": numerator[:, -1] / denominator[:, -1]}
        found["lead"], lags = numerator[:, 0] / numerator[:, -1], []
        if self.poles % 2:
            rate = denominator[:, 1] if self.poles == 1 else _real_rate(denominator)
            lags = [1 / rate]
            denominator = jnp.stack(
                [1 + 0 * rate, denominator[:, 1] - rate, denominator[:, -1] / rate], 1
            )
        if self.poles >= 2:
            time = denominator[:, 2] ** -0.5
            damping = denominator[:, 1] * time / 2
            if self.underdamped:
                found |= {"time_constant": time, "damping": damping}
            else:
                spread = jnp.exp(jnp.arccosh(jnp.maximum(damping, _APART)))
                lags = list(jnp.sort(jnp.stack([time * spread, time / spread, *lags]), 0)[::-1])
        return found | dict(zip(self._real_lags, lags, strict=True))

    @property
    def _has_equivalents(self) -> bool:
        """Time constants can change places, unless one is held."""
        layout = self.space.layout
        fixed = set(layout.names) - set(self.space.names)
        return len(self._real_lags) > 1 and not any(name.startswith(_LAGS) for name in fixed)

    def preferred(self, free: Float[Array, " k"]) -> Float[Array, " k"]:
        if not self._has_equivalents:
            return free
        p, (lower, upper) = self.space.tree(free), start_and_bounds(self)[1]
        lags = jnp.sort(jnp.stack([p[name] for name in self._real_lags]), axis=0)[::-1]
        ordered = self.space._vector(p | dict(zip(self._real_lags, lags, strict=True)))
        return jnp.where(jnp.all((lower <= ordered) & (ordered <= upper)), ordered, free)

    def _described(self, fit: Fit, input: int) -> list[str]:
        p, errors = self._of_input(fit.params, input), self._of_input(fit.stderr, input)
        time = dict(fit.units).get("time", "")
        units = {"gain": gain_unit(fit, input, self.integrator), "damping": ""}
        terms = [
            measured(
                name.replace("_", " "), float(p[name]), float(errors[name]), units.get(name, time)
            )
            for name in p
        ]
        lines = [
            f"{fit.inputs[input]} → {fit.outputs[0]}: {self._formula(p)}",
            f"  {', '.join(terms)}",
        ]
        if self.underdamped and (damping := float(p["damping"])) < 1:
            period = 2 * np.pi * p["time_constant"] / np.sqrt(1 - damping**2)
            lines.append(f"  It oscillates with a period of {period:.4g} {time}".rstrip() + ".")
        if self.integrator and self._inputs == 1 and p["gain"]:
            balance = -float(fit.params["drift"]) / p["gain"]
            lines.append(f"  The output holds still where {fit.inputs[0]} is {balance:.4g}.")
        lags = np.sort([p[name] for name in self._real_lags])
        if np.any(np.diff(lags) < _MET * lags[1:]):
            lines.append("  Two time constants have met. Try underdamped=True, or fewer poles.")
        return lines

    def _formula(self, p: dict[str, np.ndarray]) -> str:
        above, below = [f"{p['gain']:.4g}"], ["s"] if self.integrator else []
        if self.zero:
            above.append(f"(1 {'−' if p['lead'] < 0 else '+'} {abs(p['lead']):.4g} s)")
        if self.delay:
            above.append(f"exp(−{p['dead_time']:.4g} s)")
        if self.underdamped:
            time = p["time_constant"]
            below.append(f"(1 + {2 * p['damping'] * time:.4g} s + {time**2:.4g} s²)")
        below += [f"(1 + {p[name]:.4g} s)" for name in self._real_lags]
        return f"{' '.join(above)} / " + (below[0] if len(below) == 1 else f"({' '.join(below)})")


def _real_rate(cubics: Float[Array, "nu 4"]) -> Float[Array, " nu"]:
    """Minus a real root of each stable cubic, by bisection. No rate exceeds their sum."""
    _, a, b, c = cubics.T

    def halved(step: Array, rate: Array) -> Array:
        return rate + jnp.sign(c - rate * (b - rate * (a - rate))) * a / 2.0 ** (step + 2)

    return lax.fori_loop(0, 50, halved, a / 2)
