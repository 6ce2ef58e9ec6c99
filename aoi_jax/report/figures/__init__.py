"""Figures from a dataset. Each module in `FIGURES` has a `draw` that gives a figure or None."""

import importlib
import io
import warnings

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.report.figures.style import STYLE
from aoi_jax.report.netcdf import with_all_dims
from aoi_jax.schema.settings import FIGURES, FORMATS, PlotOptions


def draw(dataset: xr.Dataset, options: PlotOptions) -> dict[str, Figure]:
    """Those of the chosen figures that the results allow."""
    dataset = with_all_dims(dataset)
    if (dataset["status"] == "").all():  # every row failed
        return {}
    with mpl.rc_context(STYLE):
        drawn = {
            name: importlib.import_module(f"{__name__}.{name}").draw(dataset, options)
            for name in (FIGURES if options.figures is None else options.figures)
        }
    return {name: figure for name, figure in drawn.items() if figure is not None}


def render(figure: Figure) -> dict[str, bytes]:
    files = {}
    with mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for suffix in FORMATS:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=200)
            figure.set_layout_engine(None)  # laid out once, for all formats
            files[suffix] = buffer.getvalue()
    return files
