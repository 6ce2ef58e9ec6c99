"""`python -m benchmarks gpu`, which no machine without a GPU would otherwise run."""

import subprocess
import sys
from pathlib import Path

import jax
import pytest

from benchmarks import gpu

ROOT = Path(__file__).parents[2]
TINY = gpu.Sizes(narrow=2, wide=40, user_slots=400, frame_batches=(1, 4), optimum_age=5)


def saved_rows(folder):
    (table,) = folder.glob("gpu-*.md")
    rows = [line.strip("|").split("|") for line in table.read_text().splitlines() if "| " in line]
    return [gpu.Row(*(cell.strip() for cell in cells)) for cells in rows[1:]]


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine without a GPU")
def test_without_a_gpu_it_says_so():
    command = [sys.executable, "-m", "benchmarks", "gpu"]
    process = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert process.returncode == 2
    assert process.stderr.startswith("No GPU can be used")
    assert not process.stdout


@pytest.mark.slow
def test_the_whole_check_passes_on_the_emulated_kernel(tmp_path, capsys):
    python = sys.executable, "-m", "tests.emulated_gpu"
    status = gpu.check(TINY, tmp_path, python, total_seconds=5000)
    (log,) = tmp_path.glob("gpu-*.log")
    assert status == 0, log.read_text()
    assert f"JAX {jax.__version__}" in capsys.readouterr().out
    rows = saved_rows(tmp_path)
    rollouts = [row for row in rows if "DPP" in row.work]
    assert (len(rows), len(rollouts)) == (11, 7)
    assert all(all(row) for row in rollouts)
    assert sum("20x" in row.against_xla for row in rollouts) == 4
    assert "passed" in next(row for row in rows if row.work == "Tests").on_gpu


STAND_IN = """
import json, os, sys, time
part = sys.argv[3]
if "pytest" in sys.argv:
    print("3 passed, 1 skipped in 1.0s")
elif part == "Frame DP":
    print(json.dumps(["Frame DP, batch 1", "1 ms"]), flush=True)
    print("CUDA_ERROR_ILLEGAL_ADDRESS", file=sys.stderr, flush=True)
    os._exit(134)
elif part == "Optimum":
    time.sleep(60)
else:
    print(json.dumps([part, "1 s"]))
"""


def test_a_part_that_crashes_or_hangs_is_reported_and_the_rest_still_runs(tmp_path):
    assert gpu.check(TINY, tmp_path, (sys.executable, "-c", STAND_IN), total_seconds=16) == 1
    cells = {row.work: row.on_gpu for row in saved_rows(tmp_path)}
    assert cells["Frame DP, batch 1"] == "1 ms"
    assert cells["Frame DP"] == "FAILED: CUDA_ERROR_ILLEGAL_ADDRESS"
    assert cells["Optimum"].startswith("FAILED: it was stopped")
    assert cells["Tests"].startswith("FAILED: 3 passed, 1 skipped")
    assert cells["100 users"] == "1 s"
