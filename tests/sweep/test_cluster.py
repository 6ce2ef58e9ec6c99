"""Real scheduler and worker processes, bound to loopback, each in a folder of its own."""

import json
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import distributed
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.solvers.optimum.constrained import optimum_bytes
from aoi_jax.storage import keys
from aoi_jax.sweep.execution import cluster as clusters
from tests import own_policies
from tests.own_policies import assert_leans
from tests.sample_policies import Power, policy_file
from tests.systems import run_command, small, system_of, write

SWEEP = small(
    policies=["pfdpp", "psdpp"],
    optimum=True,
    slots=40_000,
    replicas=64,
    sweep={"V": list(range(1, 13))},
)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    processes = []

    def start(*arguments):
        folder = tmp_path_factory.mktemp("node")
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        return folder

    try:
        contact = (
            start("scheduler", "--port", "0", "--scheduler-file", "contact.json") / "contact.json"
        )
        for _ in range(600):
            if contact.exists() and contact.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(contact.read_text())["address"]
        for name in "01":
            start(
                "worker",
                address,
                "--nthreads",
                "1",
                "--no-nanny",
                "--memory-limit",
                "3GB",
                "--name",
                f"node{name}",
            )
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def address_of(client, name):
    workers = client.scheduler_info()["workers"]
    assert all(worker["status"] == "running" for worker in workers.values())
    return next(address for address, worker in workers.items() if worker["name"] == name)


@pytest.mark.slow
def test_the_command_on_a_cluster(cluster, tmp_path):
    client, _ = cluster
    done = run_command(
        write(tmp_path / "sweep.yaml", SWEEP),
        "--scheduler",
        client.scheduler.address,
        "--no-plots",
        "--out",
        tmp_path / "far",
    )
    assert done.returncode == 0, done.stderr
    assert "2 x cpu (dask)" in done.stderr
    aoi_jax.run(SWEEP, out=tmp_path / "near", plots=False)
    assert (tmp_path / "far/summary.csv").read_bytes() == (
        tmp_path / "near/summary.csv"
    ).read_bytes()


@pytest.mark.slow
def test_a_policy_file_travels_to_the_workers(cluster, tmp_path):
    given = small(policies=["Power"], sweep={"policies.Power.alpha": [0.5, 2]})
    own = "--policies", policy_file(tmp_path, "helper_beside"), "--no-plots"
    far = "--scheduler", cluster[0].scheduler.address, "--out", tmp_path
    done = run_command(write(tmp_path / "my.yaml", given), *own, *far)
    assert done.returncode == 0, done.stderr
    near = aoi_jax.run(given, policies=[Power])
    xr.testing.assert_equal(aoi_jax.load_results(tmp_path), near)


READS_FILES = """
import aoi_jax, numpy as np
AT_IMPORT = float(np.loadtxt({data!r}))

class Reads(aoi_jax.Policy):
    def step(self, system, seen, memory):
        from late_helper import FACTOR
        return aoi_jax.Priorities(AT_IMPORT * FACTOR * seen.age, seen.backlog), memory
"""


@pytest.mark.slow
def test_workers_keep_no_old_data_file_or_helper(cluster, tmp_path):
    (tmp_path / "reads.py").write_text(READS_FILES.format(data=str(tmp_path / "data.txt")))
    arguments = write(tmp_path / "my.yaml", small(policies=["Reads"])), "--no-plots"
    arguments += "--policies", tmp_path / "reads.py", "--scheduler", cluster[0].scheduler.address
    for in_file, in_helper in [(1, 1), (8, 1), (8, 1 / 64)]:
        (tmp_path / "data.txt").write_text(str(in_file))
        (tmp_path / "late_helper.py").write_text(f"FACTOR = {in_helper}")
        done = run_command(*arguments, "--out", tmp_path / "out")
        assert done.returncode == 0, done.stderr
        assert_leans(aoi_jax.load_results(tmp_path / "out"), in_file * in_helper)


def test_a_worker_whose_module_differs_computes_nothing(cluster, tmp_path, monkeypatch):
    """The workers import this policy's module for themselves, and so keep its old global."""
    client, _ = cluster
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
    done = run_command(
        write(tmp_path / "sweep.yaml", SWEEP),
        "--scheduler",
        cluster[0].scheduler.address,
        "--dry-run",
    )
    assert "2 at a time on 2 x cpu (dask)" in done.stdout


@pytest.mark.slow
def test_an_optimum_must_fit_one_worker(cluster):
    given = small(optimum=True, policies=["psdpp"], max_age=150, replicas=1)
    needed = optimum_bytes(system_of(given).shape)
    with pytest.warns(aoi_jax.SweepWarning, match="too large"):
        results = aoi_jax.run(given, scheduler=cluster[0], memory=needed - 1)
    assert results["aoi_optimal"].isnull()


@pytest.mark.parametrize("name", ["node0", "node1"])
def test_every_worker_needs_the_same_numerics(cluster, name):
    def add(amount):
        from aoi_jax.storage import keys

        keys.NUMERICS_VERSION += amount

    client, _ = cluster
    client.run(add, 1, workers=[address := address_of(client, name)])
    try:
        with pytest.raises(aoi_jax.InputError, match=f"{address} has .*numerics 2"):
            aoi_jax.run(small(), scheduler=client)
    finally:
        client.run(add, -1, workers=[address])


def test_a_worker_that_joins_later_is_checked_too(cluster, monkeypatch):
    monkeypatch.setattr(keys, "NUMERICS_VERSION", 7)
    monkeypatch.setattr(clusters, "_describe_workers", lambda client: [(False, 10**9)])
    with pytest.raises(aoi_jax.InputError, match="a new worker has"):
        aoi_jax.run(small(), scheduler=cluster[0])


def test_results_are_written_while_a_default_client_is_open(cluster, tmp_path):
    with distributed.Client(cluster[0].scheduler.address):
        results = aoi_jax.run(small(), out=tmp_path, plots=False)
        xr.testing.assert_equal(aoi_jax.load_results(tmp_path), results)


def test_a_worker_too_small_for_jax_is_refused():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    with (
        distributed.LocalCluster(memory_limit="480MiB", **local) as tiny,
        pytest.raises(aoi_jax.InputError, match="--memory-limit 1GB"),
    ):
        aoi_jax.run(small(), scheduler=tiny.scheduler_address)


def test_paused_workers_are_reported(monkeypatch):
    monkeypatch.setattr(clusters, "_WATCH_SECONDS", 0)
    info, warned = {"workers": {"one": {"status": "paused"}, "two": {"status": "running"}}}, []
    watch = clusters._Watch(types.SimpleNamespace(scheduler_info=lambda **_: info), warned.append)
    watch()
    assert not warned
    del info["workers"]["two"]
    watch(), watch()
    assert ["--memory-limit" in warning for warning in warned] == [True]


@pytest.mark.slow
def test_a_worker_killed_midway(cluster):
    client, workers = cluster
    address = address_of(client, "node0")
    killed = threading.Event()

    class Mine(aoi_jax.Policy):  # defined here, so that it must travel by value
        def step(self, system, seen, memory):
            return aoi_jax.Priorities(system.V * seen.age, seen.backlog), memory

    def kill_when_busy():
        for _ in range(3000):
            if any("simulate" in key for key in client.processing().get(address, ())):
                workers[0].kill()
                return killed.set()
            time.sleep(0.02)

    threading.Thread(target=kill_when_busy, daemon=True).start()
    far = aoi_jax.run(SWEEP, policies=[Mine(), "psdpp"], scheduler=client)
    assert killed.is_set()
    assert len(client.nthreads()) == 1
    xr.testing.assert_equal(far, aoi_jax.run(SWEEP, policies=[Mine(), "psdpp"]))


def test_the_last_worker_leaves(cluster, monkeypatch):
    """This comes last, as it ends the cluster."""
    client, workers = cluster
    monkeypatch.setattr(clusters, "_PATIENCE_SECONDS", 1)
    submit = clusters._CheckingExecutor.submit

    def kill_and_submit(*arguments):
        for worker in workers:
            worker.kill()
        return submit(*arguments)

    monkeypatch.setattr(clusters._CheckingExecutor, "submit", kill_and_submit)
    with (
        pytest.warns(aoi_jax.SweepWarning, match="no workers"),
        pytest.raises(aoi_jax.RunError, match="no workers"),
    ):
        aoi_jax.run(small(), scheduler=client)


def test_an_address_that_is_no_address():
    with pytest.raises(aoi_jax.InputError, match="no dask scheduler answers"):
        aoi_jax.run(small(), scheduler="nonsense://127.0.0.1")
