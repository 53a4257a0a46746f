"""Each family's batch, compiled for an H100 by XLA's own GPU compiler. Nothing is run."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

ROWS, BATCH = 2048, 1024
TABLE = 8 * ROWS * BATCH  # the bytes of one number for every row of every trial


def compiled(root, job):
    folder = os.environ.get("JAXID_GPU_COMPILER")
    if not folder:
        pytest.skip("set JAXID_GPU_COMPILER; see docs/devices.md")
    variables = {name: x for name, x in os.environ.items() if "COMPILATION_CACHE" not in name}
    variables["PYTHONPATH"] = os.pathsep.join([str(root), folder])
    variables["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={folder}/nvidia/cu13"
    command = [sys.executable, "-m", "experiments.benchmarks.gpu_programs", job, "--json"]
    command += ["--rows", str(ROWS), "--batch", str(BATCH)]
    ran = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


def test_kalman_gradients(root):
    found = compiled(root, "Kalman gradients")
    assert found["depth of unknown loops"] == 0
    assert 0.1 < found["MB a row"] <= 2 and 1 < found["kernels a row"] <= 10


# With how deep each solver's loops nest. A loop over rows of unknown length would add to that.
SOLVERS = {
    "grey box": 4,
    "black box": 6,
    "Box-Jenkins": 4,
    "recursive": 1,
    "ARIMA": 5,
    "particle EM": 4,
    "Poisson": 3,
}


@pytest.mark.parametrize("job", SOLVERS)
def test_no_loop_over_rows_carries_a_table(root, job):
    found = compiled(root, job)
    by_row = [written for turns, written, _ in found["kernels"] if turns >= ROWS / 8]
    assert bool(by_row) == (job != "Poisson")
    table = TABLE * (20 if job == "particle EM" else 1)  # which has so many particles
    assert max(by_row, default=0) < table / 8
    assert found["depth of unknown loops"] <= SOLVERS[job]
    assert found["memory MB"] * 1e6 < 250 * table
