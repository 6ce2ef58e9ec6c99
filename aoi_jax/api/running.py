"""Run a sweep from Python."""

import os
from collections.abc import Sequence
from typing import Any

import xarray as xr

from aoi_jax.sweep.config import ConfigLike, load_config
from aoi_jax.sweep.progress import Reporter
from aoi_jax.sweep.runner import run_config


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
) -> xr.Dataset:
    """Simulate every point of a config under every policy.

    Args:
        config: A YAML file, a bundled config's name, a dict, or a `Config`.
        policies: In place of the config's; `Policy` objects can stand among the names.
        out: A folder to write and resume from, as the command does. By default, none.
        plots: Whether `out` gets figures.
        progress: Whether to show progress on stderr.
        devices, platform, memory: As the command's flags.
        scheduler: The address of a dask.distributed scheduler, or a `distributed.Client`.

    >>> results = run(load_config("fig2", {"slots": 2000, "V": [1], "optimum": False}))
    >>> results["aoi"].dims
    ('V', 'policy', 'replica')
    """
    checked = load_config(config, None if policies is None else {"policies": policies})
    return run_config(
        checked,
        Reporter(progress),
        out=out,
        plots=plots,
        devices=devices,
        platform=platform,
        memory=memory,
        scheduler=scheduler,
    )
