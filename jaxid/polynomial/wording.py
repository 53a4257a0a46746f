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


def factor(coefficients: Any) -> str:
    """A monic polynomial in brackets, with a space after it; nothing if it is 1."""
    return f"({written(np.append(1, coefficients))}) " if np.any(coefficients) else ""


def ratio(numerator: str, denominator: str, series: str) -> str:
    """Both polynomials come as `factor` gives them."""
    if not denominator:
        return f"{numerator}{series}(t)"
    below = f"({denominator.strip()}) " if ") (" in denominator else denominator
    return f"{numerator or '1 '}/ {below}{series}(t)"
