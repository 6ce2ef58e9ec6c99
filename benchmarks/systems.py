"""The systems that several benchmarks run."""

from typing import Any

from aoi_jax.model.building import build_system
from aoi_jax.model.system import System
from aoi_jax.sweep.loading import read_sweep

CHANNEL = {"p11": 0.9, "p01": 0.6}
VALUES_OF_V = [0, 1, 2, 5, 10, 20, 50, 100, 200]  # those of the bundled config `fig2`


def config(
    frame_length: int = 20,
    max_age: int = 20,
    packets: int = 15,
    sensors: int = 1,
    videos: int = 1,
    load: float = 0.8,
    **other_keys: Any,
) -> dict[str, Any]:
    """Return a config, which by default describes the paper's system.

    It has `sensors` AoI users and `videos` deadline users. Each deadline user's target is the
    fraction `load` of its packets.
    """
    users = {
        "sensor": {"kind": "aoi", "count": sensors, "channel": CHANNEL},
        "video": {
            "kind": "deadline",
            "count": videos,
            "packets": packets,
            "target": round(load * packets, 6),
            "channel": CHANNEL,
        },
    }
    sizes = {"frame_length": frame_length, "max_age": max_age}
    return {**sizes, "users": users, "V": 5, "warmup": 0, **other_keys}


def system(**sizes: Any) -> System:
    """Build the `System` that `config(**sizes)` describes."""
    return build_system(read_sweep(config(policies="psdpp", **sizes)).points[0].scenario)


def crowd(
    count: int, transmissions: int = 1, policy: str = "psdpp", **user_keys: Any
) -> dict[str, Any]:
    """Return a config of `count` AoI users with unequal channels, who all have `user_keys`.

    The slots shrink as the users grow, so that every such run has about the same amount of work.
    """
    channel = {"p": {"from": 0.1, "to": 1}}
    return {
        "max_age": 400,
        "transmissions": transmissions,
        "users": {"sensor": {"kind": "aoi", "count": count, "channel": channel, **user_keys}},
        "policies": [policy],
        "slots": 10**7 // count,
        "warmup": 0,
        "replicas": 32,
    }
