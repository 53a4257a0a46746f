"""Fitted polynomials as text."""

from typing import Any

import numpy as np

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def written(coefficients: Any, first: int = 0) -> str:
    """Σ cᵢ q^−(first + i), without its zero terms."""
    text = ""
    for lag, value in enumerate(np.asarray(coefficients).tolist(), first):
        if value != 0:
            plus, minus = (" + ", " − ") if text else ("", "−")
            sign = minus if value < 0 else plus
            power = {0: "", -1: " q"}.get(lag, f" q{str(-lag).translate(_RAISED)}")
            text += f"{sign}{abs(value):.4g}{power}"
    return text or "0"


def factor(coefficients: Any, step: int = 1) -> str:
    """A monic polynomial in q^−step, in brackets, with a space after it; nothing if it is 1."""
    if not np.any(coefficients):
        return ""
    spread = np.kron(coefficients, np.eye(step)[-1])
    return f"({written(np.append(1, spread))}) "


def difference(lag: int) -> str:
    """1 − q^−lag, as `factor` gives a polynomial."""
    return f"(1 − q{str(-lag).translate(_RAISED)}) "


def ratio(numerator: str, denominator: str, series: str) -> str:
    """Both polynomials come as `factor` gives them."""
    if not denominator:
        return f"{numerator}{series}(t)"
    below = f"({denominator.strip()}) " if ") (" in denominator else denominator
    return f"{numerator or '1 '}/ {below}{series}(t)"
