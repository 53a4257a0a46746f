"""`select_arx`: the orders, delays and gaps of an ARX model, chosen by the data."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxid.base.arrays import is_traced
from jaxid.base.errors import FitWarning, InputError, require_choice, require_count
from jaxid.base.node import replaced
from jaxid.base.status import Status
from jaxid.base.stored import storable
from jaxid.base.table import Summarised, Table
from jaxid.data.records import DataLike, Records, as_list, as_records
from jaxid.estimate.findings import Findings
from jaxid.estimate.history import History
from jaxid.estimate.result import Fit, make_fit
from jaxid.estimate.uncertainty import Uncertainty
from jaxid.execution.program import program
from jaxid.numerics.small import outer
from jaxid.numerics.tolerances import COLLINEAR
from jaxid.polynomial.least_squares import LeastSquares, closed_form
from jaxid.polynomial.model import Polynomial
from jaxid.polynomial.named import ARX
from jaxid.polynomial.reduction import CRITERIA, reduce
from jaxid.polynomial.regression import triangle
from jaxid.polynomial.structure import Structure

# An input's lag that the others explain to within this share adds nothing of its own.
_LEAST_NOVELTY = 1e-3


@storable
class Selection(Summarised, eqx.Module):
    """The result of `select_arx`. It is a pytree, so under `vmap` every array gains an axis.

    Attributes:
        padded: The chosen model's fit, in the maximal model's shapes with zeros for the rest.
        kept: Which of its coefficients were chosen, `(k,)`.
        ar_curve: The criterion with 0, 1, … AR terms and every input term, `(na + 1,)`.
        input_curve: The criterion with the 0, 1, … strongest input terms, `(terms + 1,)`.
    """

    padded: Fit
    kept: Bool[Array, " k"]
    ar_curve: Float[Array, " na+1"]
    input_curve: Float[Array, " terms+1"]
    all_ratios: Float[Array, " terms"]
    novelty: Float[Array, " terms"]
    criterion: str = eqx.field(static=True)

    @property
    def maximal(self) -> Structure:
        """The orders of the maximal model."""
        return self.padded.model.structure  # type: ignore[attr-defined]

    @property
    def _single(self) -> bool:
        return not is_traced(self.kept) and np.ndim(self.kept) == 1

    def _by_input(self, terms: Any) -> list[Any]:
        ends = np.cumsum([0, *self.maximal.nb])
        return [terms[..., ends[j] : ends[j + 1]] for j in range(len(self.maximal.nb))]

    @property
    def na(self) -> int | Array:
        """The AR order."""
        if self._single:
            return int(np.sum(np.asarray(self.kept)[: self.maximal.na]))
        return jnp.sum(self.kept[..., : self.maximal.na], axis=-1)

    @property
    def masks(self) -> list[Bool[Array, " nb"]]:
        """For each input, which of the maximal model's lags were chosen, `(nb,)`."""
        kept = np.asarray(self.kept) if self._single else self.kept
        return self._by_input(kept[..., self.maximal.na :])

    @property
    def lags(self) -> list[Any]:
        """For each input, a list of the chosen lags. Under `jit` or in a batch: `masks`."""
        if not self._single:
            return self.masks
        return [
            (nk + np.flatnonzero(mask)).tolist()
            for nk, mask in zip(self.maximal.nk, self.masks, strict=True)
        ]

    @property
    def ratios(self) -> list[Float[Array, " nb"]]:
        """For each input, the S/N ratio (18) of each of the maximal model's lags, `(nb,)`."""
        return self._by_input(self.all_ratios)

    @property
    def fit(self) -> Fit:
        """The chosen model, on the maximal one's rows. Under `jit` or in a batch: `padded`."""
        if not self._single:
            return self.padded
        lags, padded = self.lags, jax.device_get(self.padded)
        structure = replace(
            self.maximal,
            na=int(self.na),
            nb=tuple(own[-1] - own[0] + 1 if own else 0 for own in lags),
            nk=tuple(own[0] if own else 0 for own in lags),
            gaps=tuple(
                (j, lag)
                for j, own in enumerate(lags)
                if own
                for lag in range(own[0], own[-1])
                if lag not in own
            ),
            skip=self.maximal.margins,
        )
        kept = np.flatnonzero(np.append(self.kept, True))
        uncertainty = jax.tree.map(lambda x: x[np.ix_(*[kept] * x.ndim)], padded.uncertainty)
        model = padded.model.with_structure(structure)
        return replace(
            padded,
            model=model,
            estimates=padded.estimates[kept],
            uncertainty=uncertainty,
            on_bound=padded.on_bound[kept],
        )

    @property
    def message(self) -> str:
        """Any warnings about the inputs, and about a choice at the edge of the maximal model."""
        if not self._single:
            raise InputError("A selection has text only when it is single and outside jit.")
        s, sentences = self.maximal, []
        if s.na and self.na == s.na:
            sentences.append(f"The AR order is the largest allowed, {s.na}. Raise na.")
        novelties = self._by_input(np.asarray(self.novelty))
        paths = zip(self.padded.inputs, self.lags, novelties, s.nk, s.nb, strict=True)
        for name, lags, novelty, first, count in paths:
            if (novelty < _LEAST_NOVELTY).any():
                sentences.append(
                    f"Input {name!r} does not excite {count} lags, or repeats another input. "
                    "Search fewer lags, or use a richer input."
                )
            # Lag 0 or 1 is where causality ends, not where the search did.
            edges = {first + count - 1, *{first} - {0, 1}} & set(lags) if count > 1 else set()
            sentences += [
                f"Lag {lag} of {name!r} is at the edge of the search. Widen it."
                for lag in sorted(edges)
            ]
        return " ".join(sentences)

    def summary(self) -> Table:
        """The chosen model's estimates and equation."""
        notes, table = [self.message] if self.message else [], self.fit.summary()
        lags = "".join(
            f"; lags of {name}: {own or 'none'}"
            for name, own in zip(self.padded.inputs, self.lags, strict=True)
        )
        rows = [row for row in table.rows if row[-1] != "fixed"]
        choice = f"Chosen by {self.criterion}: na = {self.na}{lags}."
        return Table(table.columns, rows, [choice, *table.notes, *notes])


def select_arx(
    data: DataLike,
    na: int = 10,
    lags: Sequence[Any] = (0, 9),
    criterion: str = "mdl",
    *,
    offset: bool = False,
) -> Selection:
    """Reduce a maximal ARX model to the terms that the data support.

    Every candidate is scored on the maximal model's rows. The standard errors take the chosen
    terms as given.

    Args:
        data: One record or a list, with one output and no gaps.
        na: The largest AR order.
        lags: The first and last lag to search, for all inputs or for each. They may be negative.
        criterion: "mdl", "aic", "bic", or "strict", which has twice BIC's penalty.
        offset: Keep a constant term in every candidate.
    """
    require_choice("criterion", criterion, CRITERIA)
    records, first_record = as_records(data), as_list(data)[0]
    nu = records.channels[1]
    for_each = np.iterable(lags) and any(np.ndim(entry) for entry in lags)
    pairs = list(lags) if for_each else [lags] * nu
    if len(pairs) != nu or any(np.shape(pair) != (2,) for pair in pairs):
        raise InputError(
            f"lags must be a pair (first, last), or one for each of the {nu} inputs, not {lags!r}."
        )
    nk = [require_count("A first lag", pair[0], -(10**9)) for pair in pairs]
    nb = [
        require_count("A last lag", pair[1], first) - first + 1
        for pair, first in zip(pairs, nk, strict=True)
    ]
    maximal = _maximal(require_count("na", na, 0), tuple(nb), tuple(nk), bool(offset))
    model = maximal.shaped_for(records)
    if len(model.space.names) == 1:
        raise InputError("With na=0 and no inputs there is nothing to select.")
    model.check_data(records)
    found = _select(criterion, model, records.rounded())
    found = replaced(found, padded=found.padded.named_like(first_record))
    if not is_traced(found.kept) and found.message:
        warnings.warn(found.message, FitWarning, stacklevel=2)
    return found


@cache
def _maximal(na: int, nb: tuple[int, ...], nk: tuple[int, ...], offset: bool) -> Polynomial:
    with jax.ensure_compile_time_eval():
        return ARX(na, nb, nk, offset=offset)


@program(0)
def _select(criterion: str, model: Polynomial, records: Records) -> Selection:
    found = triangle(model.structure, records)
    reduced, k = reduce(found, model.structure, criterion), len(found.size) - 1
    minimum = closed_form(found, np.arange(k), reduced.scaled, reduced.squares)
    # (41), with the noise variance (43) of the maximal model.
    units = found.size[-1] / found.size[:-1]
    covariance = found.R[-1, -1] ** 2 / (found.rows - k) * reduced.inverse * outer(units, units)
    covariance = block_diag(covariance, 2 * minimum.x[-1] ** 2 / found.rows)
    uncertain = jnp.append(jnp.diagonal(reduced.inverse) > 1 / COLLINEAR.share, False)
    null = jnp.diag(1.0 * uncertain)
    uncertainty = Uncertainty(covariance, null, jnp.append(units, 1), uncertain)
    fit = make_fit(
        model,
        LeastSquares(),
        records,
        estimates=minimum.x,
        uncertainty=uncertainty,
        loglik=-minimum.value,
        history=History(*minimum.progress),
        status_code=jnp.where(uncertain.any(), Status.INSEPARABLE, minimum.status),
        dof=jnp.sum(reduced.kept) + 1,
        _findings=Findings.none(*records.channels)._replace(residual_dof=1.0 * (found.rows - k)),
    )
    curves = reduced.ar_curve, reduced.input_curve
    return Selection(fit, reduced.kept, *curves, reduced.ratios, reduced.novelty, criterion)
