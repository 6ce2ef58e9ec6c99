"""Real scheduler and worker processes, bound to loopback, each in a folder of its own."""

import json
import subprocess
import sys
import threading
import time

import distributed
import pytest
import xarray as xr

import aoi_jax
from tests.systems import run_command, small, write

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
            start("worker", address, "--nthreads", "1", "--no-nanny", "--name", f"node{name}")
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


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


def test_a_worker_killed_midway(cluster):
    client, workers = cluster
    address = next(
        address
        for address, worker in client.scheduler_info()["workers"].items()
        if worker["name"] == "node0"
    )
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


def test_an_address_that_is_no_address():
    with pytest.raises(aoi_jax.InputError, match="no dask scheduler answers"):
        aoi_jax.run(small(), scheduler="nonsense://127.0.0.1")
