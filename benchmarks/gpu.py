"""A GPU against this machine's CPU. Not part of the default run."""

from collections.abc import Iterator

import numpy as np

import aoi_jax
from benchmarks.measure import Result, race, require, seconds
from benchmarks.systems import config


def gpu(platform: str = "gpu") -> Iterator[Result]:
    for policy in ("psdpp", "pfdpp"):
        given = config(
            policies=policy,
            slots=50_000,
            replicas=1024,
            sweep={"V": {"start": 1, "stop": 100, "num": 64}},
        )
        runs = [
            lambda given=given, kind=kind: aoi_jax.run(given, platform=kind)["aoi"].to_numpy()
            for kind in (platform, "cpu")
        ]
        require(np.allclose(*(run().mean(axis=-1) for run in runs), rtol=1e-4), "AoI")
        there, here = race(*runs, rounds=2)
        yield Result(
            f"{policy}, 64 V x 1,024 replicas, on the {platform}",
            seconds(there),
            f"CPU {seconds(here)}",
            here / there,
        )
