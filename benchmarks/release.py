"""Compare rollouts with those of version 0.3.0, which runs them on XLA.

The two versions take turns, each in a new process. The programs that those processes run may use
only public names, because the versions have different modules inside.
"""

import compileall
import contextlib
import io
import json
import subprocess
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import aoi_jax
from aoi_jax.config.units import format_bytes
from benchmarks.measure import Result, format_seconds, require, run_python
from benchmarks.systems import config, crowd

RELEASE_COMMIT = "7152b04"
RELEASE_VERSION = "0.3.0"
CHECKOUT = Path(aoi_jax.__file__).parent.parent
# This program runs each config in a list three times, and prints the fields of its `_Timing`.
_TIMING_PROGRAM = """
import json, sys, time, warnings, aoi_jax
warnings.simplefilter("ignore")
for config in json.loads(sys.argv[1]):
    times = []
    for _ in range(3):
        began = time.perf_counter()
        results = aoi_jax.run(config)
        times.append(time.perf_counter() - began)
    print(json.dumps([times[0], min(times[1:]), float(results["aoi"].mean())]))
"""
_SINGLE_RUN_PROGRAM = "import json, sys, aoi_jax; aoi_jax.run(json.loads(sys.argv[1]))"


class _Timing(NamedTuple):
    first_seconds: float  # the first run, which includes tracing and compiling
    warm_seconds: float  # the quickest of the later runs
    aoi: float


@contextlib.contextmanager
def checkout_and_release() -> Iterator[tuple[Path, Path]]:
    """Yield the folder of this checkout, and a temporary folder that holds the release.

    A Python process that starts in one of the folders imports aoi_jax from there.
    """
    archive = subprocess.run(
        ["git", "archive", RELEASE_COMMIT], cwd=CHECKOUT, check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as release_folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release_folder, filter="data")
        folders = CHECKOUT, Path(release_folder)
        for folder in folders:  # Neither version should be timed while Python writes its bytecode.
            compileall.compile_dir(folder / "aoi_jax", quiet=1)
        yield folders


def _time_runs(configs: list[dict[str, Any]], folder: Path) -> list[_Timing]:
    """Time each config with the version of aoi_jax that is in `folder`."""
    # A small run of another shape comes first, so that imports are not counted.
    warm_up = config(frame_length=3, max_age=4, packets=2, policies=["round_robin"], slots=30)
    finished = run_python(["-c", _TIMING_PROGRAM, json.dumps([warm_up, *configs])], cwd=folder)
    return [_Timing(*json.loads(line)) for line in finished.output.splitlines()[1:]]


def crowds() -> Iterator[Result]:
    """Compare the speed of rollouts with many users, once they are compiled."""
    with checkout_and_release() as (checkout, release):
        for count in (10, 30, 100):
            transmissions = max(count // 10, 2)
            cases = {
                "psDPP": crowd(count),
                "psDPP with arrivals": crowd(count, arrival=0.3),
                "psDPP with a power cost": crowd(count, cost={"power": 1.5}),
                "`lagrangian`": crowd(count, policy="lagrangian"),
                f"psDPP with M = {transmissions}": crowd(count, transmissions),
            }
            for name, case in cases.items():
                (ours,) = _time_runs([case], checkout)
                (theirs,) = _time_runs([case], release)
                require(np.isclose(ours.aoi, theirs.aoi, rtol=1e-3), "the AoI")
                yield Result(
                    f"{count} users, {name}",
                    format_seconds(ours.warm_seconds),
                    f"{RELEASE_VERSION} {format_seconds(theirs.warm_seconds)}",
                    theirs.warm_seconds / ours.warm_seconds,
                    ">= 3",
                    "the same digits" if ours.aoi == theirs.aoi else "a near-tie differs",
                )


def _compile_seconds(configs: list[dict[str, Any]], folder: Path) -> list[float]:
    """Return how much longer each config takes the first time that it runs."""
    return [timing.first_seconds - timing.warm_seconds for timing in _time_runs(configs, folder)]


def new_shape() -> Iterator[Result]:
    """Compare the time to trace and compile for a new shape of system, in the best of 3 rounds."""
    cases = {
        "the paper's system": config(policies=["psdpp"]),
        "10 users": crowd(10),
        "30 users with arrivals": crowd(30, arrival=0.3),
        "100 users, M = 10": crowd(100, transmissions=10),
        "8 users of each kind": config(
            frame_length=32,
            max_age=200,
            packets=2,
            sensors=8,
            videos=8,
            load=0.5,
            policies=["whittle"],
        ),
    }
    configs = [case | {"slots": 200} for case in cases.values()]
    with checkout_and_release() as folders:
        rounds = [[_compile_seconds(configs, folder) for folder in folders] for _ in range(3)]
    our_times, their_times = np.min(rounds, axis=0)
    for name, ours, theirs in zip(cases, our_times, their_times, strict=True):
        peer = f"{RELEASE_VERSION} {format_seconds(theirs)}"
        yield Result(f"A new shape: {name}", format_seconds(ours), peer, theirs / ours, ">= 4")


def peak_memory() -> Iterator[Result]:
    """Compare the peak memory of a whole process as the slots, replicas and users grow."""
    baseline = crowd(100) | {"slots": 10_000}
    cases = {
        "100 users, 32 replicas of 10,000 slots": baseline,
        "ten times the slots": baseline | {"slots": 100_000},
        "ten times the replicas": baseline | {"replicas": 320},
        "ten times the users": crowd(1000) | {"slots": 10_000},
        "the paper's system, 100,000 replicas": config(policies="psdpp", slots=200, replicas=10**5),
    }
    with checkout_and_release() as folders:
        for name, case in cases.items():
            arguments = ["-W", "ignore", "-c", _SINGLE_RUN_PROGRAM, json.dumps(case)]
            ours, theirs = (run_python(arguments, cwd=folder).peak_bytes for folder in folders)
            peer = f"{RELEASE_VERSION} {format_bytes(theirs)}"
            yield Result(f"Peak memory: {name}", format_bytes(ours), peer, theirs / ours, ">= 1")
