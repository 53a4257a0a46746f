"""Side-by-side timing on a noisy machine."""

import platform
import time

import jax
import numpy as np


def seconds(job):
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def interleaved(*jobs, rounds=9, burst=0.1):
    """Each job's median warm time. The jobs take turns, so that drift affects them alike."""
    for job in jobs:
        seconds(job)
    repeats = [max(1, int(burst / seconds(job))) for job in jobs]
    times = [[] for _ in jobs]
    for _ in range(rounds):
        for job, count, found in zip(jobs, repeats, times, strict=True):
            found += [seconds(job) for _ in range(count)]
    return [float(np.median(found)) for found in times]


def versions():
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {platform.machine()}"
