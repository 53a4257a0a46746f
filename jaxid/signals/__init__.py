"""`jid.signals`: series in, statistics out. Frequencies are in cycles per unit of `dt`."""

from jaxid.signals.breathing import effort, effort_step, flow_spectrum, work
from jaxid.signals.correlation import (
    acf,
    acf_stderr,
    autocovariance,
    ccf,
    cross_covariance,
    pacf,
    prewhiten,
)
from jaxid.signals.description import check_prewhitening, describe
from jaxid.signals.lung import mechanics
from jaxid.signals.portmanteau import box_pierce, durbin_watson, ljung_box, s_test
from jaxid.signals.preparation import detrend, difference, ectopic, resample
from jaxid.signals.spectra import cross_spectrum, period_spectra, periodogram, spectrum
from jaxid.signals.transfer import impulse_response, noise_series, transfer_function

__all__ = [
    "acf",
    "acf_stderr",
    "autocovariance",
    "box_pierce",
    "ccf",
    "check_prewhitening",
    "cross_covariance",
    "cross_spectrum",
    "describe",
    "detrend",
    "difference",
    "durbin_watson",
    "ectopic",
    "effort",
    "effort_step",
    "flow_spectrum",
    "impulse_response",
    "ljung_box",
    "mechanics",
    "noise_series",
    "pacf",
    "period_spectra",
    "periodogram",
    "prewhiten",
    "resample",
    "s_test",
    "spectrum",
    "transfer_function",
    "work",
]
