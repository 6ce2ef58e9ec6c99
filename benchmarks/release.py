"""Rollouts against the last release, which ran them on XLA, in processes that take turns."""

import compileall
import contextlib
import io
import json
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import aoi_jax
from aoi_jax.config.units import format_bytes
from benchmarks.measure import Result, process, require, seconds
from benchmarks.systems import config

RELEASE, VERSION = "7152b04", "0.3.0"
ROOT = Path(aoi_jax.__file__).parent.parent
# Prints the seconds of a first and of later runs, and the AoI, for each config. It starts with a
# small run of another shape, so that imports are not counted.
_TIMING = """
import json, sys, time, warnings, aoi_jax
warnings.simplefilter("ignore")
for given in json.loads(sys.argv[1]):
    times = []
    for _ in range(3):
        began = time.perf_counter()
        results = aoi_jax.run(given)
        times.append(time.perf_counter() - began)
    print(json.dumps([times[0], min(times[1:]), float(results["aoi"].mean())]))
"""


@contextlib.contextmanager
def both_trees() -> Iterator[tuple[Path, Path]]:
    """This checkout and the release. A process imports the one that it starts in."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(scratch, filter="data")
        for root in (trees := (ROOT, Path(scratch))):
            compileall.compile_dir(root / "aoi_jax", quiet=1)
        yield trees


def crowd(count: int, transmissions: int = 1, policy: str = "psdpp", **keys: Any) -> dict[str, Any]:
    sensors = {"kind": "aoi", "count": count, "channel": {"p": {"from": 0.1, "to": 1}}, **keys}
    run = {"policies": [policy], "slots": 10**7 // count, "replicas": 32}
    return {"max_age": 400, "transmissions": transmissions, "users": {"sensor": sensors}, **run}


def _timed(configs: list[dict[str, Any]], tree: Path) -> np.ndarray:
    warm_up = config(3, 4, 2, policies=["round_robin"], slots=30)
    lines = process(["-c", _TIMING, json.dumps([warm_up, *configs])], cwd=tree).output.splitlines()
    return np.array(list(map(json.loads, lines[1:])))


def crowds() -> Iterator[Result]:
    kinds: dict[str, dict[str, Any]] = {
        "psDPP": {},
        "psDPP with arrivals": {"arrival": 0.3},
        "psDPP with a power cost": {"cost": {"power": 1.5}},
        "`lagrangian`": {"policy": "lagrangian"},
    }
    with both_trees() as trees:
        for count in (10, 30, 100):
            several = {
                f"psDPP with M = {max(count // 10, 2)}": {"transmissions": max(count // 10, 2)}
            }
            for name, keys in (kinds | several).items():
                ((_, ours, aoi),), ((_, theirs, old_aoi),) = (
                    _timed([crowd(count, **keys)], tree) for tree in trees
                )
                require(np.isclose(aoi, old_aoi, rtol=1e-3), "the AoI")
                note = "the same digits" if aoi == old_aoi else "a near-tie differs"
                peer = f"{VERSION} {seconds(theirs)}"
                yield Result(
                    f"{count} users, {name}", seconds(ours), peer, theirs / ours, ">= 3", note
                )


def new_shape() -> Iterator[Result]:
    """How much longer a short run takes the first time: tracing and compiling."""
    shapes = {
        "the paper's system": config(policies=["psdpp"]),
        "10 users": crowd(10),
        "30 users with arrivals": crowd(30, arrival=0.3),
        "100 users, M = 10": crowd(100, 10),
        "8 users of each kind": config(32, 200, 2, 8, 8, 0.5, policies=["whittle"]),
    }
    configs = [given | {"slots": 200} for given in shapes.values()]
    with both_trees() as trees:
        rounds = np.array([[_timed(configs, tree) for tree in trees] for _ in range(3)])
    waits = (rounds[..., 0] - rounds[..., 1]).min(axis=0)
    for name, ours, theirs in zip(shapes, *waits, strict=True):
        peer = f"{VERSION} {seconds(theirs)}"
        yield Result(f"A new shape: {name}", seconds(ours), peer, theirs / ours, ">= 4")


def peak_memory() -> Iterator[Result]:
    usual = crowd(100) | {"slots": 10_000}
    cases = {
        "100 users, 32 replicas of 10,000 slots": usual,
        "ten times the slots": usual | {"slots": 100_000},
        "ten times the replicas": usual | {"replicas": 320},
        "ten times the users": crowd(1000) | {"slots": 10_000},
        "the paper's system, 100,000 replicas": config(policies="psdpp", slots=200, replicas=10**5),
    }
    program = "import json, sys, aoi_jax; aoi_jax.run(json.loads(sys.argv[1]))"
    with both_trees() as trees:
        for name, given in cases.items():
            arguments = ["-W", "ignore", "-c", program, json.dumps(given)]
            ours, theirs = (process(arguments, cwd=tree).peak_bytes for tree in trees)
            peer = f"{VERSION} {format_bytes(theirs)}"
            yield Result(f"Peak memory: {name}", format_bytes(ours), peer, theirs / ours, ">= 1")
