import gc
import json
import os
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import hypothesis
import jax
import matplotlib
import pytest
from typer.testing import CliRunner

from jaxid.cli import main

ROOT = Path(__file__).parent.parent

jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
# Tracing makes many objects and little garbage: at the default, collecting is a tenth of the time.
gc.set_threshold(100_000)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=20
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """The workers share a cache of their own, which starts empty unless one is named."""
    if "JAXID_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        os.environ["JAXID_CACHE"] = folder.name
        config.add_cleanup(folder.cleanup)


def free_programs(above):
    """Compiled programs hold memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > above:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="module")
def room_for_a_module():
    free_programs(above=25_000)


@pytest.fixture(autouse=True)
def room_for_a_test():
    free_programs(above=50_000)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def reference():
    """The folder of real data sets, which belong to their authors and are not in the project."""
    folder = Path(os.environ.get("JAXID_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        reason = f"no reference data in {folder}; set JAXID_REFERENCE_DATA"
        (pytest.fail if os.environ.get("JAXID_REQUIRE_REFERENCE_DATA") else pytest.skip)(reason)
    return folder


@pytest.fixture
def compilations():
    """A context manager that collects a list with an entry for each program compiled inside."""

    @contextmanager
    def collect():
        events = []

        def listen(event, *_, **__):
            if event == "/jax/core/compile/backend_compile_duration":
                events.append(event)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield events
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return collect


class Run(NamedTuple):
    code: int
    output: str
    result: dict | None


@pytest.fixture
def run(tmp_path):
    """`jaxid run` in this process, into `tmp_path / out`."""

    def invoke(config, *settings, out="out", flags=()):
        arguments = ["run", str(config), "--out", str(tmp_path / out), *flags]
        arguments += [word for setting in settings for word in ("--set", setting)]
        ran = CliRunner().invoke(main.app, arguments, catch_exceptions=False)
        path = tmp_path / out / "result.json"
        return Run(
            ran.exit_code, ran.output, json.loads(path.read_text()) if path.exists() else None
        )

    return invoke
