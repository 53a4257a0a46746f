"""`task = "analyse"`: what the data show without a model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxid import signals
from jaxid.base.errors import InputError
from jaxid.base.table import Table
from jaxid.cli import analyse_breathing
from jaxid.cli.building import build_prepared
from jaxid.cli.findings import Findings, with_errors
from jaxid.cli.outcome import Outcome
from jaxid.cli.schema import Config, PrepareSection
from jaxid.report import fit_report
from jaxid.report import signals as plot
from jaxid.report.page import Section
from jaxid.report.style import cycles_per, time_unit
from jaxid.signals.description import usual_lags
from jaxid.signals.series import as_series, is_constant
from jaxid.signals.smoothing import Smoother
from jaxid.signals.spectra import CrossSpectrum, Spectrum
from jaxid.signals.transfer import TransferFunction

_LEVEL = 0.05  # of the test of prewhitening
_REACH = 1 / 4  # of a smoother's memory: later lags of an impulse response are much shrunk
_FEWEST_VALUES, _FEWEST_ROWS = 8, 64  # to describe a series, and for an impulse response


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
        as_series(repr(name), x, rows=_FEWEST_VALUES, gaps=True)
    if config.analyse.mechanics is not None:
        analyse_breathing.mechanics_and_work(found, data, config.analyse.mechanics)
    if config.analyse.effort is not None:
        analyse_breathing.effort(found, data, config.analyse.effort)
    rows = [_one_series(found, str(i), *channel) for i, channel in enumerate(channels.items())]
    for source in data.inputs:
        for target in data.outputs:
            _pair(found, (source, target), channels[source], channels[target])
    columns = ["channel", "mean", "variance", "Durbin-Watson", "Ljung-Box p", "peak frequency"]
    if config.analyse.bands:
        _note_damping(found, config.prepare, bool(data.inputs))
    sentences = found.doubts + found.sentences
    summary, verdict = Table(columns, rows, sentences), " ".join(sentences)
    result = {"status": "completed", "message": verdict, **found.figures}
    return Outcome(
        True,
        verdict,
        summary,
        result,
        found.arrays,
        found.sections,
        found.tables,
        doubts=bool(found.doubts),
    )


def _note_damping(found: Findings, prepare: PrepareSection, has_inputs: bool) -> None:
    methods = {"interpolation": prepare.interpolation, "hold": prepare.hold if has_inputs else None}
    damping = [f"prepare.{key}" for key, method in methods.items() if method in ("zero", "linear")]
    if prepare.resample is not None and damping:
        found.sentences.append(
            "Resampling by lines or steps takes power from the faster bands. For heartbeats, set "
            f'{" and ".join(damping)} to "cubic".'
        )


def _one_series(found: Findings, suffix: str, name: str, x: np.ndarray) -> list[Any]:
    described, peak = signals.describe(x, found.settings.lags), None
    items: list[Any] = [described.summary(), plot.correlations(described, name)]
    found.keep(suffix, described, "acf", "acf_stderr", "pacf")
    found.arrays[f"autocovariance_{suffix}"] = described.variance * described.acf
    figures: dict[str, Any] = {}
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
        if found.settings.bands:
            figures["band_powers"], table = _band_powers(found, name, spectrum)
            items.append(table)
        if found.settings.period is not None:
            items.append(_periods(found, suffix, name, x, found.settings.period))
    found.sections.append(Section(name, "Dashed lines and bands span 95%.", items))
    plain = {key: float(getattr(described, key)) for key in ("mean", "variance", "durbin_watson")}
    tests = {key: getattr(described, key)._asdict() for key in ("box_pierce", "ljung_box")}
    found.figures["channels"][name] = {**plain, **tests, "peak_frequency": peak, **figures}
    return [name, *plain.values(), float(described.ljung_box.p), peak]


def _band_table(found: Findings, quantity: str, numbers: dict[str, dict[str, float]]) -> Table:
    rows = [[band, *found.settings.bands[band], *entry.values()] for band, entry in numbers.items()]
    others = list(next(iter(numbers.values())))[4:]
    columns = ["band", "from", "to", quantity, f"{quantity} ±", "lower 95%", "upper 95%", *others]
    found.tables.append(Table(columns, rows))
    return found.tables[-1]


def _band_powers(found: Findings, name: str, spectrum: Spectrum) -> tuple[dict[str, Any], Table]:
    bands = found.settings.bands
    powers = {band: with_errors(spectrum.band_power(*ends)) for band, ends in bands.items()}
    return powers, _band_table(found, f"power of {name}", powers)


def _band_gains(found: Findings, title: str, cross: CrossSpectrum) -> tuple[dict[str, Any], Table]:
    gains = {}
    for band, ends in found.settings.bands.items():
        gain = cross.band_gain(*ends)
        gains[band] = with_errors(gain) | {"coherence": float(gain.coherence)}
    return gains, _band_table(found, f"gain of {title}", gains)


def _periods(found: Findings, suffix: str, name: str, x: np.ndarray, rows: int) -> Figure:
    if len(x) < 2 * rows:
        raise InputError(f"analyse.period is {rows} rows, so these {len(x)} hold fewer than two.")
    spectra = signals.period_spectra(x, found.dt, rows, **found.settings.smoothing())
    found.keep(f"periods_{suffix}", spectra, "frequency", "sxx")
    title = f"{name}, every {rows * found.dt:.4g} {found.unit}".rstrip()
    return plot.spectra(spectra, title, time_unit=found.unit)


def _pair(found: Findings, names: tuple[str, str], u: np.ndarray, y: np.ndarray) -> None:
    suffix = f"pair{len(found.figures['pairs'])}"
    lags = found.settings.lags or usual_lags(len(u))
    figures: dict[str, Any] = {"input": names[0], "output": names[1]}
    found.figures["pairs"].append(figures)
    figures |= _covariances(found, suffix, names, u, y, lags)
    figures |= _cross_correlation(found, suffix, names, u, y, lags)
    if np.isnan(y).any():
        return
    transfer = signals.transfer_function(u, y, found.dt, **found.settings.smoothing())
    figures |= _transfer(found, suffix, names, transfer)
    figures |= _impulse(found, suffix, names, u, y, transfer.spectra.smoother)


def _covariances(
    found: Findings, suffix: str, names: tuple[str, str], u: np.ndarray, y: np.ndarray, lags: int
) -> dict[str, Any]:
    found.arrays[f"cross_covariance_{suffix}"] = cross = signals.cross_covariance(u, y, lags)
    of_u, of_y = (signals.autocovariance(x, lags) for x in (u, y))
    drawn = plot.covariances(of_u, of_y, cross, names)
    text = f"At lag 0 the covariance is {cross[lags]:.3g}. At positive lags the output follows."
    found.sections.append(Section(f"{' → '.join(names)}: covariances", text, [drawn]))
    return {"covariance": cross[lags]}


def _cross_correlation(
    found: Findings, suffix: str, names: tuple[str, str], u: np.ndarray, y: np.ndarray, lags: int
) -> dict[str, Any]:
    given, title = found.settings.prewhiten, " → ".join(names)
    order = min(17, len(u) // 10) if given is None else given
    white = signals.prewhiten(u, order, y)
    if white.y is None or np.sum(~np.isnan(white.y)) <= lags + 1:
        return {}
    found.arrays[f"ccf_{suffix}"] = correlations = signals.ccf(white.x, white.y, lags)
    items: list[Any] = [plot.cross_correlation(correlations, len(u) - order, title)]
    text, figures = f"After prewhitening of order {order}", {}
    if len(u) - order > 2 * (order + 1):  # or the test has too few pairs at its lags
        check = signals.check_prewhitening(white)
        p = float(check.ljung_box.p)
        figures["prewhitening"] = {"order": order, "ok": p >= _LEVEL, **check.ljung_box._asdict()}
        items += [check.summary(), plot.correlations(check, f"prewhitened {names[0]}")]
        text += f", which {'whitens' if p >= _LEVEL else 'fails to whiten'} the input"
        failure = (
            f"Prewhitening of order {order} leaves {names[0]} correlated (Ljung-Box p = {p:.2g}), "
            "so its cross-correlations may mislead. Try another analyse.prewhiten, or rely on the "
            "spectra, which do not need it."
        )
        if p < _LEVEL and failure not in found.sentences:
            found.sentences.append(failure)
    text += ". At positive lags the output follows."
    found.sections.append(Section(f"{title}: cross-correlation", text, items))
    return figures


def _lead(names: tuple[str, str], cross: CrossSpectrum, band: int) -> str:
    lower, upper = (float(end[band]) for end in cross.phase_confint())
    # Near half a turn, a lead is as good as a lag.
    if not (-np.pi < lower < upper < 0 or 0 < lower < upper < np.pi):
        return ""
    first, second = names if upper < 0 else names[::-1]
    angle = abs(np.degrees(float(cross.phase[band])))
    return f" There {first} leads {second} by {angle:.1f} degrees."


def _transfer(
    found: Findings, suffix: str, names: tuple[str, str], transfer: TransferFunction
) -> dict[str, Any]:
    cross, top, title = transfer.spectra, int(np.argmax(transfer.spectra.sxx)), " → ".join(names)
    coherence, threshold = float(cross.coherence[top]), cross.coherence_threshold()[top]
    figures = {"frequency": cross.frequency[top], "coherence": coherence, "threshold": threshold}
    figures |= {"gain": transfer.gain[top], "phase": transfer.phase[top]}
    found.sentences.append(
        f"At the peak of {names[0]}, its coherence with {names[1]} is {coherence:.2f}, "
        f"{'above' if coherence > threshold else 'within'} the {threshold:.2f} that chance reaches."
        + _lead(names, cross, top)
    )
    found.keep(suffix, cross, "frequency", "sxy", "coherence", "phase")
    found.keep(suffix, transfer, "gain")
    items: list[Any] = [
        plot.cross_spectrum(cross, names, time_unit=found.unit),
        plot.transfer_function(transfer, title, time_unit=found.unit),
    ]
    if found.settings.bands and found.settings.method == "ident":
        found.sentences.append(f"For the band gains of {title}, take another analyse.method.")
    elif found.settings.bands:
        figures["band_gains"], table = _band_gains(found, title, cross)
        items.append(table)
    found.sections.append(
        Section(f"{title}: spectra", "A negative phase is a lag of the output.", items)
    )
    return figures


def _impulse(
    found: Findings,
    suffix: str,
    names: tuple[str, str],
    u: np.ndarray,
    y: np.ndarray,
    smoother: Smoother,
) -> dict[str, Any]:
    settings, title, band = found.settings, " → ".join(names), 2 * smoother.highest
    reach = min(settings.impulse, int(_REACH * smoother.memory * band))
    if not reach or len(u) < _FEWEST_ROWS:
        return {}
    impulse = signals.impulse_response(u, y, reach, **settings.smoothing())
    noise = np.asarray(signals.noise_series(u, y, impulse, band))[reach:]
    found.arrays |= {f"impulse_{suffix}": impulse, f"noise_{suffix}": noise}
    items = [plot.pulse_response(impulse, title, band=band)]
    if len(noise) >= _FEWEST_VALUES and not is_constant(noise):
        lags = min(settings.lags or usual_lags(len(noise)), len(noise) - 1)
        items.append(plot.correlations(signals.describe(noise, lags), "noise"))
    text = "With the noise that it leaves. Both are poor if the input has a narrow band."
    if band < 1:
        text += f" Both are limited to the band, so they have a value every {1 / band:g} rows."
    found.sections.append(Section(f"{title}: impulse response", text, items))
    return {"impulse_step": found.dt / band}
