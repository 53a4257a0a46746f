"""How often to difference a series, by the procedure of R's `auto.arima`.

Likelihoods do not compare across differences, so tests choose them: first D, from the strength of
the season, and then d, by the test of Kwiatkowski, Phillips, Schmidt & Shin (1992).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxid.base.errors import InputError
from jaxid.data.measurements import Data
from jaxid.numerics.tolerances import Rounding

Series = Float[np.ndarray, " rows"]  # NaN where it is missing

_KPSS_LIMIT = 0.463  # the 5% point, for stationarity about a level
_STRONG_SEASON = 0.64  # `auto.arima`'s limit
_FEWEST_VALUES = 10  # for either test

# A season's value is a weighted mean over the cycles that are nearer than this, so it may change.
_CYCLES = 6

# What varies by less than this share of the data's size is constant.
_NO_VARIATION = Rounding(1e-11)


class Differences(NamedTuple):
    d: int
    D: int
    evidence: tuple[str, ...]  # a sentence for each test


def kpss(x: Series, lags: int | None = None) -> float:
    """Σ Sₜ² / (n² σ²), for the partial sums S about the mean, and the long-run variance σ²."""
    e = x[~np.isnan(x)] - np.nanmean(x)
    n = len(e)
    lags = int(3 * np.sqrt(n) / 13) if lags is None else lags
    long_run = e @ e + 2 * sum((1 - k / (lags + 1)) * e[k:] @ e[:-k] for k in range(1, lags + 1))
    return float(np.sum(np.cumsum(e) ** 2) / (n * long_run))


def _detrended(x: Series, period: int) -> Series:
    """Less its centred mean over one period. For that mean alone, gaps are bridged by lines."""
    rows, known, half = np.arange(len(x)), ~np.isnan(x), period // 2
    weights = np.ones(period) if period % 2 else np.convolve(np.ones(period), [0.5, 0.5])
    trend = np.convolve(np.interp(rows, rows[known], x[known]), weights / period, "valid")
    return x[half : len(x) - half] - trend


def seasonal_strength(x: Series, period: int) -> float:
    """1 − var(remainder) / var(season + remainder), or NaN if too few seasons come twice.

    The remainder's variance allows for the means that were fitted, so that a few cycles of white
    noise do not look seasonal.
    """
    if len(x) <= 2 * period:
        return np.nan
    left = _detrended(x, period)
    table = np.pad(left, (0, -len(left) % period), constant_values=np.nan).reshape(-1, period)
    cycles = np.arange(len(table))
    tricube = np.clip(1 - (np.abs(cycles[:, None] - cycles) / _CYCLES) ** 3, 0, None) ** 3
    squares = dof = 0.0
    for season in table.T:
        known = ~np.isnan(season)
        weights = tricube[np.ix_(known, known)]
        to_remainder = np.eye(len(weights)) - weights / weights.sum(axis=1, keepdims=True)
        squares += np.sum((to_remainder @ season[known]) ** 2)
        dof += np.sum(to_remainder**2)
    if dof < _FEWEST_VALUES / 2:
        return np.nan
    if np.nanstd(left) <= _NO_VARIATION.share * np.nanmax(np.abs(x)):
        return 0.0
    return float(max(0, 1 - squares / dof / np.nanvar(left, ddof=1)))


def _unexplained(record: Data) -> Series:
    """What a regression on the inputs leaves of the output."""
    y, u = np.asarray(record.y)[:, 0], np.asarray(record.u)
    known, u = ~np.isnan(y), u - u.mean(axis=0)
    u = u / np.where(u.any(axis=0), u.std(axis=0), 1)
    design = np.column_stack([u, np.ones(len(y))])
    return y - u @ np.linalg.lstsq(design[known], y[known], rcond=None)[0][:-1]


def needed_differences(records: list[Data], most_d: int, most_D: int, period: int) -> Differences:
    """The tests are of the record with the most values."""
    record = max(records, key=lambda record: int(np.sum(~np.isnan(record.y))))
    x, d, D, evidence = _unexplained(record), 0, 0, []
    rounding = _NO_VARIATION.share * np.nanmax(np.abs(record.y), initial=0)

    def varies(x: Series) -> bool:
        if (count := np.sum(~np.isnan(x))) < _FEWEST_VALUES:
            raise InputError(f"{count} values are too few to test for differences. Give d and D.")
        return bool(np.nanstd(x) > rounding)

    while most_D > D and varies(x):
        strength = seasonal_strength(x, period)
        if np.isnan(strength):
            raise InputError(
                f"{len(x)} rows hold too few seasons of {period} to test for a seasonal "
                "difference. Give d and D."
            )
        strong = strength > _STRONG_SEASON
        evidence.append(_finding(f"D = {D}, the seasonal strength", strength, _STRONG_SEASON))
        if not strong:
            break
        x, D = x[period:] - x[:-period], D + 1
    while most_d > d and varies(x):
        statistic = kpss(x)
        evidence.append(_finding(f"d = {d}, the KPSS statistic", statistic, _KPSS_LIMIT))
        if statistic <= _KPSS_LIMIT:
            break
        x, d = np.diff(x), d + 1
    return Differences(d, D, tuple(evidence))


def _finding(subject: str, value: float, limit: float) -> str:
    verdict = f"over {limit}: difference" if value > limit else f"within {limit}: enough"
    return f"At {subject} is {value:.3g}, {verdict}."
