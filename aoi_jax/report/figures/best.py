"""The `aoi` figure, with each policy at its best V."""

import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.best import at_best, chosen_key
from aoi_jax.report.figures import aoi, words
from aoi_jax.report.netcdf import swept_keys


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    # Without `best` in the config, it is drawn only if the figures are chosen by name.
    key = chosen_key(dataset) or ("V" if options.figures else None)
    if key is None or key not in swept_keys(dataset):
        return None
    reduced = at_best(dataset, key)
    has_no_best = reduced["status"] == ""
    if has_no_best.all():
        return None
    note = words.best_of(key)
    if has_no_best.any():
        note += ", if one meets the constraints and settles"
    if options.x == key:  # The user's label and scale are for the axis that is now gone.
        options = options.model_copy(update={"xlabel": None, "xscale": "auto"})
    return aoi.draw(reduced, options, note)
