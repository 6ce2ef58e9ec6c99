"""Limits that a container or a batch system sets, and faults of the machine."""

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
from tests.systems import run_command, small, write


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lays out the files of a machine with 64 cores, and gives the process its variables."""
    monkeypatch.setattr(host, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def lay_out(files, **variables):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        for name, value in variables.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return lay_out


@pytest.mark.parametrize(
    ("variables", "megabytes", "cores"),
    [
        ({"MEM_PER_CPU": 1024, "CPUS_ON_NODE": 2}, 2048, 2),
        ({"MEM_PER_CPU": 500, "CPUS_PER_TASK": 3, "CPUS_ON_NODE": 12}, 1500, 3),
        ({"MEM_PER_CPU": 2000}, 2000, 64),
        ({"MEM_PER_NODE": 1200}, 1200, 64),
    ],
)
def test_slurm(machine, variables, megabytes, cores):
    machine({}, **variables)
    assert (host.host_memory(), host.cores()) == (megabytes * 2**20, cores)
    assert devices.local_workers(Machine())[0].memory <= megabytes * 2**20 / 2


VERSION_2 = {
    "proc/self/cgroup": "0::/slurm/job/step",
    "sys/fs/cgroup/slurm/memory.max": 3_000_000_000,
    "sys/fs/cgroup/slurm/job/memory.max": 1_500_000_000,
    "sys/fs/cgroup/slurm/job/cpu.max": "250000 100000",
    "sys/fs/cgroup/slurm/job/step/memory.max": "max",
    "sys/fs/cgroup/slurm/job/step/cpu.max": "max 100000",
    "sys/fs/cgroup/another/memory.max": 1000,
}
VERSION_1 = {
    "proc/self/cgroup": "5:memory:/job/step\n3:cpu,cpuacct:/job\n1:pids:/another",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
    "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 1_500_000_000,
    "sys/fs/cgroup/memory/another/memory.limit_in_bytes": 1000,
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": -1,
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": 100_000,
    "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": 300_000,
    "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": 100_000,
}


@pytest.mark.parametrize("files", [VERSION_1, VERSION_2])
def test_control_groups_above_the_process(machine, files):
    machine(files)
    assert (host.host_memory(), host.cores()) == (1_500_000_000, 3)


def test_the_budget_leaves_room_for_jax(machine):
    machine({}, MEM_PER_NODE=700)
    assert 0 < devices.local_workers(Machine())[0].memory < 700 * 2**20 - 500e6
    machine({}, MEM_PER_NODE=450)
    with pytest.raises(aoi_jax.InputError, match="JAX alone needs"):
        aoi_jax.run(small())


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(aoi_jax.SweepWarning, match="has no locks"):
        aoi_jax.run(small(), out=tmp_path, plots=False)
    assert (tmp_path / "summary.csv").exists()


@pytest.mark.slow
def test_a_torn_entry_in_the_compilation_cache_is_replaced(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    given = write(tmp_path / "small.yaml", small())
    for out in ("first", "second"):
        flags = "--no-plots", "--backend", "xla", "--out", tmp_path / out
        done = run_command(given, *flags, env=environment)
        assert (done.returncode, "compilation cache" in done.stderr) == (0, False)
        (entry,) = tmp_path.glob("cache/jit_rollouts*")
        assert entry.stat().st_size > 1000
        entry.write_bytes(entry.read_bytes()[:1000])


PLUGIN = """
def initialize():
    raise RuntimeError("Unable to load CUDA.") from OSError("the driver is too old")
"""


def test_a_cuda_plugin_that_fails_to_start(tmp_path):
    (tmp_path / "failing_cuda.py").write_text(PLUGIN)
    (info := tmp_path / "failing_cuda-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: failing_cuda\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[jax_plugins]\nxla_cuda99 = failing_cuda\n")
    given = write(tmp_path / "small.yaml", small())
    for flags, status in ((["--platform", "gpu"], 2), ([], 0)):
        done = run_command(given, "--dry-run", *flags, cwd=tmp_path)
        assert done.returncode == status
        assert "Unable to load CUDA. the driver is too old" in done.stderr
        assert "Traceback" not in done.stderr
        assert "pip install" not in done.stderr


def test_make_refuses_an_old_python_before_it_makes_an_environment(tmp_path):
    old = tmp_path / "python"
    as_3_9 = f'{sys.executable} -c "import sys; sys.version_info = (3, 9); $2"'
    old.write_text(f'#!/bin/sh\n[ "$1" = -c ] && exec {as_3_9}\n')
    old.chmod(0o755)
    root = str(Path(__file__).parents[2])
    make = ["make", "-C", root, "fig2", f"PYTHON={old}", f"VENV={tmp_path / 'venv'}"]
    done = subprocess.run(make, capture_output=True, text=True)
    assert (done.returncode, "needs Python 3.11" in done.stderr) == (2, True)
    assert not (tmp_path / "venv").exists()
