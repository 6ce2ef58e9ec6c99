"""Time whole commands, as a user waits for them."""

import json
import tempfile
from collections.abc import Iterator
from typing import Any

from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.study import Study
from benchmarks.measure import Process, Result, format_seconds, require, run_sweep_command
from benchmarks.systems import VALUES_OF_V, config


def _run_config(run_config: dict[str, Any], **options: Any) -> Process:
    """Write a config to a file, and measure the sweep command on it."""
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        json.dump(run_config, file)  # JSON is valid YAML.
        file.flush()
        return run_sweep_command(file.name, **options)


def fig2() -> Iterator[Result]:
    """Time `fig2` with its figures, from an empty cache and then again, in the best of 3 rounds."""
    rounds = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([run_sweep_command("fig2", flags=(), cache=cache) for _ in range(2)])
    require(len({run.output for runs in rounds for run in runs}) == 1, "the results")
    cold, warm = (min(run.seconds for run in runs) for runs in zip(*rounds, strict=True))
    peer = f"second run {format_seconds(warm)}"
    yield Result("fig2 with figures, from cold", format_seconds(cold), peer, cold / warm)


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
