"""Verdicts on poles and zeros."""

import numpy as np

from jaxid.estimate.result import Fit
from jaxid.linear.roots import Roots, poles, zeros
from jaxid.model.description import Check
from jaxid.numerics.tolerances import ON_THE_LIMIT

_CANCELLING = 0.25  # the most by which such a pair changes the gain at any frequency
_SLOW = 1e-4  # a lower frequency, such as a season's in Hz, reads better as a period


def _listed(found: Roots, chosen: np.ndarray | slice = slice(None)) -> str:
    """Each conjugate pair once; in discrete time, by its magnitude and frequency."""

    def one(z: complex, frequency: float) -> str:
        if found.dt is not None and z.imag and abs(frequency) < _SLOW:
            return f"{abs(z):.3g} with a period of {1 / (frequency * found.dt):.3g} rows"
        if found.dt is not None and z.imag:
            return f"{abs(z):.3g} at frequency ±{frequency:.3g}"
        return f"{z.real:.3g} ± {z.imag:.3g}i" if z.imag else f"{z.real:.3g}"

    pairs = zip(found.value[chosen], found.frequency[chosen], strict=True)
    shown = [one(z, frequency) for z, frequency in pairs if z.imag >= 0]
    return ", ".join(shown if len(shown) <= 6 else [*shown[:6], "and others"])


def stability(name: str, found: Roots) -> Check:
    """Poles on the limit are taken as meant: a model with an integrator has one."""
    size = found.value.real if found.dt is None else found.magnitude - 1
    rounding = ON_THE_LIMIT.share * found.magnitude.max(initial=0)
    if (size > rounding).any():
        verdict = f"Unstable, so a simulation diverges: {_listed(found, size > rounding)}."
        return Check(name, len(size), False, verdict)
    kind = "Stable" if (size < -rounding).all() else "On the limit of stability"
    return Check(name, len(size), True, f"{kind}: {_listed(found) or 'none'}.")


def cancellation(name: str, numerator: Roots, denominator: Roots) -> Check:
    """A zero nearly cancels a pole if they are close beside the pole's distance from the limit."""
    margin = np.abs(denominator.value.real if denominator.dt is None else 1 - denominator.magnitude)
    gaps = np.abs(numerator.value[:, None] - denominator.value[None])
    near = (gaps < _CANCELLING * margin[None]).any(axis=1)
    if near.any():
        verdict = f"A pole nearly cancels {_listed(numerator, near)}: a lower order may do."
        return Check(name, len(near), False, verdict)
    verdict = f"None cancels a pole: {_listed(numerator)}." if len(near) else "There are none."
    return Check(name, len(near), True, verdict)


def root_checks(fit: Fit) -> list[Check]:
    """With several inputs or outputs, a pole may rightly be absent from one path."""
    found = poles(fit, errors=False)
    checks = [stability("poles", found)]
    if len(fit.outputs) == len(fit.inputs) == 1:
        checks.append(cancellation("zeros", zeros(fit, errors=False), found))
    return checks
