"""How the command shortens the wait for the compiler."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import jax

from jaxid.data.measurements import Data
from jaxid.linear.model import LinearModel
from jaxid.model.interface import Method, Model
from jaxid.nonlinear.model import NonlinearModel

_PLAIN_CODE = "jax_disable_most_optimizations"

# Up to this many rows × parameters × starts, optimising the machine code costs more than it saves.
_SMALL = 2000
_USUAL_STARTS = 4  # of a search that is left to choose

# With more rows, running the report's programs twice would cost time and memory.
_REHEARSED = 20_000


def cache_compilations() -> None:
    """Keep compiled programs between runs, unless the user has chosen a place for them."""
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxid")
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextmanager
def compiling_for(model: Model, records: list[Data], method: Method) -> Iterator[None]:
    """Around the fit of a shaped model. Meanwhile, another core compiles for its report."""
    rows = sum(map(len, records))
    small = (
        rows * len(model.space.names) * (getattr(method, "starts", 1) or _USUAL_STARTS) <= _SMALL
    )
    laborious = isinstance(model, NonlinearModel) or getattr(method, "optimizer", None) is not None
    switch = small and not laborious and jax.config.values.get(_PLAIN_CODE) is False
    try:
        if switch:
            jax.config.update(_PLAIN_CODE, True)
        with ThreadPoolExecutor(1) as helper:
            if rows <= _REHEARSED:
                helper.submit(_rehearse, model, records)
            yield
    finally:
        if switch:
            jax.config.update(_PLAIN_CODE, False)


def _rehearse(model: Model, records: list[Data]) -> None:
    """Any error here is the fit's to report. Other models change shape when they are fitted."""
    if type(model) is LinearModel:
        model.simulate(model.params, [model.drawing_grid(record) for record in records])
        model.simulate(model.params, records)
        model.predict(model.params, records)
