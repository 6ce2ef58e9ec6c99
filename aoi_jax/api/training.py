"""Train a policy from Python."""

import os
from typing import Any

from aoi_jax.api.arguments import one_system
from aoi_jax.errors import InputError
from aoi_jax.sweep.config import ConfigLike, load_config
from aoi_jax.sweep.progress import Reporter


def train(
    config: ConfigLike, path: str | os.PathLike[str], *, progress: bool = False, **options: Any
) -> None:
    """Train the `learned` policy on a system, and save it for `{name: learned, file: path}`."""
    config = load_config(config, {"policies": [{"name": "learned", **options}]})
    scenario, system = one_system(config)
    training = config._entrants[0].policy._training(system, scenario.seed)
    if (
        training is None
        or os.path.lexists(path)
        or not os.access(os.path.dirname(path) or ".", os.W_OK)
    ):
        raise InputError(
            f"{path}: cannot be created. Give a new file in a folder that you can write to, and no"
            " 'file' option."
        )
    with Reporter(progress).stage("Training") as show:
        shares: list[float] = []

        def advance(share: float) -> None:
            shares.append(share)
            show(sum(shares))

        _, content = training.finish(training.run(advance))
    with open(path, "xb") as file:
        file.write(content)
