"""Without a GPU, check what can be: that a batched trial lowers for CUDA and stays there."""

import re
from contextlib import contextmanager

import jax
import numpy as np
import pytest
from jax.interpreters import mlir

from jaxid.numerics import kernel
from jaxid.trials.devices import batched
from jaxid.trials.program import trace


def foreign_calls(trial, platform="cuda"):
    traced = trace(lambda seed: trial(jax.random.key(seed)), np.uint32(0))
    function = batched(traced.program, "vmap", tuple(jax.devices()[:1]))
    arguments = traced.constants, np.arange(64, dtype=np.uint32), np.array([64])
    text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
    targets = set(re.findall(r"custom_call @(\w+)", text)) | set(re.findall(r"xla_cpu\w+", text))
    return {target for target in targets if not re.match("cu|Sharding|shape_assertion", target)}


@contextmanager
def as_device():
    """Have the CPU run what other platforms are given. Only calls under `jit` are affected."""

    def lower_with(rule):
        mlir.register_lowering(kernel._kernel, mlir.lower_fun(rule), platform="cpu")
        jax.clear_caches()

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXID_CACHE", "off")
        patch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
        lower_with(kernel._on_device)
        try:
            yield
        finally:
            lower_with(kernel._on_cpu)
