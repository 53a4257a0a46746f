"""`task = "analyse"`: what the data show without a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxid import signals
from jaxid.base.errors import InputError
from jaxid.base.table import Table
from jaxid.cli.building import build_prepared
from jaxid.cli.outcome import Outcome
from jaxid.cli.schema import AnalyseSection, Config
from jaxid.data.measurements import Data
from jaxid.report import fit_report
from jaxid.report import signals as plot
from jaxid.report.page import Section
from jaxid.report.style import cycles_per, time_unit
from jaxid.signals.description import usual_lags
from jaxid.signals.series import as_series, is_constant


@dataclass
class Findings:
    """What the analyses gather for the report, result.json and arrays.npz."""

    settings: AnalyseSection
    dt: float
    unit: str  # of time
    sentences: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=lambda: {"channels": {}, "pairs": []})
    arrays: dict[str, Any] = field(default_factory=dict)

    def keep(self, suffix: str, result: Any, *names: str) -> None:
        self.arrays |= {f"{name}_{suffix}": getattr(result, name) for name in names}


def run_analysis(config: Config, announce: Callable[[str], None]) -> Outcome:
    announce("Reading the data")
    records, _, preparation = build_prepared(config)
    if len(records) > 1:
        raise InputError("An analysis takes one record. Drop data.record, and choose prepare.rows.")
    (data,) = records
    if data.dt is None:
        raise InputError("An analysis needs evenly spaced rows. Set prepare.resample to a spacing.")
    announce("Analysing")
    found = Findings(config.analyse, float(data.dt), time_unit(data))
    found.sections += [
        Section("Data", "As analysed.", [plot.data(data)]),
        *fit_report.preparation(preparation),
    ]
    found.figures["preparation"] = fit_report.removed(preparation)
    channels = dict(zip(data.outputs + data.inputs, np.hstack([data.y, data.u]).T, strict=True))
    for name, x in channels.items():
        as_series(repr(name), x, rows=8, gaps=True)
    _breathing(found, data)
    rows = [_one_series(found, str(i), *channel) for i, channel in enumerate(channels.items())]
    for source in data.inputs:
        for target in data.outputs:
            _pair(found, (source, target), channels[source], channels[target])
    columns = ["channel", "mean", "variance", "Durbin-Watson", "Ljung-Box p", "peak frequency"]
    summary, verdict = Table(columns, rows, found.sentences), " ".join(found.sentences)
    result = {"status": "completed", "message": verdict, **found.figures}
    return Outcome(True, verdict, summary, result, found.arrays, found.sections)


def _one_series(found: Findings, suffix: str, name: str, x: np.ndarray) -> list[Any]:
    described, peak = signals.describe(x, found.settings.lags), None
    items: list[Any] = [described.summary(), plot.correlations(described, name)]
    found.keep(suffix, described, "acf", "acf_stderr", "pacf")
    if np.isnan(x).any():
        found.sentences.append(
            f"{name} has gaps, so it has no spectrum; prepare.resample bridges them."
        )
    else:
        spectrum = signals.spectrum(x, found.dt, **found.settings.smoothing())
        peak = float(spectrum.frequency[np.argmax(spectrum.sxx)])
        place = f"at {peak:.3g} {cycles_per(found.unit)}" if peak else "in its slowest band"
        found.sentences.append(f"The spectrum of {name} peaks {place}.")
        found.keep(suffix, spectrum, "frequency", "sxx", "bandwidth", "dof")
        items.append(plot.spectrum(spectrum, name, time_unit=found.unit))
    found.sections.append(Section(name, "Dashed lines and bands span 95%.", items))
    plain = {key: float(getattr(described, key)) for key in ("mean", "variance", "durbin_watson")}
    tests = {key: getattr(described, key)._asdict() for key in ("box_pierce", "ljung_box")}
    found.figures["channels"][name] = {**plain, **tests, "peak_frequency": peak}
    return [name, *plain.values(), float(described.ljung_box.p), peak]


def _pair(found: Findings, names: tuple[str, str], u: np.ndarray, y: np.ndarray) -> None:
    settings, title = found.settings, " → ".join(names)
    suffix = f"pair{len(found.figures['pairs'])}"
    lags = settings.lags or usual_lags(len(u))
    order = min(17, len(u) // 10) if settings.prewhiten is None else settings.prewhiten
    white = signals.prewhiten(u, order, y)
    figures: dict[str, Any] = {"input": names[0], "output": names[1]}
    found.figures["pairs"].append(figures)
    if white.y is not None and np.sum(~np.isnan(white.y)) > lags + 1:
        found.arrays[f"ccf_{suffix}"] = correlations = signals.ccf(white.x, white.y, lags)
        text = f"After prewhitening of order {order}. At positive lags the output follows."
        drawn = plot.cross_correlation(correlations, len(u) - order, title)
        found.sections.append(Section(f"{title}: cross-correlation", text, [drawn]))
    if np.isnan(y).any():
        return

    transfer = signals.transfer_function(u, y, found.dt, **settings.smoothing())
    cross, top = transfer.spectra, int(np.argmax(transfer.spectra.sxx))
    coherence, threshold = float(cross.coherence[top]), cross.coherence_threshold()[top]
    figures |= {"frequency": cross.frequency[top], "coherence": coherence, "threshold": threshold}
    figures |= {"gain": transfer.gain[top], "phase": transfer.phase[top]}
    found.sentences.append(
        f"At the peak of {names[0]}, its coherence with {names[1]} is {coherence:.2f}, "
        f"{'above' if coherence > threshold else 'within'} the {threshold:.2f} that chance reaches."
    )
    found.keep(suffix, cross, "frequency", "sxy", "coherence", "phase")
    found.keep(suffix, transfer, "gain")
    items = [
        plot.cross_spectrum(cross, names, time_unit=found.unit),
        plot.transfer_function(transfer, title, time_unit=found.unit),
    ]
    found.sections.append(
        Section(f"{title}: spectra", "A negative phase is a lag of the output.", items)
    )

    if settings.impulse > 0 and len(u) >= 64:
        reach = min(settings.impulse, len(u) // 32)
        impulse = signals.impulse_response(u, y, reach)
        noise = np.asarray(signals.noise_series(u, y, impulse))[reach:]
        found.arrays |= {f"impulse_{suffix}": impulse, f"noise_{suffix}": noise}
        items = [plot.pulse_response(impulse, title)]
        if not is_constant(noise):
            items.append(plot.correlations(signals.describe(noise, lags), "noise"))
        text = "With the noise that it leaves. Both are poor if the input has a narrow band."
        found.sections.append(Section(f"{title}: impulse response", text, items))


def _breathing(found: Findings, data: Data) -> None:
    settings, smoothing = found.settings, found.settings.smoothing()
    if settings.mechanics is not None:
        if (len(data.inputs), len(data.outputs)) != (1, 1):
            raise InputError(
                "analyse.mechanics takes pressure as the input and flow as the output."
            )
        terms = settings.mechanics.model_dump()
        units = {key: terms.pop(key) for key in ("pressure_unit", "volume_unit")}
        lung = signals.mechanics(data.u, data.y, found.dt, **terms)
        work = signals.work(data.u, data.y, found.dt, **units, **smoothing)
        values = {name: {"value": v, "stderr": lung.stderr[name]} for name, v in lung.value.items()}
        found.figures |= {"mechanics": values, "work": work.work, "power": work.power}
        found.keep("work", work, "frequency", "density")
        power = f"{work.power:.3g} J per {found.unit or 'unit of time'}"
        total = f"Breathing takes {work.work:.3g} J, or {power}."
        found.sentences.append(total)
        found.sections.append(
            Section(
                "Mechanics and work", total, [lung.summary(), plot.work(work, time_unit=found.unit)]
            )
        )
    if settings.effort is not None:
        if len(data.outputs) != 1:
            raise InputError("analyse.effort takes one output: the volume or the impedance.")
        window = settings.effort.window
        found.figures["effort"] = W = signals.effort(
            data.y, found.dt, window, settings.effort.scale
        )
        flow = signals.flow_spectrum(data.y, found.dt, **smoothing)
        found.keep("flow", flow, "frequency", "sxx", "bandwidth", "dof")
        found.sentences.append(
            f"The effort W ranges from {float(W.min()):.4g} to {float(W.max()):.4g}."
        )
        items = [
            plot.effort(W, window * found.dt, time_unit=found.unit),
            plot.spectrum(flow, "first difference", time_unit=found.unit),
        ]
        text = "The first difference measures flow, and damps slow artefacts such as sighs."
        found.sections.append(Section("Effort", text, items))
