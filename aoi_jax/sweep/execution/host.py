"""Find how many cores and how much memory this process may use.

A container or a batch system may allow less than the machine has. The limits are read from Linux's
control groups (cgroups, versions 1 and 2) and from Slurm's environment variables.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_RUNTIME_BYTES = 400_000_000  # what Python, JAX and its compiler take before any work
_MAX_USED_SHARE = 0.75  # of the memory limit, for the runtime and the jobs together
_ROOT = Path("/")  # tests put a folder of their own here


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of each group above it.

    A limit on any of them applies to the process. `controller` is "cpu" or "memory".
    """
    try:
        memberships = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if not controllers:  # version 2 has one hierarchy for all controllers, and names none
            mount = _ROOT / "sys/fs/cgroup"
        elif controller in controllers.split(","):
            mount = _ROOT / "sys/fs/cgroup" / controller
        else:
            continue
        for ancestor in (Path(group), *Path(group).parents):
            yield mount / ancestor.relative_to("/")


def _cgroup_limits(controller: str, *file_names: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for each control group that applies to this process.

    A group is left out if it lacks the files, or sets no limit, which is written "max" or "-1".
    """
    for folder in _cgroup_folders(controller):
        files = [folder / name for name in file_names]
        if all(os.access(file, os.R_OK) for file in files):
            words = [word for file in files for word in file.read_text().split()]
            if words and all(word.isdigit() for word in words):
                yield [int(word) for word in words]


def _slurm_number(name: str) -> int:
    """Return the value of the variable SLURM_<name>, or 0 if it is not a whole number."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdigit() else 0


def _tightest(limits: list[int]) -> int:
    """Return the smallest limit. A 0 stands for one that is not set."""
    return min(limit for limit in limits if limit)


def cores() -> int:
    """Return the number of the machine's cores, or the container's or batch job's share of them."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [
        *_cgroup_limits("cpu", "cpu.max"),
        *_cgroup_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    limits = [allowed or 1, _slurm_number("CPUS_PER_TASK"), _slurm_number("CPUS_ON_NODE")]
    limits += [math.ceil(quota / period) for quota, period in quotas]
    return _tightest(limits)


def host_memory() -> int:
    """Return the bytes of the machine's memory, or the container's or batch job's share of them."""
    limits = [psutil.virtual_memory().total]
    for file_name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        limits += [limit for (limit,) in _cgroup_limits("memory", file_name)]
    job_cores = _slurm_number("CPUS_PER_TASK") or _slurm_number("CPUS_ON_NODE") or 1
    for mebibytes in (_slurm_number("MEM_PER_NODE"), _slurm_number("MEM_PER_CPU") * job_cores):
        limits.append(mebibytes * 2**20)
    return _tightest(limits)


def default_budget(memory_limit: int) -> int:
    """Return the bytes that jobs may use in a process with this limit, unless the user says.

    That is half of the limit, or less if the runtime would take too much of the other half.
    """
    return max(0, min(memory_limit // 2, int(_MAX_USED_SHARE * memory_limit) - _RUNTIME_BYTES))
