"""What batched fits make an H100 do: python -m experiments.benchmarks.gpu_programs [WORD ...].

XLA's GPU compiler needs no GPU, and docs/devices.md says how to install it. Nothing is run, so this
gives counts and no times.
"""

import argparse
import json
import math
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
import numpy as np
from jax.experimental import topologies

import jaxid as jid
from experiments.benchmarks import batched_jobs
from jaxid.trials.devices import batched
from jaxid.trials.program import trace

# The H100 SXM with 80 GB, in the fields of XLA's GpuDeviceInfoProto.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "memory_bandwidth": 3_352_320_000_000,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
LAUNCHED = ("fusion", "copy", "custom-call", "sort")
INSTRUCTION = re.compile(r"\s+(ROOT )?%\S+ = (?P<type>.*?) (?P<kind>[a-z-]+)\((?P<rest>.*)")


class Kernel(NamedTuple):
    turns: int  # how often it is launched, with one turn for each loop of unknown length
    written: int  # bytes at each launch; of a table that is updated in place, only the update
    unknown: int  # the loops of unknown length around it


def compiled_for_h100(function, *arguments):
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 13 }"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments)
    # Tuning would run kernels. The quality of their machine code changes no count.
    options = {
        "xla_gpu_autotune_level": 0,
        "xla_gpu_enable_triton_gemm": False,
        "xla_gpu_disable_gpuasm_optimizations": True,
        "xla_backend_optimization_level": 0,
    }
    return jax.jit(function).lower(*like).compile(options)


def size_of(kind):
    """The bytes of an HLO type, such as (f64[4,2], pred[4])."""
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", kind)
    return sum(int(bits or 8) // 8 * math.prod(json.loads(f"[{shape}]")) for bits, shape in arrays)


class Program:
    """The optimised HLO, by computation."""

    def __init__(self, text):
        self.bodies, self.types = {}, {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                body = self.bodies[header[2]] = []
                self.entry = header[2] if header[1] else getattr(self, "entry", None)
            elif instruction := INSTRUCTION.match(line):
                body.append(instruction)
                self.types[re.search(r"%(\S+)", line)[1]] = instruction["type"]

    def written(self, instruction):
        total, inner = size_of(instruction["type"]), re.search(r"calls=%([^\s,]+)", instruction[0])
        for part in self.bodies[inner[1]] if inner and instruction["kind"] == "fusion" else []:
            if part["kind"] in ("dynamic-update-slice", "scatter"):
                operands = re.findall(r"%([^\s,)]+)", part["rest"])
                update = self.types[operands[2 if part["kind"] == "scatter" else 1]]
                if size_of(part["type"]) <= total:
                    total += size_of(update) - size_of(part["type"])
        return total

    def kernels(self, name=None, turns=1, unknown=0) -> Iterator[Kernel]:
        """All branches of a conditional count."""
        for instruction in self.bodies[name or self.entry]:
            kind, rest = instruction["kind"], instruction["rest"]
            if kind in LAUNCHED:
                yield Kernel(turns, self.written(instruction), unknown)
            elif kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
                within = (turns * int(known[1]), unknown) if known else (turns, unknown + 1)
                for part in re.findall(r"(?:body)=%([^\s,]+)", rest):
                    yield from self.kernels(part, *within)
            elif kind in ("conditional", "call", "async-start"):
                for part in re.findall(r"%([^\s,})]+)", rest):
                    if part in self.bodies:
                        yield from self.kernels(part, turns, unknown)


def profile(name, rows, batch):
    if name in batched_jobs.GRADIENTS:
        compiled = compiled_for_h100(*batched_jobs.GRADIENTS[name](rows, batch))
    else:
        trial = batched_jobs.TRIALS[name](rows)
        traced = trace(lambda seed: trial(jax.random.key(seed)), np.uint32(0))
        function = batched(traced.program, "vmap", tuple(jax.devices()[:1]))
        seeds = np.arange(batch, dtype=np.uint32)
        compiled = compiled_for_h100(function, traced.constants, seeds, np.array([batch]))
    kernels = list(Program(compiled.as_text()).kernels())
    return {
        "job": name,
        "rows": rows,
        "kernels a row": sum(k.turns for k in kernels) / rows,
        "MB a row": sum(k.turns * k.written for k in kernels) / rows / 1e6,
        "depth of unknown loops": max(k.unknown for k in kernels),
        "memory MB": compiled.memory_analysis().temp_size_in_bytes / 1e6,
    }, kernels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--rows", type=int, nargs="+", default=[256, 2048])
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--json", action="store_true", help="print every kernel's counts")
    given, table = parser.parse_args(), []
    for name in batched_jobs.GRADIENTS | batched_jobs.TRIALS:
        for rows in given.rows if any(word in name for word in given.words or [""]) else []:
            row, kernels = profile(name, rows, given.batch)
            table.append(row)
            if given.json:
                print(json.dumps(row | {"kernels": kernels}), flush=True)
    if not table:
        raise SystemExit("No job matches.")
    if not given.json:
        print(jid.Table(list(table[0]), [list(row.values()) for row in table]))


if __name__ == "__main__":
    main()
