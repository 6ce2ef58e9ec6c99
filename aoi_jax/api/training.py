"""Train a policy from Python."""

import os
from typing import Any

from aoi_jax.api.arguments import one_system
from aoi_jax.compiler.runtime import default_options
from aoi_jax.errors import InputError
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.loading import ConfigLike, read_sweep
from aoi_jax.sweep.rows import check_features


@default_options()
def train(
    config: ConfigLike, path: str | os.PathLike[str], *, progress: bool = False, **options: Any
) -> None:
    """Train the `learned` policy on a system, and save it for `{name: learned, file: path}`.

    Args:
        config: One system. It may sweep V, since one network serves every V.
        path: The file to create.
        progress: Whether to show progress on stderr.
        **options: Those of `learned`: `steps`, `width` and `seed`.

    Raises:
        InputError: If the file exists or cannot be created, or an option is wrong.
        RunError: If training diverges.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     train("fig2", path := pathlib.Path(folder, "policy.npz"), steps=1, width=2)
    ...     path.exists()
    True
    """
    sweep = read_sweep(config, {"policies": [{"name": "learned", **options}]})
    scenario, system = one_system(sweep)
    with sweep.origin.blamed():
        check_features(sweep, system.shape)
    training, shares = sweep.policies[0].policy.training(system, scenario.seed), []
    if (
        not training
        or os.path.lexists(path)
        or not os.access(os.path.dirname(path) or ".", os.W_OK)
    ):
        mend = "Give a new file in a folder that you can write to, and no 'file' option."
        raise InputError(f"{path}: cannot be created. {mend}")
    with Reporter(progress).stage("Training") as show:

        def advance(share: float) -> None:
            shares.append(share)
            show(sum(shares))

        _, content = training.finish(training.run(advance))
    with open(path, "xb") as file:
        file.write(content)
