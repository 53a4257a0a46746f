import jax
import pytest


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """As in a new process on a new machine."""
    monkeypatch.setenv("JAXID_CACHE", str(tmp_path / "cache"))
    jax.clear_caches()
    return tmp_path / "cache"
