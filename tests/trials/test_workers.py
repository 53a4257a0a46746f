"""How a cluster's workers are used. Where calls are counted, they are threads of this process."""

import multiprocessing
import os
import re
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid.trials import cluster as clusters
from jaxid.trials import devices

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://"}
LOOPBACK |= dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")


def walk(key):
    return jnp.cumsum(jax.random.normal(key, (200,))).max()


@pytest.fixture
def cluster():
    with (
        LocalCluster(n_workers=1, threads_per_worker=8, processes=False, **LOOPBACK) as made,
        Client(made, set_as_default=False) as client,
    ):
        yield made, client


class Watched:
    """Stands in for each compiled program, and notes what it is given."""

    def __init__(self, monkeypatch, pause=0.0):
        self.computed, self.held, self.most, self.pause = 0, 0, 0, pause
        self.lock, compile_ = threading.Lock(), devices.compiled_for
        clusters._compiled.cache_clear()
        monkeypatch.setattr(devices, "compiled_for", lambda *given: self.wrap(compile_(*given)))

    def wrap(self, compiled):
        def call(constants, arguments, counts):
            size = compiled.memory_analysis().temp_size_in_bytes
            with self.lock:
                self.computed, self.held = self.computed + len(arguments), self.held + size
                self.most = max(self.most, self.held)
            found = jax.block_until_ready(compiled(constants, arguments, counts))
            time.sleep(self.pause)
            with self.lock:
                self.held -= size
            return found

        call.memory_analysis, call.as_text = compiled.memory_analysis, compiled.as_text
        return call


def test_batches_have_little_padding_and_share_the_memory(cluster, monkeypatch):
    expected, watched = jid.monte_carlo(walk, 4099).results, Watched(monkeypatch, 0.02)
    study = jid.monte_carlo(walk, 4099, batching="vmap", client=cluster[1], memory=1e6)
    assert_allclose(study.results, expected)
    assert 4099 <= watched.computed < 1.02 * 4099
    assert 0.3e6 < watched.most <= 1e6


def test_it_says_that_it_waits_and_uses_workers_that_come_late(cluster, monkeypatch, capsys):
    (made, client), said = cluster, ""
    Watched(monkeypatch, 0.05)
    made.scale(0)
    while client.nthreads():
        time.sleep(0.01)

    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count).values()

    with ThreadPoolExecutor() as pool:
        running = pool.submit(jid.monte_carlo, walk, 1000, client=client)
        while "Waiting for the cluster's workers" not in said and not running.done():
            said += capsys.readouterr().err
            time.sleep(0.01)
        made.new_spec["options"]["nthreads"] = 1
        made.scale(1)
        while sum(executed()) < 4 and not running.done():
            time.sleep(0.01)
        made.scale(2)
        assert running.result().n == 1000
    assert len(executed()) == 2 and min(executed()) > 0
    assert "Workers have joined" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("bystander", [False, True])
def test_work_that_kills_its_workers_is_named_and_the_rest_is_kept(
    bystander, tmp_path, monkeypatch
):
    """Dask blames all that a dead worker held, so a chunk that ran beside it must not hide it."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    keys = (jax.random.fold_in(jax.random.key(0), number) for number in (75, 95))
    endless, deadly = (np.asarray(jax.random.key_data(key)) for key in keys)

    def trial(key):
        def survived(bits):
            if multiprocessing.parent_process():
                if bystander and (np.asarray(bits) == endless).all():
                    time.sleep(60)
                if (np.asarray(bits) == deadly).all():
                    time.sleep(2)  # for the client to fetch what has finished
                    os._exit(1)
            return np.float32(1)

        alive = jax.pure_callback(survived, np.float32(0), jax.random.key_data(key))
        return alive * jax.random.normal(key)

    named = "trials 70 to 79 or trials 90 to 99" if bystander else "trials 90 to 99"
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=1, threads_per_worker=1 + bystander, **LOOPBACK) as made,
        Client(made, set_as_default=False) as client,
        pytest.raises(jid.InputError, match=f"2 workers .* {named}") as raised,
    ):
        jid.monte_carlo(trial, 100, chunk=10, client=client)
    folder, count = re.search(
        r"load\('(.*)'\) opens the (\d+) finished", str(raised.value)
    ).groups()
    expected, kept = jid.monte_carlo(trial, 100).results, jid.load(folder)
    assert kept.n == int(count) >= 50
    assert_allclose(kept.results, expected[kept.to_frame().index])
    assert_allclose(jid.monte_carlo(trial, 100, checkpoint=folder).results, expected)
