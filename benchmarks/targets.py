"""Does `lagrangian` without a V meet targets that have 2% of room? On seeded small systems.

Systems 0 to 299 were seen while it was tuned. Systems 300 to 399 were run only afterwards.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import aoi_jax
from aoi_jax.model.building import build_system
from aoi_jax.solvers.feasibility.verdict import headroom
from aoi_jax.sweep.loading import read_sweep
from benchmarks.measure import Result

TUNING, UNSEEN = range(300), range(300, 400)
_SYSTEMS_OF_A_SHAPE = 5  # they share their compiled code
_COSTS = "linear", "linear", "log", {"power": 2}, {"above": 3}, {"above": 6}


def _channel(structure: Any, numbers: Any) -> tuple[dict[str, Any], float]:
    """With its long-run chance of success."""
    good, stickiness = numbers.uniform(0.2, 0.98), numbers.uniform(0, 0.8)
    memory = {"p11": good * (1 - stickiness) + stickiness, "p01": good * (1 - stickiness)}
    return memory if structure.random() < 0.5 else {"p": good}, good


def _deadline_user(structure: Any, numbers: Any, slots: int) -> dict[str, Any]:
    (channel, good), packets = _channel(structure, numbers), int(structure.integers(1, slots + 1))
    target = numbers.uniform(0.3, 1) * good * packets
    return {"kind": "deadline", "channel": channel, "packets": packets, "target": target}


def _aoi_user(structure: Any, numbers: Any, slots: int, is_light: bool) -> dict[str, Any]:
    channel, good = _channel(structure, numbers)
    user = {"kind": "aoi", "channel": channel, "weight": float(numbers.choice([0.2, 1, 1, 5]))}
    user["cost"] = _COSTS[structure.integers(len(_COSTS))]
    if structure.random() < (0.8 if is_light else 0.3):
        user["arrival"] = numbers.uniform(0.05, 0.5 if is_light else 0.9)
        user["buffer"] = str(structure.choice(["none", "latest"]))
    if structure.random() < 0.25:
        user["target"] = numbers.uniform(0.2, 0.8) * good * user.get("arrival", 1) * slots
    return user


def _system(given: dict[str, Any]) -> Any:
    return build_system(read_sweep(given).points[0].scenario)


def feasible_system(number: int) -> dict[str, Any]:
    """Two to six users. Two in five systems have exactly 2% of room, and the rest up to 90%.

    In every other shape the AoI users seldom have something to send, so that prices are often 0.
    """
    shape = number // _SYSTEMS_OF_A_SHAPE
    # One generator draws what decides the shape, and the other the rest.
    structure, numbers = np.random.default_rng([20, shape]), np.random.default_rng([21, number])
    slots, aoi_users, deadline_users = map(int, structure.integers([1, 1, 1], [7, 5, 3]))
    is_light = shape % 2 == 1
    aoi_users = min(aoi_users, 2) if is_light else aoi_users
    members = [_aoi_user(structure, numbers, slots, is_light) for _ in range(aoi_users)]
    members += [_deadline_user(structure, numbers, slots) for _ in range(deadline_users)]
    for user in members:
        if structure.random() < 0.15:
            user["budget"] = numbers.uniform(0.2, 0.8) * slots
    users = {f"user{position}": user for position, user in enumerate(members)}
    given = {
        "frame_length": slots,
        "max_age": int(structure.integers(4, 20)),
        "transmissions": int(structure.choice([1, 1, min(2, len(users) - 1)])),
        "knowledge": str(structure.choice(["previous", "current"])),
        "users": users,
        "policies": ["lagrangian"],
    }
    most = headroom(_system(given), precise=True, force_exact=True).lower
    load = 1 / 1.02 if number % _SYSTEMS_OF_A_SHAPE < 2 else numbers.uniform(0.1, 0.95)
    for user in (user for user in users.values() if "target" in user):
        user["target"] *= most * load
    return given


def targets() -> Iterator[Result]:
    """With the default length of a run, and the default tolerance of 0.5%."""
    for name, numbers in (("tuning", TUNING), ("unseen", UNSEEN)):
        statuses = {n: aoi_jax.run(feasible_system(n))["status"].item() for n in numbers}
        missed = [number for number, status in statuses.items() if status != "ok"]
        met, note = len(numbers) - len(missed), f"unmet: {missed}" * bool(missed)
        work = f"`lagrangian` without a V, on the {name} systems"
        yield Result(work, f"{met} ok", f"{len(numbers)} feasible", met / len(numbers), "1", note)
