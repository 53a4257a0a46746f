"""`jid.signals`: series in, statistics out. Frequencies are in cycles per unit of `dt`."""

from jaxid.signals.breathing import effort, effort_step, flow_spectrum, mechanics, work
from jaxid.signals.correlation import acf, acf_stderr, ccf, pacf, prewhiten
from jaxid.signals.description import describe
from jaxid.signals.portmanteau import box_pierce, durbin_watson, ljung_box, s_test
from jaxid.signals.preparation import detrend, difference, resample
from jaxid.signals.spectra import cross_spectrum, periodogram, spectrum
from jaxid.signals.transfer import impulse_response, noise_series, transfer_function

__all__ = [
    "acf",
    "acf_stderr",
    "box_pierce",
    "ccf",
    "cross_spectrum",
    "describe",
    "detrend",
    "difference",
    "durbin_watson",
    "effort",
    "effort_step",
    "flow_spectrum",
    "impulse_response",
    "ljung_box",
    "mechanics",
    "noise_series",
    "pacf",
    "periodogram",
    "prewhiten",
    "resample",
    "s_test",
    "spectrum",
    "transfer_function",
    "work",
]
