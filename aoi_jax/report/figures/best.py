"""The comparison of policies, each at its best V."""

import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.best import at_best, chosen_key
from aoi_jax.report.figures import aoi
from aoi_jax.report.netcdf import swept_keys


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    key = chosen_key(dataset) or ("V" if options.figures else None)
    if key is None or key not in swept_keys(dataset):
        return None
    if ((reduced := at_best(dataset, key))["status"] == "").all():
        return None
    missing = ", if one is ok" * bool((reduced["status"] == "").any())
    own = options.model_copy(update={"xlabel": None} if options.x == key else {})
    return aoi.draw(reduced, own, f"Each policy at its best {key.rpartition('.')[2]}{missing}")
