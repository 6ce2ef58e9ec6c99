"""Time whole commands, as a user waits for them.

`fig2` and `waits` compare with version 0.3.0, and `methods` compares pfDPP's methods.
"""

import io
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.study import Study
from benchmarks.measure import Process, Result, format_seconds, require, run_sweep_command
from benchmarks.release import RELEASE_VERSION, checkout_and_release
from benchmarks.systems import VALUES_OF_V, config

_FOUR_SENSORS = {
    f"sensor{index}": {"kind": "aoi", "channel": {"p": success}}
    for index, success in enumerate([0.9, 0.7, 0.5, 0.3])
}
_COLD_START_CASES = {
    "pfDPP with T = 40 and `max_age` 50, 9 V": config(
        frame_length=40, max_age=50, packets=30, policies=["pfdpp"], sweep={"V": VALUES_OF_V}
    ),
    "psDPP over ten values of `max_age`": config(
        policies=["psdpp"], sweep={"max_age": list(range(10, 101, 10))}
    ),
    "The optimum of four AoI users, `max_age` 30": {
        "max_age": 30,
        "users": _FOUR_SENSORS,
        "policies": ["psdpp"],
        "slots": 1e4,
        "optimum": True,
    },
}


def _run_config(run_config: dict[str, Any], **options: Any) -> Process:
    """Write a config to a file, and measure the sweep command on it."""
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        json.dump(run_config, file)  # JSON is valid YAML.
        file.flush()
        return run_sweep_command(file.name, **options)


def _compare_with_release(work: str, ours: Process, theirs: Process, target: str = "") -> Result:
    """Check that this checkout's run and the release's agree, and report their times."""
    our_summary = pd.read_csv(io.StringIO(ours.output))
    their_summary = pd.read_csv(io.StringIO(theirs.output))
    require(our_summary["aoi"].equals(their_summary["aoi"]), "the simulated digits")
    if "aoi_optimal" in their_summary:
        agree = np.allclose(our_summary["aoi_optimal"], their_summary["aoi_optimal"], rtol=1e-6)
        require(agree, "the optimum")
    peer = f"{RELEASE_VERSION} {format_seconds(theirs.seconds)}"
    return Result(work, format_seconds(ours.seconds), peer, theirs.seconds / ours.seconds, target)


def fig2() -> Iterator[Result]:
    """Time `fig2` with its figures, from an empty cache and then again, in the best of 3 rounds."""
    with checkout_and_release() as folders:
        first_runs: dict[Path, list[Process]] = {folder: [] for folder in folders}
        second_runs: dict[Path, list[Process]] = {folder: [] for folder in folders}
        for _ in range(3):
            for folder in folders:
                with tempfile.TemporaryDirectory() as cache:
                    for runs in (first_runs, second_runs):
                        run = run_sweep_command("fig2", flags=(), cwd=folder, cache=cache)
                        runs[folder].append(run)
    for work, runs, target in (
        ("fig2 with figures, from cold", first_runs, ">= 1.7"),
        ("The same, second run, no stored rows", second_runs, ""),
    ):
        ours, theirs = (min(runs[folder], key=lambda run: run.seconds) for folder in folders)
        yield _compare_with_release(work, ours, theirs, target)


def waits() -> Iterator[Result]:
    """Time other sweeps once each, from an empty cache and without figures."""
    with checkout_and_release() as folders:
        for work, case in _COLD_START_CASES.items():
            ours, theirs = (_run_config(case, cwd=folder) for folder in folders)
            yield _compare_with_release(work, ours, theirs)
        settings = "policies=pfdpp", "optimum=false"
        ours, theirs = (
            run_sweep_command("four_users", *settings, cwd=folder) for folder in folders
        )
        yield _compare_with_release("pfDPP on `four_users`", ours, theirs)


def _method_chosen_by_auto(run_config: dict[str, Any]) -> str:
    """Return "table" or "reuse": the method that a sweep on the CPU would give pfDPP."""
    workers = local_workers(Machine(platform="cpu"))
    ((_, batches),) = Study(read_sweep(run_config), workers).plan()
    method = batches[0].rows[0].policy.method
    # The planner leaves the method at "auto" when it chooses the table.
    return "table" if method == "auto" else method


def methods() -> Iterator[Result]:
    """Time pfDPP's methods `table` and `reuse`, to check that `auto` chooses the quicker one.

    The ratio is the time of the chosen method over that of the quicker one.
    """
    cases: dict[str, dict[str, Any]] = {
        "one short run": {"slots": 20_000},
        "9 V": {"sweep": {"V": VALUES_OF_V}},
        "3 V, an uneven target": {"slots": 50_000, "sweep": {"V": [1, 10, 100]}, "load": 0.7913},
    }
    for frame_length, max_age, packets in ((10, 10, 7), (20, 20, 15), (30, 30, 22), (40, 50, 30)):
        for name, keys in cases.items():
            run_config = config(frame_length, max_age, packets, policies=["pfdpp"], **keys)
            chosen = _method_chosen_by_auto(run_config)
            rejected = "reuse" if chosen == "table" else "table"
            runs = {
                method: _run_config(run_config | {"policies": [{"pfdpp": {"method": method}}]})
                for method in ("table", "reuse")
            }
            require(runs["table"].output == runs["reuse"].output, "the results")
            chosen_time = runs[chosen].seconds
            rejected_time = runs[rejected].seconds
            yield Result(
                f"T = {frame_length}, `max_age` {max_age}, {name}",
                f"{chosen} {format_seconds(chosen_time)}",
                format_seconds(rejected_time),
                chosen_time / min(chosen_time, rejected_time),
                "<= 1.3",
            )
