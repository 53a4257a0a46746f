"""Without a GPU, check what can be: that a batched trial lowers for CUDA and stays there."""

import re

import jax
import numpy as np

from jaxid.trials.devices import batched
from jaxid.trials.program import trace


def foreign_calls(trial, platform="cuda"):
    traced = trace(lambda seed: trial(jax.random.key(seed)), np.uint32(0))
    function = batched(traced.program, "vmap", tuple(jax.devices()[:1]))
    arguments = traced.constants, np.arange(64, dtype=np.uint32), np.array([64])
    text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text)) | set(re.findall(r"xla_cpu\w+", text))
    return {target for target in targets if not re.match("cu|Sharding|shape_assertion", target)}
