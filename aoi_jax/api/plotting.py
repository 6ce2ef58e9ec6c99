"""Draw figures from Python."""

import warnings
from typing import Any

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.loading import plot_options
from aoi_jax.config.schema.values import as_text
from aoi_jax.errors import InputError, SweepWarning
from aoi_jax.report import figures, netcdf
from aoi_jax.report.figures.decisions import draw_tables
from aoi_jax.report.figures.page import STYLE
from aoi_jax.report.fonts import undrawable_labels


def plot(results: xr.Dataset, **options: Any) -> dict[str, Figure]:
    """Draw a sweep's figures.

    Args:
        results: What `run`, `load_results` or `trace` returned, or a selection from it.
        **options: The keys of a config's `plots` section. By default, those that the sweep had.

    Returns:
        Matplotlib figures by name. Those that the results do not allow are left out.

    Raises:
        InputError: If an option is unknown, or `x` was not swept.

    >>> import aoi_jax
    >>> config = aoi_jax.load_config("fig2", {"slots": 2000, "V": [1], "optimum": False})
    >>> list(plot(aoi_jax.run(config, policies=["psdpp"]), figures=["aoi", "frontier"]))
    ['aoi']
    """
    overrides = {f"plots.{key}": value for key, value in options.items()}
    stored, swept = netcdf.stored_config(results)["plots"], netcdf.swept_keys(results)
    chosen = plot_options(stored, overrides, swept, "plot")
    for message in undrawable_labels(results, chosen):
        warnings.warn(message, SweepWarning, stacklevel=2)
    return figures.draw(results, chosen)


def plot_decisions(table: xr.DataArray, *, width: float = 3.5) -> Figure:
    """Draw picks over age and queue, at a few slots of the frame.

    Args:
        table: From `action_table`, or the `pick` of `solve_frame`. Select from it first to choose
            the slots, channels or other users' states that are shown.
        width: In inches.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the table has no slot, or no axis of ages or queues.

    >>> import aoi_jax
    >>> picks = aoi_jax.solve_frame("fig2", V=5, Z=33)["pick"]
    >>> len(plot_decisions(picks.sel(slot=[0, 10])).axes)
    2
    """
    has_plane = any(str(dim).startswith(("age.", "queue.")) for dim in table.dims)
    if "slot" not in table.coords or not has_plane:
        mend = "Pass what action_table returns."
        raise InputError(f"plot_decisions: the table needs a slot and an age or queue axis. {mend}")
    options = plot_options({"width": width}, {}, [], "plot_decisions")
    for message in undrawable_labels(table, options):
        warnings.warn(message, SweepWarning, stacklevel=2)
    prices = (key for key, own in table.coords.items() if str(key)[0] in "VZ" and not own.ndim)
    fixed = "; ".join(f"{key} = {as_text(table[key].item(), 'g')}" for key in prices)
    with mpl.rc_context(STYLE):
        return draw_tables({"": table}, options, fixed)
