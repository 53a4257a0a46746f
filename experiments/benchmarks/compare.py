"""jaxid beside the fastest peer at each job: python experiments/benchmarks/compare.py [WORD ...].

It installs the peers in environments of their own, checks that the answers agree, and writes a
table and a plot. Words choose the jobs whose names hold them. Run it on an otherwise idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import jax
import numpy as np
from jobs import JOBS, PEERS
from timing import versions

import jaxid as jid
from jaxid.report.style import BLUE, INK, RED, label, panels

HERE = Path(__file__).parent
ROUNDS = 5
LAUNCH = "from jaxid.cli.main import launch; launch()"
WHOLE = "jaxid run insulin"
COLUMNS = ["job", "peer", "times faster"]
FIGURES = ("ms", "first s", "cached s", "edited s", "second ms", "MB", "cores")
COLUMNS += [f"{side} {what}" for what in FIGURES for side in ("jaxid", "peer")]
COLUMNS += ["agree"]


def caching_in(folder, contender="jaxid"):
    """The variables that give a process this cache. Peers on JAX get JAX's own."""
    variables = {name: x for name, x in os.environ.items() if not name.startswith("JAX")}
    if contender == "jaxid":
        return variables | {"JAXID_CACHE": folder}
    eager = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    return variables | eager | {"JAX_COMPILATION_CACHE_DIR": folder}


def environment(peer, folder, base):
    """The peer's Python, installed again if its pins have changed."""
    home, pins = folder / peer.module, [peer.requirement]
    if peer.on_our_jax:
        base, pins = sys.executable, [*pins, f"jax=={jax.__version__}"]
    python, stamp = home / "bin" / "python", home / "installed"
    if not stamp.exists() or stamp.read_text().split() != pins:
        print("Installing", *pins, file=sys.stderr)
        subprocess.run([base, "-m", "venv", "--clear", home], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *pins], check=True)
        stamp.write_text(" ".join(pins))
    return python


def reply(worker, name):
    line = worker.stdout.readline()
    if not line:
        raise SystemExit(f"{worker.args[2]} failed at {name!r}; see its error above.")
    return json.loads(line)


def race(name, pythons):
    """A row for each peer. The contenders take turns, so that drift affects them alike."""
    pipes, found = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}, {}
    with ExitStack() as stack:
        workers = {}
        for contender, python in pythons.items():
            command = [python, HERE / "worker.py", contender, name]
            variables = caching_in(stack.enter_context(tempfile.TemporaryDirectory()), contender)
            workers[contender] = stack.enter_context(
                subprocess.Popen(command, env=variables, **pipes)
            )
            found[contender] = reply(workers[contender], name) | {"warm": []}
            with subprocess.Popen(command, env=variables, **pipes) as later:
                found[contender]["cached"] = reply(later, name)["first"]
        for contender in [*workers] * ROUNDS:
            print(file=workers[contender].stdin, flush=True)
            found[contender] |= reply(workers[contender], name)
            found[contender]["warm"] += found[contender]["times"]
    ours, rows, tolerance = found.pop("jaxid"), [], JOBS[name].tolerance
    for peer, theirs in found.items():
        warm = [1e3 * float(np.median(side["warm"])) for side in (ours, theirs)]
        agree = np.allclose(ours["answer"], theirs["answer"], tolerance, tolerance)
        memory = [round(side["peak"] / 1e6) for side in (ours, theirs)]
        early = [side[when] for when in ("first", "cached", "edited") for side in (ours, theirs)]
        times = warm[1] / warm[0], *warm, *early, 1e3 * ours["second"], 1e3 * theirs["second"]
        cores = ours["cores"], theirs["cores"]
        if not agree:
            print(f"jaxid: {ours['answer']}\n{peer}: {theirs['answer']}", file=sys.stderr)
        rows.append([name, peer, *times, *memory, *cores, "yes" if agree else "NO"])
    return rows


def whole_process():
    """The command from start to end, with an empty and a full cache, beside bare imports."""

    def seconds(*arguments, variables=None):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], env=variables, check=True, capture_output=True)
        return time.perf_counter() - start

    times, config = [], HERE.parent.parent / "configs" / "insulin.toml"
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            run = "-c", LAUNCH, "run", config, "--force", "--out", f"{cache}/out"
            runs = [seconds(*run, variables=caching_in(cache)) for _ in range(2)]
        times.append([*runs, seconds("-c", "import jax, optax, equinox, matplotlib.pyplot")])
    *runs, imports = (1e3 * np.median(times, axis=0)).tolist()
    pairs = zip(("first", "later"), runs, strict=True)
    return [
        [f"{WHOLE}, {which}", "imports", imports / run, run, imports, *[None] * (len(COLUMNS) - 5)]
        for which, run in pairs
    ]


def plot(rows, path):
    fastest = {}
    for name, peer, ratio, *_ in rows:
        fastest[name] = min(fastest.get(name, (np.inf, "")), (ratio, peer))
    figure, (panel,) = panels(1, None, height=0.3 * len(fastest) + 0.5)
    names = [f"{name} ({peer})" for name, (_, peer) in fastest.items()]
    ratios = np.array([ratio for ratio, _ in fastest.values()])
    bars = panel.barh(names, ratios - 1, left=1, color=np.where(ratios >= 1, BLUE, RED))
    panel.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios], padding=3, fontsize="small")
    panel.axvline(1, color=INK, linewidth=1)
    panel.set(xscale="log", xlim=(min(ratios.min(), 1) / 3, max(ratios.max(), 1) * 3))
    panel.invert_yaxis()
    label(panel, "times faster than the fastest peer", "", versions())
    figure.savefig(path, dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--out", type=Path, default=Path("results", "benchmarks"))
    parser.add_argument("--environments", type=Path, default=Path("results", "peers"))
    parser.add_argument("--python", default=sys.executable, help="for the peers; some need 3.11")
    given, rows = parser.parse_args(), []
    for name in [*JOBS, WHOLE]:
        if given.words and not any(word.casefold() in name.casefold() for word in given.words):
            continue
        print(name, file=sys.stderr)
        if name == WHOLE:
            rows += whole_process()
            continue
        peers = {
            x: environment(PEERS[x], given.environments, given.python) for x in JOBS[name].peers
        }
        rows += race(name, {"jaxid": sys.executable, **peers})
    if not rows:
        raise SystemExit(f"No job matches. They are: {'; '.join([*JOBS, WHOLE])}.")
    table = jid.Table(COLUMNS, rows, [versions()])
    given.out.mkdir(parents=True, exist_ok=True)
    table.to_frame().to_csv(given.out / "speed.csv")
    plot(rows, given.out / "speed.png")
    print(table)
    if any(row[-1] == "NO" for row in rows):
        raise SystemExit("Some answers disagree.")


if __name__ == "__main__":
    main()
