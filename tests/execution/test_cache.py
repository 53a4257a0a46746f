"""The cache on disk saves time, and can never cost more than a compile."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid as jid
from jaxid.estimate import fitting
from jaxid.execution import cache
from jaxid.execution.program import at_once
from tests.execution.systems import DATA, lag


def fixed_point():
    """One engine."""
    found = at_once(lambda x: jax.lax.fori_loop(0, 100, lambda _, c: jnp.cos(c), x), 0.3)
    np.testing.assert_allclose(found, 0.7390851332, 1e-6)


@pytest.fixture
def compiles(empty_cache, without_tapes, compilations):
    """How many programs a new process compiles for `fixed_point`."""

    def count():
        jax.clear_caches()
        with compilations() as compiled:
            fixed_point()
        return len(compiled)

    return count


def test_it_is_private_and_leaves_the_settings_of_jax_alone(compiles, empty_cache):
    settings = dict(jax.config.values)
    assert [compiles(), compiles()] == [1, 0] and jax.config.values == settings
    assert not any(path.stat().st_mode & 0o077 for path in [empty_cache, *empty_cache.iterdir()])


@pytest.mark.parametrize(
    "damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:900] + bytes([x[900] ^ 1]) + x[901:]]
)
def test_a_damaged_entry_is_compiled_again_and_replaced(compiles, empty_cache, damage):
    compiles()
    (entry,) = empty_cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [1, 0]


def test_it_is_keyed_by_the_source_the_flags_and_the_precision(compiles, monkeypatch):
    compiles()
    with jax.enable_x64(False):
        assert compiles() == 1
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    assert compiles() == 1
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)
    assert compiles() == 0
    for name, other in {"_SOURCE": "edited", "_processor": lambda: ["another"]}.items():
        monkeypatch.setattr(cache, name, other)
        assert compiles() == 1


@pytest.mark.parametrize(("name", "value"), [("JAXID_CACHE", "off"), ("JAXID_CACHE_SIZE", "0")])
def test_it_can_be_turned_off(compiles, monkeypatch, tmp_path, name, value):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(name, value)
    assert [compiles(), compiles()] == [1, 1] and not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_or_that_others_can_write_is_not_used(compiles, empty_cache):
    empty_cache.write_text("a file")
    assert [compiles(), compiles()] == [1, 1]
    empty_cache.unlink()
    compiles()
    empty_cache.chmod(0o777)
    assert compiles() == 1


def test_a_full_disk_leaves_no_draft(compiles, empty_cache, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.replace", refuse)
    assert compiles() == 1 and not list(empty_cache.iterdir())


def test_its_place_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXID_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path / "jaxid"
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache.folder() == tmp_path / ".cache" / "jaxid"
    monkeypatch.setenv("JAXID_CACHE_SIZE", "a lot")
    with pytest.raises(jid.InputError, match="JAXID_CACHE_SIZE is 'a lot'"):
        cache.folder()


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXID_CACHE", str(tmp_path))
    monkeypatch.setenv("JAXID_CACHE_SIZE", "0.01")
    (tmp_path / "notes.txt").write_bytes(bytes(20_000))
    for age, key in enumerate("abc"):
        cache.write(key, bytes(3000))
        os.utime(cache._path(key), (age, age))
    cache.read("a")
    cache.write("d", bytes(3000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "d"]
    assert (tmp_path / "notes.txt").exists()


@pytest.mark.slow
def test_a_stored_script_needs_no_tracing_and_survives_the_loss_of_its_engines(
    empty_cache, monkeypatch
):
    expected = jid.fit(lag(), DATA)
    jax.clear_caches()
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "reviewed", None)
        np.testing.assert_array_equal(jid.fit(lag(), DATA).estimates, expected.estimates)
    engines = [entry for entry in empty_cache.iterdir() if b"Translated" not in entry.read_bytes()]
    assert 0 < len(engines) < len(list(empty_cache.iterdir()))
    for entry in engines:
        entry.unlink()
    jax.clear_caches()
    np.testing.assert_array_equal(jid.fit(lag(), DATA).estimates, expected.estimates)


PROCESS = """
import json, jax, jaxid as jid
from tests.execution.systems import DATA, lag
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
arx = [jid.fit(jid.ARX(1, 1), DATA) for _ in range(52)][-1]  # its program calls LAPACK
numbers = [*arx.estimates.tolist(), *jid.fit(lag(), DATA).estimates.tolist()]
print(json.dumps([sum(event.endswith("backend_compile_duration") for event in seen), numbers]))
"""


@pytest.mark.slow
def test_two_processes_fill_it_at_once_and_a_third_compiles_nothing(root, tmp_path):
    def start(folder):
        variables = os.environ | {"JAXID_CACHE": str(tmp_path / folder)}
        variables["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "jax")
        variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        command = [sys.executable, "-c", PROCESS]
        return subprocess.Popen(command, cwd=root, env=variables, stdout=subprocess.PIPE)

    def answer(process):
        return json.loads(process.communicate()[0])

    first, second = map(answer, [start("ours"), start("ours")])
    assert first[0] + second[0] > 0 and first[1] == second[1]
    assert answer(start("ours")) == [0, first[1]]
    # JAX's own cache is full by now, and what comes from that must not spoil an empty one.
    assert answer(start("other"))[1] == first[1] and answer(start("other")) == [0, first[1]]
