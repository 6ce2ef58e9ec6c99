"""`train`: train the `learned` policy once, and save it to a file."""

import os
from typing import Any

from aoi_jax.api.arguments import one_system
from aoi_jax.compiler.runtime import default_options
from aoi_jax.errors import InputError
from aoi_jax.policies.base.planner import training_of
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.loading import ConfigLike, read_sweep
from aoi_jax.sweep.rows import check_features


@default_options()
def train(
    config: ConfigLike, path: str | os.PathLike[str], *, progress: bool = False, **options: Any
) -> None:
    """Train the `learned` policy on a system, and save it to a new file.

    A config can then use it, as the policy `{name: learned, file: path}`.

    Args:
        config: A config of one system. It may sweep V, since one network serves every V.
        path: The file to create.
        progress: Whether to show progress on stderr.
        **options: The options of `learned`: the number of training `steps`, the `width` of the
            hidden layers, and the `seed`.

    Raises:
        InputError: If the file exists or cannot be created, or an option is wrong.
        RunError: If training diverges.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "policy.npz")
    ...     train("fig2", path, steps=1, width=2)
    ...     path.exists()
    True
    """
    sweep = read_sweep(config, {"policies": [{"name": "learned", **options}]})
    scenario, system = one_system(sweep)
    with sweep.origin.locating_errors():
        check_features(sweep, system.shape)
    # With the option `file`, there is nothing to train, and this is None.
    training = training_of(sweep.policies[0].policy, system, scenario.seed)
    if not training or not _can_create(path):
        fix = "Give a new file in a folder that you can write to, and no 'file' option."
        raise InputError(f"{path}: cannot be created. {fix}")
    fractions_done = []
    with Reporter(progress).stage("Training") as show_progress:

        def advance(fraction: float) -> None:
            fractions_done.append(fraction)
            show_progress(sum(fractions_done), "")

        _, file_content = training.finish(training.run(advance))
    with open(path, "xb") as file:
        file.write(file_content)


def _can_create(path: str | os.PathLike[str]) -> bool:
    return not os.path.lexists(path) and os.access(os.path.dirname(path) or ".", os.W_OK)
