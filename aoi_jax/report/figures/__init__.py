"""Figures from a dataset. Each module in `FIGURES` has a `draw` that gives a figure or None."""

import importlib
import io
import warnings

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import FIGURES, FORMATS, PlotOptions
from aoi_jax.report.figures.page import STYLE, Page
from aoi_jax.report.netcdf import with_all_dims


def draw(dataset: xr.Dataset, options: PlotOptions) -> dict[str, Figure]:
    """Those of the chosen figures that a sweep's results, or a trace, allow."""
    dataset, names = with_all_dims(dataset), FIGURES if options.figures is None else options.figures
    if "status" not in dataset:
        names = ("trace",)
    elif (dataset["status"] == "").all():  # every row failed
        return {}
    with mpl.rc_context(STYLE):
        modules = {name: importlib.import_module(f"{__name__}.{name}") for name in names}
        drawn = {name: module.draw(dataset, options) for name, module in modules.items()}
    return {name: figure for name, figure in drawn.items() if figure is not None}


def render(figure: Figure) -> dict[str, bytes]:
    files = {}
    for axis in (own for axes in figure.axes for own in (axes.xaxis, axes.yaxis)):
        if not axis.get_label_text():  # placing even an empty label measures every tick
            axis.set_label_coords(0.5, 0.5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine(None)  # laid out once, for all formats
        for suffix in FORMATS:
            figure.savefig(buffer := io.BytesIO(), format=suffix)
            files[suffix] = buffer.getvalue()
    return files


def warm_up() -> None:
    """Do ahead of time what makes the first figure slow."""
    xr.Dataset({"values": ("axis", [0.0])}, {"axis": [0]}).mean()
    for name in FIGURES:
        importlib.import_module(f"{__name__}.{name}")
    (figure := Page((1, 1), layout="constrained")).subplots()
    render(figure)
