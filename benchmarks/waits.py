"""Whole commands against the last release, and pfDPP's methods against each other."""

import io
import itertools
import json
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.study import Study
from benchmarks.measure import Process, Result, require, seconds, sweep
from benchmarks.release import VERSION, both_trees
from benchmarks.systems import VALUES_OF_V, config

SENSORS = {
    f"sensor{n}": {"kind": "aoi", "channel": {"p": p}} for n, p in enumerate([0.9, 0.7, 0.5, 0.3])
}
COLD = {
    "pfDPP with T = 40 and `max_age` 50, 9 V": config(
        40, 50, 30, policies=["pfdpp"], sweep={"V": VALUES_OF_V}
    ),
    "psDPP over ten values of `max_age`": config(
        policies=["psdpp"], sweep={"max_age": list(range(10, 101, 10))}
    ),
    "The optimum of four AoI users, `max_age` 30": {
        "max_age": 30,
        "users": SENSORS,
        "policies": ["psdpp"],
        "slots": 1e4,
        "optimum": True,
    },
}


def _run(given: dict[str, Any], **options: Any) -> Process:
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        json.dump(given, file)
        file.flush()
        return sweep(file.name, **options)


def _compared(work: str, target: float | None, ours: Process, then: Process) -> Result:
    tables = [pd.read_csv(io.StringIO(own.output)) for own in (ours, then)]
    require(tables[0]["aoi"].equals(tables[1]["aoi"]), "the simulated digits")
    if "aoi_optimal" in tables[1]:
        require(np.allclose(*(own["aoi_optimal"] for own in tables), rtol=1e-6), "the optimum")
    peer = f"{VERSION} {seconds(then.seconds)}"
    return Result(
        work,
        seconds(ours.seconds),
        peer,
        then.seconds / ours.seconds,
        f">= {target}" * bool(target),
    )


def fig2() -> Iterator[Result]:
    """The best of three rounds, each of which starts with an empty cache."""
    with both_trees() as trees:
        runs: dict[tuple[int, int], list[Process]] = defaultdict(list)
        for _, (side, tree) in itertools.product(range(3), enumerate(trees)):
            with tempfile.TemporaryDirectory() as cache:
                for attempt in range(2):
                    runs[attempt, side].append(sweep("fig2", flags=(), cwd=tree, cache=cache))
    for attempt, (work, target) in enumerate(
        [("fig2 with figures, from cold", 1.7), ("The same, second run, no stored rows", None)]
    ):
        yield _compared(work, target, min(runs[attempt, 0]), min(runs[attempt, 1]))


def waits() -> Iterator[Result]:
    with both_trees() as trees:
        for work, given in COLD.items():
            yield _compared(work, None, *(_run(given, cwd=tree) for tree in trees))
        only = "policies=pfdpp", "optimum=false"
        runs = (sweep("four_users", *only, cwd=tree) for tree in trees)
        yield _compared("pfDPP on `four_users`", None, *runs)


def methods() -> Iterator[Result]:
    """`auto` runs one of the two, so its time is that one's."""
    runs = {
        "one short run": ({"slots": 20_000}, 0.8),
        "9 V": ({"sweep": {"V": VALUES_OF_V}}, 0.8),
        "3 V, an uneven target": ({"slots": 50_000, "sweep": {"V": [1, 10, 100]}}, 0.7913),
    }
    for sizes in ((10, 10, 7), (20, 20, 15), (30, 30, 22), (40, 50, 30)):
        for name, (keys, load) in runs.items():
            given = config(*sizes, load=load, policies=["pfdpp"], **keys)
            ((_, batches),) = Study(
                read_sweep(given), local_workers(Machine(platform="cpu"))
            ).plan()
            chosen = batches[0].rows[0].policy.method.replace("auto", "table")
            both = {
                own: _run(given | {"policies": [{"pfdpp": {"method": own}}]})
                for own in ("table", "reuse")
            }
            require(both["table"].output == both["reuse"].output, "the results")
            ours, other = both.pop(chosen).seconds, next(iter(both.values())).seconds
            work = f"T = {sizes[0]}, `max_age` {sizes[1]}, {name}"
            yield Result(
                work, f"{chosen} {seconds(ours)}", seconds(other), ours / min(ours, other), "<= 1.3"
            )
