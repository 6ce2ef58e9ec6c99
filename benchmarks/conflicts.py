"""How the time for a ring of conflicts grows with its users and its transmissions."""

import functools
from collections.abc import Iterator
from typing import Any

import aoi_jax
from benchmarks.measure import Result, best_times, format_seconds


def _ring(users: int, transmissions: int) -> aoi_jax.Config:
    """Return unequal users under psDPP, each in conflict with its two neighbours."""
    sensors: dict[str, Any] = {"kind": "aoi", "channel": {"p": {"from": 0.3, "to": 1}}}
    return aoi_jax.load_config(
        {
            "max_age": 400,
            "users": {"s": sensors | {"count": users}},
            "conflicts": [[f"s{user}", f"s{user % users + 1}"] for user in range(1, users + 1)],
            "transmissions": transmissions,
            "policies": "psdpp",
            "slots": 50_000,
            "warmup": 0,
            "replicas": 16,
        }
    )


def ring() -> Iterator[Result]:
    """Compare whole runs on one core. Each target is the ratio of users times transmissions."""
    for larger, smaller in (((200, 100), (50, 25)), ((200, 100), (200, 10)), ((200, 10), (50, 10))):
        runs = [
            functools.partial(aoi_jax.run, _ring(*size), devices=1) for size in (larger, smaller)
        ]
        seconds, smaller_seconds = best_times(*runs, rounds=4)
        yield Result(
            "A ring of {} users with {} transmissions".format(*larger),
            format_seconds(seconds),
            "{} with {}: {}".format(*smaller, format_seconds(smaller_seconds)),
            seconds / smaller_seconds,
            f"<= {larger[0] * larger[1] / (smaller[0] * smaller[1]):g}",
        )
