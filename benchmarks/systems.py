"""The systems that the benchmarks run."""

from typing import Any

from aoi_jax.model.building import build_system
from aoi_jax.model.system import System
from aoi_jax.sweep.loading import read_sweep

CHANNEL = {"p11": 0.9, "p01": 0.6}
VALUES_OF_V = [0, 1, 2, 5, 10, 20, 50, 100, 200]


def config(
    frame_length: int = 20,
    max_age: int = 20,
    packets: int = 15,
    sensors: int = 1,
    videos: int = 1,
    load: float = 0.8,
    **more: Any,
) -> dict[str, Any]:
    """The paper's system, unless told otherwise."""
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
    return {"frame_length": frame_length, "max_age": max_age, "users": users, "V": 5, **more}


def system(**sizes: Any) -> System:
    return build_system(read_sweep(config(policies="psdpp", **sizes)).points[0].scenario)
