"""Whether `lagrangian` without a V meets tight targets, on small random systems.

Systems 0 to 299 were used to tune its constants. Systems 300 to 399 were run only afterwards.

Each system is drawn from two random generators. `structure` draws all that decides its shape, and
`numbers` draws the rest, so that several systems can share a shape and its compiled code.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

import aoi_jax
from aoi_jax.model.building import build_system
from aoi_jax.solvers.feasibility.verdict import headroom
from aoi_jax.sweep.loading import read_sweep
from benchmarks.measure import Result

TUNING = range(300)
UNSEEN = range(300, 400)
_SYSTEMS_PER_SHAPE = 5
_TIGHT_SYSTEMS_PER_SHAPE = 2
_TIGHT_HEADROOM = 1.02
_COSTS = "linear", "linear", "log", {"power": 2}, {"above": 3}, {"above": 6}


def _channel(structure: Generator, numbers: Generator) -> tuple[dict[str, Any], float]:
    """Return a channel, with or without memory, and its long-run probability of success."""
    success = numbers.uniform(0.2, 0.98)
    correlation = numbers.uniform(0, 0.8)
    if structure.random() < 0.5:
        p01 = success * (1 - correlation)
        return {"p11": p01 + correlation, "p01": p01}, success
    return {"p": success}, success


def _deadline_user(structure: Generator, numbers: Generator, slots: int) -> dict[str, Any]:
    channel, success = _channel(structure, numbers)
    packets = int(structure.integers(1, slots + 1))
    target = numbers.uniform(0.3, 1) * success * packets
    return {"kind": "deadline", "channel": channel, "packets": packets, "target": target}


def _aoi_user(
    structure: Generator, numbers: Generator, slots: int, is_light: bool
) -> dict[str, Any]:
    channel, success = _channel(structure, numbers)
    user = {"kind": "aoi", "channel": channel, "weight": float(numbers.choice([0.2, 1, 1, 5]))}
    user["cost"] = _COSTS[structure.integers(len(_COSTS))]
    if structure.random() < (0.8 if is_light else 0.3):
        user["arrival"] = numbers.uniform(0.05, 0.5 if is_light else 0.9)
        user["buffer"] = str(structure.choice(["none", "latest"]))
    if structure.random() < 0.25:
        user["target"] = numbers.uniform(0.2, 0.8) * success * user.get("arrival", 1) * slots
    return user


def feasible_system(number: int) -> dict[str, Any]:
    """Return the config of a random system with two to six users and feasible targets.

    In two of five systems the targets could grow by exactly 2%. In the others they are between 10%
    and 95% of the largest feasible ones. In every second shape the AoI users seldom have something
    to send, so that prices are often 0.
    """
    shape, variant = divmod(number, _SYSTEMS_PER_SHAPE)
    structure = np.random.default_rng([20, shape])
    numbers = np.random.default_rng([21, number])
    slots, aoi_users, deadline_users = map(int, structure.integers([1, 1, 1], [7, 5, 3]))
    is_light = shape % 2 == 1
    if is_light:
        aoi_users = min(aoi_users, 2)
    members = [_aoi_user(structure, numbers, slots, is_light) for _ in range(aoi_users)]
    members += [_deadline_user(structure, numbers, slots) for _ in range(deadline_users)]
    for user in members:
        if structure.random() < 0.15:
            user["budget"] = numbers.uniform(0.2, 0.8) * slots
    users = {f"user{position}": user for position, user in enumerate(members)}
    config = {
        "warmup": 0,
        "frame_length": slots,
        "max_age": int(structure.integers(4, 20)),
        "transmissions": int(structure.choice([1, 1, min(2, len(users) - 1)])),
        "knowledge": str(structure.choice(["previous", "current"])),
        "users": users,
        "policies": ["lagrangian"],
    }
    system = build_system(read_sweep(config).points[0].scenario)
    largest_factor = headroom(system, precise=True, force_exact=True).lower
    is_tight = variant < _TIGHT_SYSTEMS_PER_SHAPE
    load = 1 / _TIGHT_HEADROOM if is_tight else numbers.uniform(0.1, 0.95)
    for user in users.values():
        if "target" in user:
            user["target"] *= largest_factor * load
    return config


def targets() -> Iterator[Result]:
    """Count the runs that meet their targets, at the default length and tolerance (0.5%)."""
    for name, numbers in (("tuning", TUNING), ("unseen", UNSEEN)):
        missed = [
            number
            for number in numbers
            if aoi_jax.run(feasible_system(number))["status"].item() != "ok"
        ]
        met = len(numbers) - len(missed)
        note = f"unmet: {missed}" if missed else ""
        work = f"`lagrangian` without a V, on the {name} systems"
        yield Result(work, f"{met} ok", f"{len(numbers)} feasible", met / len(numbers), "1", note)
