"""Time 30 users of each built-in model against 30 plain AoI users, all under psDPP."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import aoi_jax
from benchmarks.measure import Result, format_seconds, require
from benchmarks.systems import CHANNEL, crowd

_USERS = 30
_ROUNDS = 3
_POWERS = [{"energy": 1, "success": 0.5}, {"energy": 3, "success": 0.9}]
_WEAR = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
_REPAIR = {"energy": 2, "next": _WEAR, "next_if_delivered": [[1, 0, 0], [1, 0, 0], [0.5, 0.5, 0]]}


def model_configs() -> dict[str, dict[str, Any]]:
    """Return a config for each built-in model, by the key that asks for that model."""
    users = functools.partial(crowd, _USERS)
    chain = {"cost": [0, 1, 6], "actions": {"idle": {"next": _WEAR}, "repair": _REPAIR}}
    configs = {
        "period": users(period=5),
        "harq": users(harq=[0.5, 0.8, 0.95]),
        "size": users(size=3),
        "tracks": users(tracks={"states": 4, "stay": 0.7}),
        "powers": users(powers=_POWERS),
        "battery": users(battery={"capacity": 3, "harvest": 0.3}),
        "kind: flow": users(kind="flow", period=3, arrival=0.8, deadline=5) | {"minimize": "drops"},
        "kind: chain": users(kind="chain", **chain),
        "knowledge: ack": users(channel=CHANNEL) | {"knowledge": "ack"},
    }
    return {name: config | {"V": 1} for name, config in configs.items()}


def _cpu_seconds(config: dict[str, Any]) -> float:
    began = time.process_time()
    results = aoi_jax.run(config)
    seconds = time.process_time() - began
    require(results.attrs["backend"] == "llvm", "the back end")
    return seconds


def model_rollouts() -> Iterator[Result]:
    """Compare the CPU time of whole runs. The first round compiles, and the best round counts."""
    plain = crowd(_USERS)
    for name, config in model_configs().items():
        rounds = [(_cpu_seconds(config), _cpu_seconds(plain)) for _ in range(_ROUNDS)]
        seconds, plain_seconds = map(min, zip(*rounds, strict=True))
        yield Result(
            f"psDPP, {_USERS} users with `{name}`",
            format_seconds(seconds),
            f"plain AoI users {format_seconds(plain_seconds)}",
            seconds / plain_seconds,
            "<= 2",
        )
