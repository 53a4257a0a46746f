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
from jaxid.polynomial.reduction import CRITERIA, Solution, reduce
from jaxid.polynomial.regression import Triangle, triangle
from jaxid.polynomial.second_run import Change, narrower_lags, response_change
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
        maximal_fit: The maximal model's own fit. It is None in a file saved without it.
        first_run: With `narrow`, the selection among the wider lags; otherwise None.
    """

    padded: Fit
    kept: Bool[Array, " k"]
    ar_curve: Float[Array, " na+1"]
    input_curve: Float[Array, " terms+1"]
    all_ratios: Float[Array, " terms"]
    novelty: Float[Array, " terms"]
    criterion: str = eqx.field(static=True)
    maximal_fit: Fit | None = None
    first_run: "Selection | None" = None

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
    def searched(self) -> list[tuple[int, int]]:
        """For each input, the first and last lag of the maximal model."""
        return [(nk, nk + nb - 1) for nk, nb in zip(self.maximal.nk, self.maximal.nb, strict=True)]

    @property
    def change(self) -> Float[np.ndarray, " nu"]:
        """How far each impulse response is from the first run's, over the larger one, `(nu,)`."""
        return self._change().share

    def _change(self) -> Change:
        if self.first_run is None or not self._single:
            raise InputError("change needs a single selection with narrow, outside jit.")
        assert self.first_run.maximal_fit is not None
        return response_change(self.first_run.padded, self.padded, self.first_run.maximal_fit)

    @property
    def message(self) -> str:
        """Any warnings: of poor inputs, a choice at an edge, or a second run that is too narrow."""
        if not self._single:
            raise InputError("A selection has text only when it is single and outside jit.")
        s, sentences = self.maximal, []
        if s.na and self.na == s.na:
            sentences.append(f"The AR order is the largest allowed, {s.na}. Raise na.")
        novelties = self._by_input(np.asarray(self.novelty))
        widest = (self.first_run or self).searched
        paths = zip(self.padded.inputs, self.lags, novelties, widest, s.nb, strict=True)
        for name, lags, novelty, (first, last), count in paths:
            if (novelty < _LEAST_NOVELTY).any():
                sentences.append(
                    f"Input {name!r} does not excite {count} lags, or repeats another input. "
                    "Search fewer lags, or use a richer input."
                )
            # Lag 0 or 1 is where causality ends, not where the search did.
            edges = {last, *{first} - {0, 1}} & set(lags) if last > first else set()
            sentences += [
                f"Lag {lag} of {name!r} is at the edge of the search. Widen it."
                for lag in sorted(edges)
            ]
        return " ".join([*sentences, *self._too_narrow()])

    def _too_narrow(self) -> list[str]:
        if self.first_run is None:
            return []
        paths = zip(self.padded.inputs, self.searched, *self._change(), strict=True)
        return [
            f"The second run changed the response to {name!r} by {share:.0%}, so lags {first} to "
            f"{last} are probably too few. Give narrow more lags, or keep the first run."
            for name, (first, last), share, dramatic in paths
            if dramatic
        ]

    def _narrowing(self) -> list[str]:
        if self.first_run is None:
            return []
        paths = zip(self.padded.inputs, self.searched, self.change, strict=True)
        each = "; ".join(
            f"lags {first} to {last} of {name}, whose response changed by {share:.0%}"
            for name, (first, last), share in paths
        )
        return [f"A first run chose na = {self.first_run.na}. The second searched {each}."]

    def summary(self) -> Table:
        """The chosen model's estimates and equation."""
        notes, table = [self.message] if self.message else [], self.fit.summary()
        lags = "".join(
            f"; lags of {name}: {own or 'none'}"
            for name, own in zip(self.padded.inputs, self.lags, strict=True)
        )
        rows = [row for row in table.rows if row[-1] != "fixed"]
        choice = f"Chosen by {self.criterion}: na = {self.na}{lags}."
        return Table(table.columns, rows, [choice, *self._narrowing(), *table.notes, *notes])


def select_arx(
    data: DataLike,
    na: int = 10,
    lags: Sequence[Any] = (0, 9),
    criterion: str = "mdl",
    *,
    offset: bool = False,
    narrow: bool | Sequence[Any] = False,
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
        narrow: Run again among fewer lags, since input terms that span a whole response can stand
            in for AR terms. Give the lags as for `lags`, or True to end each input's where the
            first run's response has mostly passed and no later term is needed. It warns if a
            response changes its shape.
    """
    require_choice("criterion", criterion, CRITERIA)
    records, first_record = as_records(data), as_list(data)[0]
    nu, na = records.channels[1], require_count("na", na, 0)
    wide = _lag_pairs("lags", lags, nu)
    given = None if isinstance(narrow, bool | np.bool_) else _narrow_pairs(narrow, wide)

    def run(pairs: list[tuple[int, int]]) -> Selection:
        nb, nk = tuple(b - a + 1 for a, b in pairs), tuple(a for a, _ in pairs)
        model = _maximal(na, nb, nk, bool(offset)).shaped_for(records)
        if len(model.space.names) == 1:
            raise InputError("With na=0 and no inputs there is nothing to select.")
        model.check_data(records)
        found = _select(criterion, model, records.rounded())
        assert found.maximal_fit is not None
        padded, maximal = (x.named_like(first_record) for x in (found.padded, found.maximal_fit))
        return replaced(found, padded=padded, maximal_fit=maximal)

    found = run(wide)
    if given is not None or narrow:
        if not nu:
            raise InputError("narrow is for the lags of inputs, and the data have none.")
        assert found.maximal_fit is not None
        narrower = given or narrower_lags(found.padded, found.maximal_fit, wide)
        found = replaced(run(narrower), first_run=found)
    if not is_traced(found.kept) and (message := found.message):
        warnings.warn(message, FitWarning, stacklevel=2)
    return found


def _lag_pairs(name: str, lags: Sequence[Any], nu: int) -> list[tuple[int, int]]:
    for_each = np.iterable(lags) and any(np.ndim(entry) for entry in lags)
    pairs = list(lags) if for_each else [lags] * nu
    if len(pairs) != nu or any(np.shape(pair) != (2,) for pair in pairs):
        raise InputError(
            f"{name} must be a pair (first, last), or one for each of the {nu} inputs, "
            f"not {lags!r}."
        )
    firsts = [require_count("A first lag", pair[0], -(10**9)) for pair in pairs]
    return [
        (first, require_count("A last lag", pair[1], first))
        for pair, first in zip(pairs, firsts, strict=True)
    ]


def _narrow_pairs(narrow: Sequence[Any], wide: list[tuple[int, int]]) -> list[tuple[int, int]]:
    pairs = _lag_pairs("narrow", narrow, len(wide))
    for inner, outer_pair in zip(pairs, wide, strict=True):
        if inner[0] < outer_pair[0] or inner[1] > outer_pair[1]:
            raise InputError(f"narrow must lie within lags, but {inner} is not in {outer_pair}.")
    return pairs


@cache
def _maximal(na: int, nb: tuple[int, ...], nk: tuple[int, ...], offset: bool) -> Polynomial:
    with jax.ensure_compile_time_eval():
        return ARX(na, nb, nk, offset=offset)


@program(0)
def _select(criterion: str, model: Polynomial, records: Records) -> Selection:
    found = triangle(model.structure, records)
    reduced = reduce(found, model.structure, criterion)
    minimal, maximal = (_fit(model, records, found, x) for x in (reduced.minimal, reduced.maximal))
    curves = reduced.ar_curve, reduced.input_curve
    kept = reduced.minimal.kept
    return Selection(minimal, kept, *curves, reduced.ratios, reduced.novelty, criterion, maximal)


def _fit(model: Polynomial, records: Records, found: Triangle, reduced: Solution) -> Fit:
    k = len(found.size) - 1
    minimum = closed_form(found, np.arange(k), reduced.scaled, reduced.squares)
    # (41), with the noise variance (43) of the maximal model.
    units = found.size[-1] / found.size[:-1]
    covariance = found.R[-1, -1] ** 2 / (found.rows - k) * reduced.inverse * outer(units, units)
    covariance = block_diag(covariance, 2 * minimum.x[-1] ** 2 / found.rows)
    uncertain = jnp.append(jnp.diagonal(reduced.inverse) > 1 / COLLINEAR.share, False)
    null = jnp.diag(1.0 * uncertain)
    uncertainty = Uncertainty(covariance, null, jnp.append(units, 1), uncertain)
    return make_fit(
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
