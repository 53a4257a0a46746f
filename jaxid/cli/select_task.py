"""`task = "select"`: ARX terms by APR, or the orders of the config's model."""

from collections.abc import Callable
from dataclasses import replace

from jaxid.base.errors import plural
from jaxid.cli.building import build_model, build_prepared
from jaxid.cli.fit_outcome import fit_outcome
from jaxid.cli.outcome import Outcome
from jaxid.cli.schema import Config
from jaxid.polynomial.order_search import select_order
from jaxid.polynomial.selection import Selection, select_arx
from jaxid.report import fit_report, polynomials
from jaxid.report.page import Section


def run_selection(config: Config, announce: Callable[[str], None]) -> Outcome:
    announce("Reading the data")
    data = build_prepared(config)
    settings = config.select.model_dump(exclude_none=True, exclude_defaults=True)
    announce("Compiling and selecting")
    if config.model is not None:
        ranges = settings.pop("ranges", {})
        search = select_order(build_model(config.model), data[0], **settings, **ranges)  # type: ignore[arg-type]
        assert search.fit is not None
        announce("Drawing the report")
        outcome, table = fit_outcome(config, search.fit, data, None), search.summary(None)
        outcome.sections.insert(0, Section("Candidates", "From the best.", [search.summary()]))
        ranking = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
        outcome.result["selection"] = {"best": search.best, "ranking": ranking}
        return replace(
            outcome,
            checks=[search.summary(10), *outcome.checks],
            saved={**outcome.saved, "result.jaxid": search},
        )

    found = select_arx(data[0], **settings)
    announce("Drawing the report")
    outcome = fit_outcome(config, found.fit, data, None)
    text = "First the AR order is chosen, then the input terms in order of their S/N ratios."
    outcome.sections[0] = fit_report.parameters(found.fit, found.summary())
    outcome.sections.insert(1, Section("Selection", text, [polynomials.selection(found)]))
    outcome.result["selection"] = {"na": found.na, "lags": found.lags, "message": found.message}
    if found.padded.inputs:
        outcome.sections.insert(2, _responses(found))
    if (first := found.first_run) is not None:
        outcome.result["selection"] |= {
            "searched": found.searched,
            "change": found.change,
            "first_run": {"na": first.na, "lags": first.lags},
        }
    outcome.arrays.update(
        ar_curve=found.ar_curve, input_curve=found.input_curve, ratios=found.all_ratios
    )
    verdict = " ".join(filter(None, [_choice(found), outcome.verdict, found.message]))
    return replace(
        outcome,
        verdict=verdict,
        summary=found.summary(),
        saved={**outcome.saved, "result.jaxid": found},
    )


def _responses(found: Selection) -> Section:
    text = (
        "Dropping terms should smooth each response and narrow its band, but keep its shape. The "
        "minimal model's band takes the chosen terms as given."
    )
    return Section("Maximal and minimal models", text, [polynomials.selected_responses(found)])


def _choice(found: Selection) -> str:
    terms = [f"{plural(int(found.na), 'past value')} of {found.padded.outputs[0]}"]
    for name, lags in zip(found.padded.inputs, found.lags, strict=True):
        listed = f"{name} at {'lags' if len(lags) > 1 else 'lag'} {', '.join(map(str, lags))}"
        terms.append(listed if lags else f"no effect of {name}")
    return f"The data support {'; '.join(terms)}."
