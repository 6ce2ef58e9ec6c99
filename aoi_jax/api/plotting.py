"""`plot` and `plot_decisions`: draw results and action tables as Matplotlib figures."""

import warnings
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.loading import plot_options
from aoi_jax.config.schema.values import as_text
from aoi_jax.errors import InputError, SweepWarning
from aoi_jax.report import figures, netcdf
from aoi_jax.report.figures.decisions import draw_tables
from aoi_jax.report.figures.page import styled
from aoi_jax.report.fonts import undrawable_labels


def plot(results: xr.Dataset, **options: Any) -> dict[str, Figure]:
    """Draw the figures of a sweep or of a trace.

    Args:
        results: What `run`, `load_results` or `trace` returned, or a selection from it.
        **options: The keys of a config's `plots` section. Each one replaces the value that the
            sweep's config had.

    Returns:
        Matplotlib figures by name. A figure is left out if the results lack the data for it.

    Raises:
        InputError: If an option is unknown or has a bad value, or if `x` or `y` names something
            that the results lack.

    >>> import aoi_jax
    >>> config = aoi_jax.load_config("fig2", {"slots": 2000, "V": [1], "optimum": False})
    >>> list(plot(aoi_jax.run(config, policies=["psdpp"]), figures=["aoi", "frontier"]))
    ['aoi']
    """
    overrides = {f"plots.{key}": value for key, value in options.items()}
    stored_options = netcdf.stored_config(results)["plots"]
    merged_options = plot_options(stored_options, overrides, netcdf.swept_keys(results), "plot")
    for message in undrawable_labels(results, merged_options):
        warnings.warn(message, SweepWarning, stacklevel=2)
    return figures.draw(results, merged_options)


def plot_decisions(
    table: xr.DataArray, *, width: float = 3.5, font: str | None = None, footnote: bool | str = True
) -> Figure:
    """Draw which user is served at each age and queue length, for a few slots of the frame.

    Args:
        table: What `action_table` returned, or the variable `pick` of `solve_frame`. Select from it
            first to choose the slots, channel states or other users' states that are shown.
        width: The figure's width in inches.
        font: The name of an installed font family. The default is Matplotlib's.
        footnote: False removes the footnote, and a text replaces it.

    Returns:
        A Matplotlib figure.

    Raises:
        InputError: If the table has no slot, or no axis of ages or queues.

    >>> import aoi_jax
    >>> actions = aoi_jax.solve_frame("fig2", V=5, Z=33)["pick"]
    >>> len(plot_decisions(actions.sel(slot=[0, 10])).axes)
    2
    """
    has_age_or_queue = any(str(dim).startswith(("age.", "queue.")) for dim in table.dims)
    if "slot" not in table.coords or not has_age_or_queue:
        fix = "Pass what action_table returns."
        raise InputError(f"plot_decisions: the table needs a slot and an age or queue axis. {fix}")
    section = {"width": width, "font": font, "footnote": footnote}
    options = plot_options(section, {}, [], "plot_decisions")
    for message in undrawable_labels(table, options):
        warnings.warn(message, SweepWarning, stacklevel=2)
    fixed_v_and_z = "; ".join(
        f"${str(name)[0]}${str(name)[1:].replace('.', ' of ')} = {as_text(coordinate.item(), 'g')}"
        for name, coordinate in table.coords.items()
        if str(name).startswith(("V", "Z")) and not coordinate.ndim
    )
    with styled(options.font):
        return draw_tables({"": table}, options, fixed_v_and_z)
