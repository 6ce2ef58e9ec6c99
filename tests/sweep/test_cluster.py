"""Sweeps on a dask cluster of real processes, which these tests start on the loopback interface.

Each process runs in a folder of its own, so that no file can be shared by accident. The tests share
one cluster, and the last ones kill its workers, so their order matters.
"""

import json
import os
import signal
import subprocess
import sys
import time
import types
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import distributed
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.solvers.optimum.constrained import optimum_bytes
from aoi_jax.sweep.execution import cluster as cluster_module
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.policy_entries import user_classes
from aoi_jax.sweep.runner import open_study
from aoi_jax.sweep.stages import compute_missing
from tests import own_models, own_policies
from tests.own_policies import assert_leans
from tests.sample_policies import Power, policy_file
from tests.systems import run_command, small, system_of, write_config

SWEEP = small(
    policies=["pfdpp", "psdpp"],
    optimum=True,
    slots=40_000,
    replicas=64,
    sweep={"V": list(range(1, 13))},
)


LOOPBACK_ONLY = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
WORKER_OPTIONS = "--nthreads", "1", "--no-nanny", "--memory-limit", "3GB"


class Cluster(NamedTuple):
    client: distributed.Client
    address: str  # of the scheduler
    worker_processes: list[subprocess.Popen]  # named node0 and node1


def wait_for_address(scheduler_file):
    for _ in range(600):
        if scheduler_file.exists() and scheduler_file.read_text().endswith("}"):
            break
        time.sleep(0.1)
    return json.loads(scheduler_file.read_text())["address"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    processes = []

    def start_dask(*arguments):
        folder = tmp_path_factory.mktemp("node")
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK_ONLY]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return folder

    try:
        folder = start_dask("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        address = wait_for_address(folder / "scheduler.json")
        for name in ("node0", "node1"):
            start_dask("worker", address, *WORKER_OPTIONS, "--name", name)
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield Cluster(client, address, processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def planned_study(cluster):
    """A small sweep whose workers have been found and checked, and which has sent no job yet."""
    with ExitStack() as stack:
        machine = Machine(scheduler=cluster.client)
        yield open_study(stack, read_sweep(small()), machine, Reporter(progress=False))


def worker_address(client, name):
    workers = client.scheduler_info()["workers"]
    assert all(worker["status"] == "running" for worker in workers.values())
    return next(address for address, worker in workers.items() if worker["name"] == name)


@pytest.mark.slow
def test_an_own_model_travels_to_the_workers(cluster, tmp_path):
    (tmp_path / "mine.py").write_text(Path(own_models.__file__).read_text())
    model_class = user_classes([str(tmp_path / "mine.py")])["VersionAge"]
    (tmp_path / "mine.py").unlink()
    settings = {"policies": ["psdpp"], "V": 1, "slots": 500, "replicas": 4, "optimum": True}
    run_config = own_models.own(model_class, system=settings, channel={"p": 0.8})
    on_cluster, here = aoi_jax.run(run_config, scheduler=cluster.client), aoi_jax.run(run_config)
    xr.testing.assert_allclose(on_cluster[["aoi", "aoi_optimal"]], here[["aoi", "aoi_optimal"]])


@pytest.mark.slow
def test_the_command_on_a_cluster(cluster, tmp_path):
    config_file = write_config(tmp_path / "sweep.yaml", SWEEP)
    flags = "--scheduler", cluster.address, "--no-plots", "--out", tmp_path / "remote"
    process = run_command(config_file, *flags)
    assert process.returncode == 0, process.stderr
    assert "2 x cpu (dask)" in process.stderr
    aoi_jax.run(SWEEP, out=tmp_path / "local", plots=False)
    local_summary = (tmp_path / "local/summary.csv").read_bytes()
    assert (tmp_path / "remote/summary.csv").read_bytes() == local_summary


@pytest.mark.slow
def test_a_policy_file_is_sent_to_the_workers(cluster, tmp_path):
    scenario = small(policies=["Power"], sweep={"policies.Power.alpha": [0.5, 2]})
    flags = "--policies", policy_file(tmp_path, "helper_beside"), "--no-plots"
    flags += "--scheduler", cluster.address, "--out", tmp_path
    process = run_command(write_config(tmp_path / "my.yaml", scenario), *flags)
    assert process.returncode == 0, process.stderr
    local_results = aoi_jax.run(scenario, policies=[Power])
    xr.testing.assert_equal(aoi_jax.load_results(tmp_path), local_results)


POLICY_THAT_READS_FILES = """
import aoi_jax, numpy as np
AT_IMPORT = float(np.loadtxt({data!r}))

class Reads(aoi_jax.Policy):
    def step(self, system, seen, memory):
        from late_helper import FACTOR
        return aoi_jax.Priorities(AT_IMPORT * FACTOR * seen.age, seen.backlog), memory
"""


@pytest.mark.slow
def test_workers_see_edits_to_a_data_file_and_to_a_helper_module(cluster, tmp_path):
    (tmp_path / "reads.py").write_text(
        POLICY_THAT_READS_FILES.format(data=str(tmp_path / "data.txt"))
    )
    arguments = write_config(tmp_path / "my.yaml", small(policies=["Reads"])), "--no-plots"
    arguments += "--policies", tmp_path / "reads.py", "--scheduler", cluster.address
    for data_factor, helper_factor in [(1, 1), (8, 1), (8, 1 / 64)]:
        (tmp_path / "data.txt").write_text(str(data_factor))
        (tmp_path / "late_helper.py").write_text(f"FACTOR = {helper_factor}")
        process = run_command(*arguments, "--out", tmp_path / "out")
        assert process.returncode == 0, process.stderr
        assert_leans(aoi_jax.load_results(tmp_path / "out"), data_factor * helper_factor)


@pytest.mark.slow
def test_a_worker_whose_module_differs_computes_nothing(cluster, tmp_path, monkeypatch):
    """The workers import this policy's module for themselves, and so keep its old global."""
    client = cluster.client
    client.run(lambda root: sys.path.append(root), str(Path(__file__).parents[2]))
    monkeypatch.setattr(own_policies, "LEAN", 32.0)
    with pytest.raises(aoi_jax.RunError, match="ReadsGlobal computes something else on a worker"):
        aoi_jax.run(small(), policies=[own_policies.ReadsGlobal()], scheduler=client, out=tmp_path)
    assert not list(tmp_path.rglob("store/*/*.npz"))
    results = aoi_jax.run(
        small(sweep={"V": [0.125, 8]}), policies=[own_policies.KeepsAGlobal()], scheduler=client
    )
    for V in (0.125, 8):
        assert_leans(results.sel(V=V), V)


@pytest.mark.slow
def test_a_dry_run_plans_for_the_cluster(cluster, tmp_path):
    config_file = write_config(tmp_path / "sweep.yaml", SWEEP)
    process = run_command(config_file, "--scheduler", cluster.address, "--dry-run")
    assert "2 at a time on 2 x cpu (dask)" in process.stdout


@pytest.mark.slow
def test_an_optimum_must_fit_one_worker(cluster, capsys):
    scenario = small(optimum=True, policies=["psdpp"], max_age=150, replicas=1)
    needed = optimum_bytes(system_of(scenario).shape)
    results = aoi_jax.run(scenario, scheduler=cluster.client, memory=needed - 1, progress=True)
    assert "too large" in capsys.readouterr().err
    assert results["aoi_optimal"].isnull()


@pytest.mark.parametrize("name", ["node0", "node1"])
def test_every_worker_needs_the_same_source(cluster, name):
    def reverse_the_hash():
        from aoi_jax.storage.source_version import _source

        _source.version = _source.version[::-1]

    client = cluster.client
    address = worker_address(client, name)
    client.run(reverse_the_hash, workers=[address])
    try:
        with pytest.raises(aoi_jax.InputError, match=f"{address} has .*source"):
            aoi_jax.run(small(), scheduler=client)
    finally:
        client.run(reverse_the_hash, workers=[address])


def test_a_worker_that_joins_later_is_checked_too(planned_study, monkeypatch):
    """Once this process has another version, the workers are like unchecked new ones."""
    monkeypatch.setattr("aoi_jax.sweep.execution.cluster.__version__", "0.0.1")
    with pytest.raises(aoi_jax.InputError, match="a new worker has"):
        compute_missing(planned_study, Reporter(progress=False))


@pytest.mark.slow
def test_workers_use_a_gpu_only_on_request(cluster):
    """With a missing GPU as their default device, any work that they gave to it would raise."""

    def set_default_device(device):
        import jax

        jax.config.update("jax_default_device", device)

    cluster.client.run(set_default_device, "gpu")
    try:
        results = aoi_jax.run(small(optimum=True), scheduler=cluster.client)
    finally:
        cluster.client.run(set_default_device, None)
    assert (results["device"] == "cpu").all()
    with pytest.raises(aoi_jax.InputError, match="on a worker, platform: JAX has no CUDA plugin"):
        aoi_jax.run(small(), scheduler=cluster.client, platform="gpu")


def test_results_are_written_while_a_default_client_is_open(cluster, tmp_path):
    with distributed.Client(cluster.address):
        results = aoi_jax.run(small(), out=tmp_path, plots=False)
        xr.testing.assert_equal(aoi_jax.load_results(tmp_path), results)


def test_a_worker_too_small_for_jax_is_refused():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    with (
        distributed.LocalCluster(memory_limit="480MiB", **loopback) as tiny,
        pytest.raises(aoi_jax.InputError, match="--memory-limit 1GB"),
    ):
        aoi_jax.run(small(), scheduler=tiny.scheduler_address)


def test_paused_workers_are_reported_once(monkeypatch):
    """The client is a stand-in, since real workers pause only when they run out of memory."""
    monkeypatch.setattr(cluster_module, "_SECONDS_BETWEEN_CHECKS", 0)
    workers = {"one": {"status": "paused"}, "two": {"status": "running"}}
    client = types.SimpleNamespace(scheduler_info=lambda **_: {"workers": workers})
    messages = []
    watch = cluster_module._StallWatch(client, messages.append)
    watch()
    assert not messages
    del workers["two"]
    watch()
    watch()
    (message,) = messages
    assert "--memory-limit" in message


@pytest.mark.slow
def test_a_worker_killed_midway_changes_no_result(cluster):
    client = cluster.client

    class Mine(aoi_jax.Policy):  # workers cannot import a local class, so its code must be sent
        def step(self, system, seen, memory):
            return aoi_jax.Priorities(system.V * seen.age, seen.backlog), memory

    class DiesAtItsFirstBatch(distributed.WorkerPlugin):
        def setup(self, worker):
            self.is_victim = worker.name == "node0"

        def transition(self, key, start, finish, **_):
            if self.is_victim and finish == "executing" and "simulate" in str(key):
                os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(DiesAtItsFirstBatch())
    remote_results = aoi_jax.run(SWEEP, policies=[Mine(), "psdpp"], scheduler=client)
    assert cluster.worker_processes[0].wait(timeout=10) == -signal.SIGKILL
    assert len(client.nthreads()) == 1
    xr.testing.assert_equal(remote_results, aoi_jax.run(SWEEP, policies=[Mine(), "psdpp"]))


def test_a_sweep_stops_if_the_last_worker_leaves(cluster, planned_study, monkeypatch):
    """This is the last test that uses the cluster, since it kills all the workers."""
    monkeypatch.setattr(cluster_module, "_MAX_STALL_SECONDS", 1)
    for worker in cluster.worker_processes:
        worker.kill()
    with (
        pytest.warns(aoi_jax.SweepWarning, match="no workers"),
        pytest.raises(aoi_jax.RunError, match="no workers"),
    ):
        compute_missing(planned_study, Reporter(progress=False))


def test_a_malformed_address_is_refused():
    with pytest.raises(aoi_jax.InputError, match="no dask scheduler answers"):
        aoi_jax.run(small(), scheduler="nonsense://127.0.0.1")
