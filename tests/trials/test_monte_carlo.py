import json
import os
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxid as jid
from jaxid.io.migration import FORMAT
from jaxid.trials import checkpoint
from jaxid.trials.devices import Plan, Runner
from jaxid.trials.program import trace
from tests.trials.test_studies import trial

SCALE = 1.0


def draw(key):
    x = SCALE * jax.random.normal(key, (3,))
    return {"x": x, "positive": jnp.sum(x > 0)}


def by_hand(n, seed=0, trial=draw):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), np.arange(n))
    return jax.vmap(trial)(keys)


def same(found, expected):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-13, strict=True), found, expected)


@pytest.mark.parametrize("batching", ["loop", "vmap"])
@pytest.mark.parametrize("chunk", [None, 1, 7, 500])
def test_trial_i_gets_its_own_key_whatever_the_chunks(chunk, batching):
    same(jid.monte_carlo(draw, 101, 5, chunk, batching=batching).results, by_hand(101, 5))


def test_another_seed_or_count_compiles_nothing_but_a_changed_global_is_seen(
    compilations, monkeypatch
):
    first = jid.monte_carlo(draw, 10).results["x"]
    with compilations() as compiled:
        jid.monte_carlo(draw, 300, seed=1)
    assert not compiled
    monkeypatch.setitem(globals(), "SCALE", 2.0)
    assert_allclose(jid.monte_carlo(draw, 10).results["x"], 2 * first)


@pytest.mark.parametrize("batching", ["loop", "vmap"])
def test_chunks_fit_the_memory_budget(batching):
    def hungry(seed):
        return jnp.sort(jax.random.normal(jax.random.key(seed), (20_000,)))[::10]

    runner = Runner(trace(hungry, np.uint32(0)), np.uint32(0), Plan(10_000, None, 4e6, batching))
    use = runner.compiled.memory_analysis()
    assert 4e5 < runner.threads * (use.temp_size_in_bytes + use.output_size_in_bytes) <= 4e6


def test_the_progress_bar_shows_the_time_left(capsys):
    jid.monte_carlo(draw, 20, progress=True)
    assert "20/20 0:00:00 left" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trial": 3}, "function of a key"),
        ({"trial": lambda key: None}, "returns NoneType"),
        ({"trial": lambda key: {"status": "fine"}}, "returns str"),
        ({"n": 0}, "n must be"),
        ({"seed": -1}, "seed must be"),
        ({"chunk": 2.5}, "chunk must be"),
        ({"client": "localhost"}, "client must be"),
        ({"truth": {"positiv": 1}}, "Did you mean 'positive'"),
    ],
)
def test_bad_calls_are_named(arguments, message):
    with pytest.raises(jid.InputError, match=message):
        jid.monte_carlo(**{"trial": draw, "n": 3} | arguments)


def stored(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("trials-*")}


def test_a_checkpoint_serves_any_count_and_a_truncated_chunk_is_redone(tmp_path):
    jid.monte_carlo(draw, 25, chunk=10, checkpoint=tmp_path)
    before, cut = stored(tmp_path), tmp_path / "trials-000000010-000000020.npz"
    cut.write_bytes(cut.read_bytes()[:300])
    same(jid.monte_carlo(draw, 40, chunk=100, checkpoint=tmp_path).results, by_hand(40))
    written = {name for name, time in stored(tmp_path).items() if time != before.get(name)}
    assert written == {cut.name, "trials-000000025-000000040.npz"}
    same(jid.monte_carlo(draw, 13, checkpoint=tmp_path).results, by_hand(13))


def shifted(offsets):
    return lambda key: draw(key) | {"x": draw(key)["x"] + offsets}


def test_a_checkpoint_of_another_study_is_refused(tmp_path):
    jid.monte_carlo(shifted(np.zeros(3)), 5, checkpoint=tmp_path)
    before = stored(tmp_path)
    for other, seed, difference in [
        (shifted(np.zeros(3)), 1, "seed"),
        (shifted(np.array([0, 0, 1e-12])), 0, "model, data or method"),
        (lambda key: draw(key) | {"x": jnp.minimum(draw(key)["x"], 50)}, 0, "model, data"),
        (jax.random.normal, 0, "result"),
    ]:
        with pytest.raises(jid.InputError, match=f"another {difference}"):
            jid.monte_carlo(other, 10, seed, checkpoint=tmp_path)
    assert stored(tmp_path) == before


def test_after_an_upgrade_stored_trials_are_repeated_to_tell_the_study(tmp_path, monkeypatch):
    jid.monte_carlo(draw, 5, checkpoint=tmp_path)
    monkeypatch.setattr(checkpoint, "_software", lambda: "newer")
    manifest = tmp_path / "study.json"
    older = json.loads(manifest.read_text())
    with pytest.raises(jid.InputError, match="another model"):
        jid.monte_carlo(shifted(np.full(3, 1e-3)), 10, checkpoint=tmp_path)
    same(jid.monte_carlo(draw, 10, checkpoint=tmp_path).results, by_hand(10))
    for text, message in [
        (json.dumps(older | {"format": FORMAT + 1}), "newer jaxid"),
        ("{", "damaged"),
    ]:
        manifest.write_text(text)
        with pytest.raises(jid.InputError, match=message):
            jid.monte_carlo(draw, 10, checkpoint=tmp_path)


def slow(key):
    return jnp.sort(jax.random.normal(key, (50_000,)))[:2]


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_numbers(tmp_path, root):
    code = f"from {__name__} import *; jid.monte_carlo(slow, 10**6, 3, 4, {str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=root) as process:
        while len(stored(tmp_path)) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL
    before = stored(tmp_path)
    n = 4 * len(before) + 30
    resumed = jid.monte_carlo(slow, n, 3, checkpoint=tmp_path)
    assert_array_equal(resumed.results, jid.monte_carlo(slow, n, 3).results)
    assert before.items() < stored(tmp_path).items()


@pytest.mark.slow
def test_four_devices_give_the_numbers_of_one(tmp_path, root):
    code = (
        f"from {__name__} import *\n"
        "assert jax.device_count() == 4\n"
        "fits = jid.monte_carlo(trial, 23).results.estimates\n"
        "draws = jid.monte_carlo(draw, 23, chunk=6, batching='vmap').results['x']\n"
        f"np.savez({str(tmp_path / 'four.npz')!r}, fits=fits, draws=draws)"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", code], cwd=root, env=environment, check=True)
    with np.load(tmp_path / "four.npz") as four:
        assert_allclose(four["fits"], jid.monte_carlo(trial, 23).results.estimates, rtol=1e-9)
        same(four["draws"], by_hand(23)["x"])
