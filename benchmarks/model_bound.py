"""The lower bound of user models against HiGHS, and how near `lagrangian` comes to the optimum.

`python -m benchmarks.model_bound USERS MAX_AGE` runs the first at another size.
"""

import functools
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import aoi_jax
from aoi_jax.model.building import build_system
from aoi_jax.model.system import System
from aoi_jax.solvers.bound import relaxation
from aoi_jax.solvers.bound.arms import ATTEMPTS
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound
from aoi_jax.sweep.loading import read_sweep
from benchmarks.measure import (
    Result,
    best_times,
    format_seconds,
    markdown_header,
    markdown_row,
    require,
    run_python,
)

_HIGHS_SECONDS = 90  # the time limit of each of its two methods
_AGREEMENT = 1e-4  # HiGHS lets each of its many rows be off by 1e-7.


def _unequal_users(users: int, max_age: int) -> System:
    """Return users who all differ. Each has a battery, a Markov channel and 10 states an age."""
    sensor = {
        "kind": "aoi",
        "count": users,
        "weight": {"from": 1, "to": 4},
        "battery": {"capacity": 4, "harvest": {"from": 0.05, "to": 0.3}},
        "channel": {"p11": {"from": 0.6, "to": 0.95}, "p01": {"from": 0.5, "to": 0.1}},
    }
    config = {"max_age": max_age, "transmissions": max(users // 20, 1), "users": {"s": sensor}}
    return build_system(read_sweep(config | {"policies": "psdpp"}).points[0].scenario)


def _bound(system: System) -> float:
    """Build the arms, search for the prices and prove the bound, with an empty cache."""
    relaxation.relaxations.clear()
    return aoi_lower_bound(system)[0]


def _relaxed_lp(system: System) -> dict[str, Any]:
    """Return the relaxation as `linprog`'s arguments, over each user's occupation measure."""
    dual, _ = relaxation.at_one_price(system)
    costs, attempts, blocks, totals = [], [], [], []
    arms = [arm for family in dual.families for arm in family.arms.arms]
    for arm, objective in zip(arms, dual.objective, strict=True):
        allowed = np.flatnonzero(arm.allowed)
        signals = arm.signals.reshape(arm.allowed.size, -1)[allowed]
        costs.append(signals @ objective / system.shape.users)
        attempts.append(signals[:, ATTEMPTS])
        outflow = sparse.eye_array(arm.states, format="csr")[allowed % arm.states]
        balance = (outflow - arm.transitions[allowed]).T.tocsr()
        # One balance equation follows from the others, so the total of 1 takes its place.
        blocks.append(sparse.vstack([balance[:-1], np.ones((1, len(allowed)))]))
        totals.append(np.arange(arm.states) == arm.states - 1)
    return {
        "c": np.concatenate(costs),
        "A_ub": sparse.csr_array(np.concatenate(attempts)[None]),
        "b_ub": [system.transmissions],
        "A_eq": sparse.block_diag(blocks, "csr"),
        "b_eq": np.concatenate(totals).astype(float),
    }


def _highs(system: System, bound: float) -> tuple[float, str]:
    """Return the time of HiGHS's quicker method, and a note. It is the limit if neither ends."""
    program = _relaxed_lp(system)
    seconds, notes = float(_HIGHS_SECONDS), []
    for method in ("highs-ipm", "highs-ds"):
        began = time.perf_counter()
        result = linprog(**program, method=method, options={"time_limit": seconds})
        elapsed = time.perf_counter() - began
        if result.success:
            require(abs(result.fun / bound - 1) < _AGREEMENT, "the value of the relaxation")
            seconds = min(seconds, elapsed)
            outcome = f"agrees to {abs(result.fun / bound - 1):.0e}"
        else:
            outcome = "stopped unfinished" if result.status == 1 else "failed"
        notes.append(f"{method}: {outcome} after {format_seconds(elapsed)}")
    return seconds, "; ".join(notes)


def model_bound(users: int = 200, max_age: int = 100) -> Iterator[Result]:
    """Time the bound against HiGHS and with a quarter of the users, and measure its memory.

    A twentieth of the users are compared too, so that HiGHS checks the value even if it cannot
    finish the whole. Its time leaves out building the LP, while ours includes the arms.
    """
    our_times: dict[int, float] = {}
    for count in (max(users // 20, 1), users // 4, users):
        system = _unequal_users(count, max_age)
        if not our_times:
            _bound(system)  # This compiles the model.
        (our_times[count],) = best_times(functools.partial(_bound, system), rounds=2)
        if count != users // 4:
            highs_time, note = _highs(system, aoi_lower_bound(system)[0])
            work = f"The bound of {count} unequal users of {10 * max_age:,} states"
            times = format_seconds(our_times[count]), f"HiGHS {format_seconds(highs_time)}"
            target = ">= 10" if count == users else ""
            yield Result(work, *times, highs_time / our_times[count], target, note)
    whole, quarter = our_times[users], our_times[users // 4]
    times = format_seconds(whole), format_seconds(quarter)
    yield Result("The same, against a quarter of the users", *times, whole / quarter, "about 4")
    code = (
        f"from benchmarks import model_bound as m; m._bound(m._unequal_users({users}, {max_age}))"
    )
    process = run_python(["-c", code])
    gigabytes = process.peak_bytes / 1e9
    note = f"{format_seconds(process.seconds)} with imports and compiling"
    yield Result("Its peak memory", f"{gigabytes:.2f} GB", "2 GB", gigabytes / 2, "< 1", note)


_POWERS = [{"energy": 1, "success": 0.5}, {"energy": 3, "success": 0.9}]
_WEAR = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
_REPAIR = {"energy": 2, "next": _WEAR, "next_if_delivered": [[1, 0, 0], [1, 0, 0], [0.5, 0.5, 0]]}
_MACHINE = {
    "kind": "chain",
    "cost": [0, 1, 6],
    "actions": {"idle": {"next": _WEAR}, "repair": _REPAIR},
}
_VOICE = {"kind": "flow", "period": 3, "arrival": 0.8, "deadline": 5, "target": 0.8}
_CROWD = 10  # The large system has so many times the users and the transmissions.

# Each case gives keys of the sensor, keys of the video, and keys of the system.
_CASES: dict[str, tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = {
    "`period`": ({"period": 3, "offset": 1}, {}, {}),
    "`harq`": ({"harq": [0.5, 0.8, 0.95]}, {}, {}),
    "`size`": ({"size": 2}, {}, {}),
    "`tracks`": ({"tracks": {"states": 4, "stay": 0.7}}, {}, {}),
    "`powers` and a `budget`": ({"powers": _POWERS, "budget": 2.5}, {}, {}),
    "`battery`": ({"battery": {"capacity": 3, "harvest": 0.3}}, {}, {}),
    "`knowledge: ack`": ({}, {}, {"knowledge": "ack"}),
    "`chain` and `flow`": (_MACHINE, _VOICE, {}),
    "The system's `budget`": ({}, {}, {"budget": 3.6}),
    "`minimize: energy`": ({"aoi_limit": 3.5}, {}, {"minimize": "energy"}),
    "`minimize: drops`": ({"aoi_limit": 2.2}, {"target": 0}, {"minimize": "drops"}),
}


def _gap_config(case: str, is_crowd: bool) -> dict[str, Any]:
    """Return a sensor and a video with one case's keys, or a crowd of unequal such pairs."""
    sensor_keys, video_keys, system_keys = _CASES[case]
    sensor = {"kind": "aoi", "channel": {"p11": 0.9, "p01": 0.6}} | sensor_keys
    video = {"kind": "deadline", "packets": 3, "target": 2, "channel": {"p11": 0.8, "p01": 0.5}}
    video = (
        video_keys | {"channel": video["channel"]} if "kind" in video_keys else video | video_keys
    )
    config = {"frame_length": 4, "max_age": 8, "users": {"sensor": sensor, "video": video}}
    config |= system_keys | {"policies": "lagrangian", "optimum": True, "seed": 100}
    config |= {"slots": 200_000, "warmup": 20_000, "replicas": 16}
    if is_crowd:
        sensor |= {"count": _CROWD, "weight": {"from": 1, "to": 3}}
        video |= {"count": _CROWD}
        config |= {"transmissions": _CROWD, "slots": 50_000}
        if "budget" in system_keys:
            config["budget"] = _CROWD * system_keys["budget"]
    return config


def _gap(config: dict[str, Any], column: str) -> str:
    row = aoi_jax.summary(aoi_jax.run(config)).iloc[0]
    cell = f"{100 * row[column]:.1f} +/- {100 * row[f'{column}_ci95']:.1f}"
    return cell if row["status"] == "ok" else f"{cell} ({row['status']})"


def model_gaps() -> None:
    """Print `lagrangian`'s gap in percent, to the optimum of 2 users and to the bound of 20."""
    print("\n" + markdown_header(["With", "2 users: `gap`", "20 users: `gap_at_most`"]))
    for case in _CASES:
        gaps = _gap(_gap_config(case, False), "gap"), _gap(_gap_config(case, True), "gap_at_most")
        print(markdown_row([case, *gaps]), flush=True)


if __name__ == "__main__":
    for result in model_bound(*map(int, sys.argv[1:])):
        print(markdown_row(result._replace(ratio=round(result.ratio, 2))), flush=True)
