"""The respiratory parts of an analysis: mechanics, work and effort."""

import numpy as np

from jaxid import signals
from jaxid.base.errors import InputError
from jaxid.cli.findings import Findings
from jaxid.cli.schema import EffortSection, MechanicsSection
from jaxid.data.measurements import Data
from jaxid.report import signals as plot
from jaxid.report.page import Section
from jaxid.report.style import named


def mechanics_and_work(found: Findings, data: Data, settings: MechanicsSection) -> None:
    if (len(data.inputs), len(data.outputs)) != (1, 1):
        raise InputError("analyse.mechanics takes pressure as the input and flow as the output.")
    terms = settings.model_dump()
    units = {key: terms.pop(key) for key in ("pressure_unit", "volume_unit")}
    lung = signals.mechanics(data.u, data.y, found.dt, **terms)
    (found.sentences if lung.ok else found.doubts).append(lung.message)
    values = {name: {"value": v, "stderr": lung.stderr[name]} for name, v in lung.value.items()}
    quality = {"ok": bool(lung.ok), "r_squared": lung.r_squared, "leak": lung.leak}
    found.figures |= {"mechanics": values, "mechanics_fit": quality}
    found.keep("mechanics", lung, "fitted")
    if lung.breaths is not None:
        quality["breaths"] = int(np.sum(lung.breaths.used))
        found.keep("breaths", lung.breaths, "start", "r_squared", "leak", "used")
        found.arrays |= {f"{name}_breaths": x for name, x in lung.breaths.value.items()}
    name = named(data, data.inputs[0])
    drawn = plot.mechanics(lung, data.u, found.dt, name, time_unit=found.unit)
    text = "The equation of motion, fitted to the pressure."
    found.sections.append(Section("Mechanics", text, [lung.summary(), drawn]))

    work = signals.work(data.u, data.y, found.dt, **units, **found.settings.smoothing())
    found.figures |= {"work": work.work, "power": work.power}
    found.keep("work", work, "frequency", "density")
    power = f"{work.power:.3g} J per {found.unit or 'unit of time'}"
    total = f"Breathing takes {work.work:.3g} J, or {power}."
    found.sentences.append(total)
    found.sections.append(Section("Work", total, [plot.work(work, time_unit=found.unit)]))


def effort(found: Findings, data: Data, settings: EffortSection) -> None:
    if len(data.outputs) != 1:
        raise InputError("analyse.effort takes one output: the volume or the impedance.")
    found.figures["effort"] = W = signals.effort(data.y, found.dt, settings.window, settings.scale)
    flow = signals.flow_spectrum(data.y, found.dt, **found.settings.smoothing())
    found.keep("flow", flow, "frequency", "sxx", "bandwidth", "dof")
    found.sentences.append(
        f"The effort W ranges from {float(W.min()):.4g} to {float(W.max()):.4g}."
    )
    items = [
        plot.effort(W, settings.window * found.dt, time_unit=found.unit),
        plot.spectrum(flow, "first difference", time_unit=found.unit),
    ]
    text = "The first difference measures flow, and damps slow artefacts such as sighs."
    found.sections.append(Section("Effort", text, items))
