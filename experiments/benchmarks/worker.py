"""One library at one job, in a process of its own: python worker.py CONTENDER JOB.

A contender's function takes the problem and returns `Entry`. The worker answers in lines of JSON:
first with the first call's time and the answer, then with warm times for each line of input. Before
the first of those it times a second call, and a call with the model's function edited.
"""

import importlib
import json
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jobs import JOBS, PEERS, Peer

BURST = 0.15


class Entry(NamedTuple):
    run: Callable[[], Any]  # what is timed; it waits for its result
    answer: Callable[[Any], Any] = lambda result: result
    units: int = 1  # how many of the job one run does
    edited: Callable[[], Any] | None = None  # a run with a function that it has not seen
    settling: int = 0  # runs before it is at its fastest
    process: int | None = None  # where the work is done, if not here


def timed(entry):
    start = time.perf_counter()
    result = entry.run()
    return (time.perf_counter() - start) / entry.units, result


def peak(process):
    """The most memory in bytes. On Linux, getrusage would count the parent's too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = Path(f"/proc/{process or 'self'}/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def burst(entry):
    """Warm times, and the mean number of cores that this process kept busy meanwhile."""
    times, start = [], time.process_time()
    while sum(times) * entry.units < BURST:
        times.append(timed(entry)[0])
    cores = (time.process_time() - start) / (sum(times) * entry.units)
    return {"times": times, "cores": None if entry.process else cores, "peak": peak(entry.process)}


def main(contender, name):
    warnings.simplefilter("ignore")
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some peers print as they work
    job, peer = JOBS[name], PEERS.get(contender, Peer(contender, ""))
    module = importlib.import_module(f"contenders.with_{peer.module}")
    entry = getattr(module, job.function)(**job.problem(), **dict(peer.settings))
    first, result = timed(entry)
    reply = {"first": first * entry.units, "answer": np.ravel(entry.answer(result)).tolist()}
    print(json.dumps(reply), file=replies, flush=True)
    early = {}
    for _ in sys.stdin:
        if not early:
            early["second"] = timed(entry)[0]
            early["edited"] = entry.edited and timed(Entry(entry.edited))[0]
            for _ in range(entry.settling):
                entry.run()
        print(json.dumps(burst(entry) | early), file=replies, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
