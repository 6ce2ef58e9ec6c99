"""Limits that a container or a batch system sets, and problems with the machine."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

import aoi_jax
from aoi_jax.sweep.execution import devices, host
from aoi_jax.sweep.execution.workers import Machine
from tests.systems import run_command, small, write_config


@pytest.fixture
def fake_machine(tmp_path, monkeypatch):
    """Pretend to have 64 cores. Returns a function that sets cgroup files and Slurm variables."""
    monkeypatch.setattr(host, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def set_limits(files, **variables):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return set_limits


@pytest.mark.parametrize(
    ("variables", "megabytes", "cores"),
    [
        ({"MEM_PER_CPU": 1024, "CPUS_ON_NODE": 2}, 2048, 2),
        ({"MEM_PER_CPU": 500, "CPUS_PER_TASK": 3, "CPUS_ON_NODE": 12}, 1500, 3),
        ({"MEM_PER_CPU": 2000}, 2000, 64),
        ({"MEM_PER_NODE": 1200}, 1200, 64),
    ],
)
def test_slurm_limits_memory_and_cores(fake_machine, variables, megabytes, cores):
    fake_machine({}, **variables)
    assert (host.host_memory(), host.cores()) == (megabytes * 2**20, cores)
    assert devices.local_workers(Machine())[0].memory <= megabytes * 2**20 / 2


CGROUP_V2 = {
    "proc/self/cgroup": "0::/slurm/job/step",
    "sys/fs/cgroup/slurm/memory.max": 3_000_000_000,
    "sys/fs/cgroup/slurm/job/memory.max": 1_500_000_000,
    "sys/fs/cgroup/slurm/job/cpu.max": "250000 100000",
    "sys/fs/cgroup/slurm/job/step/memory.max": "max",
    "sys/fs/cgroup/slurm/job/step/cpu.max": "max 100000",
    "sys/fs/cgroup/another/memory.max": 1000,
}
CGROUP_V1 = {
    "proc/self/cgroup": "5:memory:/job/step\n3:cpu,cpuacct:/job\n1:pids:/another",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 1_500_000_000,
    "sys/fs/cgroup/memory/another/memory.limit_in_bytes": 1000,
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": -1,
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100_000,
    "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": 300_000,
    "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": 100_000,
}


@pytest.mark.parametrize("files", [CGROUP_V1, CGROUP_V2])
def test_the_control_groups_above_the_process_limit_it_too(fake_machine, files):
    fake_machine(files)
    assert (host.host_memory(), host.cores()) == (1_500_000_000, 3)


def test_the_budget_leaves_room_for_jax(fake_machine):
    fake_machine({}, MEM_PER_NODE=700)
    assert 0 < devices.local_workers(Machine())[0].memory < 700 * 2**20 - 500e6
    fake_machine({}, MEM_PER_NODE=450)
    with pytest.raises(aoi_jax.InputError, match="JAX alone needs"):
        aoi_jax.run(small())


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_only_gives_a_warning(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(aoi_jax.SweepWarning, match="has no locks"):
        aoi_jax.run(small(), out=tmp_path, plots=False)
    assert (tmp_path / "summary.csv").exists()


@pytest.mark.slow
def test_a_truncated_entry_in_the_compilation_cache_is_replaced(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    config_file = write_config(tmp_path / "small.yaml", small())
    for out in ("first", "second"):
        flags = "--no-plots", "--backend", "xla", "--out", tmp_path / out
        process = run_command(config_file, *flags, env=environment)
        assert process.returncode == 0, process.stderr
        assert "compilation cache" not in process.stderr
        (entry,) = tmp_path.glob("cache/jit_rollouts*")
        assert entry.stat().st_size > 1000
        entry.write_bytes(entry.read_bytes()[:1000])


FAILING_PLUGIN = """
def initialize():
    raise RuntimeError("Unable to load CUDA.") from OSError("the driver is too old")
"""


@pytest.mark.slow
def test_a_cuda_plugin_that_fails_to_start_is_reported_with_its_reason(tmp_path):
    (tmp_path / "failing_cuda.py").write_text(FAILING_PLUGIN)
    dist_info = tmp_path / "failing_cuda-1.dist-info"
    dist_info.mkdir()
    (dist_info / "METADATA").write_text("Name: failing_cuda\nVersion: 1\n")
    (dist_info / "entry_points.txt").write_text("[jax_plugins]\nxla_cuda99 = failing_cuda\n")
    config_file = write_config(tmp_path / "small.yaml", small())
    for flags, status in ((["--platform", "gpu"], 2), ([], 0)):
        process = run_command(config_file, "--dry-run", *flags, cwd=tmp_path)
        assert process.returncode == status
        assert "Unable to load CUDA. the driver is too old" in process.stderr
        assert "Traceback" not in process.stderr
        assert "pip install" not in process.stderr


def test_make_refuses_an_old_python_before_it_makes_an_environment(tmp_path):
    old_python = tmp_path / "python"
    as_3_9 = f'{sys.executable} -c "import sys; sys.version_info = (3, 9); $2"'
    old_python.write_text(f'#!/bin/sh\n[ "$1" = -c ] && exec {as_3_9}\n')
    old_python.chmod(0o755)
    root = str(Path(__file__).parents[2])
    make = ["make", "-C", root, "fig2", f"PYTHON={old_python}", f"VENV={tmp_path / 'venv'}"]
    process = subprocess.run(make, capture_output=True, text=True)
    assert process.returncode == 2
    assert "needs Python 3.11" in process.stderr
    assert not (tmp_path / "venv").exists()
