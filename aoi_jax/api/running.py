"""`run`: simulate a sweep from Python, as the `aoi-jax` command does."""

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
    """Simulate every policy of a config at every point, which is one setting of the swept keys.

    Args:
        config: The path of a YAML file, the name of a bundled config, a dict, or a `Config`.
        policies: The policies to run in place of the config's. Each is a name, a dict with a name
            and options, or a `Policy` object.
        out: A folder to write the results to, as the command does. Work that the folder already
            holds is reused. By default, no results are written.
        plots: Whether to draw the figures into `out`.
        progress: Whether to show progress on stderr.
        devices: How many CPU cores or GPUs to use. The default is all of them.
        platform: "cpu" or "gpu". By default, a piece of work goes to a GPU if it can fill one. A
            cluster's workers use their GPUs only with "gpu".
        memory: How much of the host's memory the running simulations may use, like "2GB". The
            default is half of what there is.
        scheduler: To run on a cluster, the address of a dask.distributed scheduler, or a
            `distributed.Client`.
        backend: With "xla", every simulation runs through XLA, which is JAX's own compiler. That is
            the reference, and it is slower. By default, aoi_jax's compiler takes the simulations
            that it supports.

    Returns:
        The dataset that the command writes to `results.nc`. Each swept key is a dimension, and so
        is `policy`. `aoi_jax.summary` makes a table of it.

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
