"""Failed checks in whole sentences: what each found, and what that means for the user."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxid.base.errors import plural
from jaxid.model.description import Check

_MOST_FINDINGS = 4  # of one meaning; the tables of checks have them all
_SMALLEST_P = 0.001  # below which the tests' asymptotic p-values have no digits worth reading
_WEAK_P = 0.01  # a true model that takes a handful of tests often has one p above this that fails


class _Wording(NamedTuple):
    """`pattern` is sought at the start of "name: verdict", and its groups fill the `finding`."""

    pattern: str
    finding: str
    meaning: str


_UNEXPLAINED = "Treat the estimates and their errors with caution until you know why."
_CHANCE = "No other check fails and the evidence is weak, so this may also be chance."
_SPARE = (
    "Such a pair changes the model little, so the data say little of either, and a model of "
    "lower order may do as well."
)
_SCATTER = "Standard errors that do not allow for the extra scatter are too small."
_WIDENED = "The standard errors have been widened to allow for extra scatter."
_SHAPE = "The estimates may then mislead, so try another curve."
_CANCELLED = r"(noise |seasonal )?zeros( from .+?)?: A pole nearly cancels"
_LAG = r"(?:.*?(, most at lag \d+))?"

_WORDINGS = (
    _Wording(
        rf"whiteness of (.+): The {_LAG}",
        "the residuals of {0} are correlated in time{1}",
        "The model may miss some noise or dynamics, which would make its errors and bands wrong.",
    ),
    _Wording(
        rf"independence of (.+?) from (.+): The {_LAG}",
        "the input {1} still shows in the residuals of {0}{2}",
        "The model may miss part of the response, so check its delay and its order.",
    ),
    _Wording(
        r"(noise )?poles( from .+?)?: Unstable[^:]*(: .*?)\.(?= |$)",
        "the {0}model{1} has poles beyond the limit of stability{2}",
        "A simulation or a long forecast will diverge, which is right only if the system does too.",
    ),
    _Wording(rf"{_CANCELLED} ([^,:]+):", "a pole nearly cancels the {0}zero{1} at {2}", _SPARE),
    _Wording(rf"{_CANCELLED} (.+?):", "poles nearly cancel the {0}zeros{1} at {2}", _SPARE),
    _Wording(
        r"response of (.+?) to (.+?): It has not died out",
        "the response of {0} to {1} has not died out by the last lag",
        "The gain leaves out the rest of the response, so raise lags.",
    ),
    _Wording(r"Qt, total: ", "the data scatter more than the model expects", _SCATTER),
    _Wording(r"Qw, within conditions: ", "replicates vary more than the model expects", _SCATTER),
    _Wording(r"Qr, about the curve: ", "the means stray from the curve", _SHAPE),
    _Wording(
        r"F, lack of fit: ",
        "the curve misses the means by more than the replicates' own scatter explains",
        _SHAPE,
    ),
    _Wording(
        r"effects against covariates: The random effect of (.+?) goes with (.+?):",
        "the random effect of {0} goes with the covariate {1}",
        "Part of what looks like chance between subjects can be predicted, so give that "
        "covariate an effect.",
    ),
    _Wording(
        r"trend in the residuals of (.+?): The weighted residuals vary with (.+?):",
        "the weighted residuals of {0} vary with {1}",
        "The model of one subject may miss a feature of the data, which would bias the estimates.",
    ),
    _Wording(
        r"size of the residuals of (.+?): The weighted residuals (grow|shrink)",
        "the weighted residuals of {0} {1} with the prediction",
        "Some measurements get too much weight and others too little, so change the error model.",
    ),
)


def doubts(
    fitted: Sequence[Check] = (), new: Sequence[Check] = (), *, widened: bool = False
) -> list[str]:
    """Sentences on the checks that failed on the `fitted` data, and on any `new` data.

    `widened` says that the fit's errors allow for overdispersion.
    """
    # A check of the model alone, such as its poles', is the same on any data.
    seen = {(check.name, check.verdict, check.p) for check in fitted}
    places = [("", check) for check in fitted]
    places += [("on the new data, ", c) for c in new if (c.name, c.verdict, c.p) not in seen]
    findings: dict[str, list[str]] = {}
    for place, check in places:
        if check.passed is False:
            finding, meaning = _worded(check)
            meaning = _WIDENED if widened and meaning == _SCATTER else meaning
            findings.setdefault(meaning, []).append(_sentence(place + finding))
    texts = [text for meaning, found in findings.items() for text in _paragraph(found, meaning)]
    odds = [check.p or 0 for _, check in places if check.passed is False]
    return [*texts, _CHANCE] if len(odds) == 1 and odds[0] > _WEAK_P else texts


def _paragraph(findings: list[str], meaning: str) -> Iterator[str]:
    yield from findings[:_MOST_FINDINGS]
    if (more := len(findings) - _MOST_FINDINGS) > 0:
        yield f"The tables below list {plural(more, 'more failure')} of this kind."
    yield meaning


def _worded(check: Check) -> tuple[str, str]:
    """What was found, and what it means. A check that has no wording here is quoted."""
    odds = ""
    if check.p is not None and check.p >= 0:
        odds = f" (p < {_SMALLEST_P})" if check.p < _SMALLEST_P else f" (p = {check.p:#.2g})"
    for pattern, finding, meaning in _WORDINGS:
        if match := re.match(pattern, f"{check.name}: {check.verdict}"):
            return finding.format(*match.groups("")) + odds, meaning
    quoted = f', which says: "{_closed(check.verdict)}"' if check.verdict.strip() else ""
    return f'the fit fails the check "{check.name}"{odds}{quoted}', _UNEXPLAINED


def _closed(text: str) -> str:
    return text.strip() + ("" if text.strip().endswith((".", "?", "!")) else ".")


def _sentence(text: str) -> str:
    """A quotation brings its own full stop."""
    return text[0].upper() + text[1:] + ("" if re.search(r'[.?!]"$', text) else ".")
