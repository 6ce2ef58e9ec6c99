"""Draw figures from Python."""

from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.errors import InputError
from aoi_jax.report import figures, netcdf
from aoi_jax.report.figures.decisions import draw_tables
from aoi_jax.report.figures.style import STYLE
from aoi_jax.sweep.config import plot_options


def plot(results: xr.Dataset, **options: Any) -> dict[str, Figure]:
    """A sweep's figures by name. `options` are the keys of the config's `plots` section."""
    overrides = {f"plots.{key}": value for key, value in options.items()}
    stored = netcdf.stored_config(results)["plots"]
    return figures.draw(
        results, plot_options(stored, overrides, netcdf.swept_keys(results), "plot")
    )


def plot_decisions(table: xr.DataArray) -> Figure:
    """Picks over age and queue, from `action_table` or the `pick` of `solve_frame`.

    Select first to choose the slots, channels or other users' states that are shown.
    """
    if "slot" not in table.coords or not any(
        str(dim).startswith(("age.", "queue.")) for dim in table.dims
    ):
        raise InputError(
            "plot_decisions: the table needs a slot and an age or queue axis. Pass what"
            " action_table returns."
        )
    with mpl.rc_context(STYLE):
        return draw_tables({"": table})
