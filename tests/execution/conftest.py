import jax
import pytest

from jaxid.execution.engines import Engine


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """As in a new process on a new machine."""
    monkeypatch.setenv("JAXID_CACHE", str(tmp_path / "cache"))
    jax.clear_caches()
    return tmp_path / "cache"


@pytest.fixture
def without_tapes(monkeypatch):
    """XLA compiles every engine, as it does those of a large model."""
    monkeypatch.setattr(Engine, "tape", lambda _: None)
