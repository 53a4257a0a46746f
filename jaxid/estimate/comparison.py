"""Several fits of the same data, side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxid.base.errors import InputError
from jaxid.base.table import Table
from jaxid.estimate.result import Fit


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> Table:
    """AIC, BIC and likelihood-ratio tests, from the smallest model to the largest.

    Each test is against the row above, and is valid only if that model is a special case.
    """
    if isinstance(fits, list | tuple):
        fits = {f"model {i + 1}": fit for i, fit in enumerate(fits)}
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise InputError("compare takes a list of fits, or a dict of them by name.")
    for fit in fits.values():
        fit.require_single("compare")
    counts = {name: int(fit.n_obs) for name, fit in fits.items()}
    if len(set(counts.values())) > 1:
        raise InputError(
            f"Likelihoods compare only on the same data, but n_obs differs: {counts}. Give "
            "polynomial models one skip, or use select_order."
        )
    if not all(fit.was_fitted_to(next(iter(fits.values()))) for fit in fits.values()):
        raise InputError("Likelihoods compare only on the same data, and these fits had others.")

    if len({fit.model.diffuse_states for fit in fits.values()}) > 1:
        raise InputError(
            "These models have different numbers of diffuse states, so their ranking would depend "
            "on the data's unit. Compare their prediction errors with jid.validate."
        )

    best = {c: min(fits, key=lambda name: float(getattr(fits[name], c))) for c in ("aic", "bic")}
    rows, notes, smaller = [], [], None
    for name, fit in sorted(fits.items(), key=lambda item: float(item[1].dof)):
        test: list[Any] = [None] * 3
        tested = fit.method.maximises_likelihood and bool(fit.ok)
        if tested and smaller is not None and smaller.dof < fit.dof:
            ratio, extra = 2 * float(fit.loglik - smaller.loglik), int(fit.dof - smaller.dof)
            if (factor := fit.history.dispersion) != 1:
                ratio /= factor
                notes.append(f"The LR of {name} is divided by its dispersion, {factor:.4g}.")
            test = [ratio, extra, fit.history.p_value(max(ratio, 0), extra)]
            notes += filter(None, [fit.history._test_note(name, extra)])
        criteria = [
            float(x) for x in (fit.loglik, fit.aic, fit.aic - fits[best["aic"]].aic, fit.bic)
        ]
        rows.append([name, round(fit.dof.item(), 1), *criteria, *test])
        notes += [] if fit.ok else [f"{name} is not ok: {fit.status}."]
        smaller = fit if tested else None
    columns = ["model", "parameters", "loglik", "AIC", "ΔAIC", "BIC", "LR", "df", "p"]
    choice = f"AIC prefers {best['aic']}, and BIC {best['bic']}."
    caveat = "LR tests a row against the one above, and is valid only if they are nested."
    return Table(columns, rows, [choice, caveat, *dict.fromkeys(notes)])
