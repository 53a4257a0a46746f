"""Rational transfer functions in continuous time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.base.errors import InputError, require_count, require_flag
from jaxid.base.stored import storable
from jaxid.estimate.result import Fit
from jaxid.linear.matrices import Matrices
from jaxid.linear.path_model import Params, PathModel, gain_unit, measured
from jaxid.linear.path_start import Shape
from jaxid.linear.paths import Paths, path_matrices
from jaxid.model.params import Param

_RAISED = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@storable
def _rational_matrices(p: Params) -> Matrices:
    numerator, denominator = jnp.atleast_2d(p["numerator"], p["denominator"])
    delay = jnp.ravel(p["dead_time"]) if "dead_time" in p else None
    paths = Paths(numerator / denominator[:, :1], denominator / denominator[:, :1], delay)
    return path_matrices(paths, p["offset"], p["variance"], None)


@storable
class TransferFunction(PathModel):
    """y = offset + Σ G(s) u + e, with a stable G = numerator(s) e^(−dead_time s) / denominator(s).

    Each input has a G of its own. The coefficients run from the highest power of s, as in SciPy,
    and the denominator's first is 1. The starting values come from the data, which keep their
    operating point and may be unevenly spaced.

    Args:
        poles: The degree of the denominator.
        zeros: That of the numerator: at most `poles`, and by default one less.
        delay: Whether to estimate `dead_time`.
        initial: As for `Process`.
        hold: Between rows, an input is held ("zero") or interpolated ("linear").
    """

    poles: int = eqx.field(static=True)
    zeros: int = eqx.field(static=True)
    delay: bool = eqx.field(static=True)

    def __init__(
        self,
        poles: int,
        zeros: int | None = None,
        delay: bool = False,
        *,
        initial: str = "auto",
        hold: str = "zero",
    ) -> None:
        require_flag("delay", delay)
        self.poles, self.delay = require_count("poles", poles), bool(delay)
        self.zeros = self.poles - 1 if zeros is None else require_count("zeros", zeros, 0)
        if self.zeros > self.poles:
            raise InputError(
                f"With zeros={zeros} and poles={poles} the output would need the input's "
                "derivative. Give no more zeros than poles."
            )
        super().__init__(_rational_matrices, initial, hold)

    @property
    def _shape(self) -> Shape:
        return Shape(self.poles, self.zeros, self.delay)

    def _dynamics(self) -> dict[str, Param]:
        stable, leading = np.poly(-np.ones(self.poles)), np.arange(self.poles + 1) == 0
        denominator = Param(stable, lower=0, fixed=leading)
        return {"numerator": Param(np.ones(self.zeros + 1)), "denominator": denominator}

    def _from_paths(self, paths: Paths) -> Params:
        return {"numerator": paths.numerator, "denominator": paths.denominator}

    def _described(self, fit: Fit, input: int) -> list[str]:
        p, gains = self._of_input(fit.params, input), fit.derived(_static_gains)
        gain, error = (float(np.asarray(x)[input]) for x in (gains.value, gains.stderr))
        terms, late = [measured("static gain", gain, error, gain_unit(fit, input))], ""
        if self.delay:
            late = f" exp(−{p['dead_time']:.4g} s)"
            error = float(self._of_input(fit.stderr, input)["dead_time"])
            time = dict(fit.units).get("time", "")
            terms.append(measured("dead time", float(p["dead_time"]), error, time))
        formula = f"{_written(p['numerator'])}{late} / {_written(p['denominator'])}"
        return [f"{fit.inputs[input]} → {fit.outputs[0]}: {formula}", f"  {', '.join(terms)}"]


def _static_gains(p: Params) -> Float[Array, " nu"]:
    return jnp.ravel(p["numerator"][..., -1] / p["denominator"][..., -1])


def _written(coefficients: np.ndarray) -> str:
    text = ""
    for power, value in reversed(list(enumerate(coefficients[::-1]))):
        number = "" if abs(value) == 1 and power else f" {abs(value):.4g}"
        variable = ("", " s")[power] if power < 2 else f" s{str(power).translate(_RAISED)}"
        text += f" {'−' if value < 0 else '+'}{number}{variable}"
    text = text[3:] if text.startswith(" +") else f"−{text[3:]}"
    return text if len(coefficients) == 1 else f"({text})"
