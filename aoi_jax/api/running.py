"""Run a sweep from Python."""

import os
from collections.abc import Sequence
from typing import Any

import xarray as xr

from aoi_jax.report.figure_process import FigureProcess
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import ConfigLike, read_sweep
from aoi_jax.sweep.runner import run_sweep


def run(
    config: ConfigLike,
    *,
    policies: Sequence[Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    plots: bool = True,
    progress: bool = False,
    devices: int | None = None,
    platform: str | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    backend: str = "auto",
) -> xr.Dataset:
    """Simulate every point of a config under every policy.

    Args:
        config: A YAML file, a bundled config's name, a dict, or a `Config`.
        policies: In place of the config's; `Policy` objects can stand among the names.
        out: A folder to write and resume from, as the command does. By default, none.
        plots: Whether `out` gets figures.
        progress: Whether to show progress on stderr.
        devices: How many CPU cores or GPUs to use. By default, all.
        platform: "cpu" or "gpu". By default, each piece of work goes where it should be faster.
        memory: The budget for running batches, like "2GB". By default, half of what there is.
        scheduler: The address of a dask.distributed scheduler, or a `distributed.Client`.
        backend: "xla" runs every rollout on the reference back end, which is slower. By default,
            those that the compiler supports run on its kernel.

    Returns:
        The dataset of `results.nc`. Each swept key is a dimension, and so is `policy`.

    Raises:
        InputError: Before any work, if the config or an argument cannot be used.
        RunError: If the work cannot be finished. With `out`, what was finished is kept.

    Warns:
        SweepWarning: For results that need care, such as infeasible or unmet targets.

    >>> import aoi_jax
    >>> config = aoi_jax.load_config("fig2", {"slots": 2000, "V": [1], "optimum": False})
    >>> run(config, policies=["psdpp"])["aoi"].dims
    ('V', 'policy', 'replica')
    """
    sweep = read_sweep(config, None if policies is None else {"policies": policies})
    machine = Machine(devices, platform, memory, scheduler, backend)
    return run_sweep(sweep, machine, Reporter(progress), out, FigureProcess() if plots else None)
