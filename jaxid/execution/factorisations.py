"""LAPACK on the host, as JAX calls it: a matrix that cannot be factorised gives NaN."""

import numpy as np


def eigh(lower: bool, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors, and then the eigenvalues."""
    try:  # every fit needs this one, and SciPy takes longer to import than a small fit to run
        values, vectors = np.linalg.eigh(a, "L" if lower else "U")
    except np.linalg.LinAlgError:
        return a * np.nan, a[0] * np.nan
    return vectors, values


def cholesky(a: np.ndarray) -> np.ndarray:
    try:  # SciPy has a BLAS of its own, whose threads would wait for NumPy's to give way
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return a * np.nan


def lu(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors in one matrix, the rows that were swapped, and the order that this gives."""
    from scipy.linalg import get_lapack_funcs

    factors, swaps, _ = get_lapack_funcs("getrf", [a])(a)
    order = list(range(len(a)))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    return factors, swaps.astype(np.int32), np.array(order, np.int32)


def triangular_solve(flags: dict[str, bool], a: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.linalg import get_blas_funcs

    return get_blas_funcs("trsm", [a, b])(1.0, a, b, **flags)


def svd(full: bool, a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular values, and then the left and the right vectors."""
    from scipy.linalg import get_lapack_funcs

    finite = np.isfinite(a).all()  # LAPACK may never return otherwise
    u, s, vt, failed = get_lapack_funcs("gesdd", [a])(a if finite else np.zeros_like(a), 1, full)
    return (s, u, vt) if finite and not failed else (s * np.nan, u * np.nan, vt * np.nan)
