"""Find the labels that the figures' font cannot draw."""

from collections.abc import Iterator

import xarray as xr

from aoi_jax.config.schema.settings import PlotOptions

_MAX_LABELS_NAMED = 3  # in the warning


def _labels(results: xr.Dataset | xr.DataArray, options: PlotOptions) -> set[str]:
    """The text in figures that a user chooses: names, swept strings and the labels in `plots`."""
    names: set[str] = set()
    for coordinate in results.coords.values():
        if coordinate.dtype.kind in "UO":  # strings
            names.update(map(str, coordinate.values.flat))
    from_options = {options.xlabel or "", options.ylabel or "", *options.labels.values()}
    return (names - set(options.labels)) | from_options


def undrawable_labels(results: xr.Dataset | xr.DataArray, options: PlotOptions) -> Iterator[str]:
    """Yield a warning that names the labels with letters that the font lacks, if there are any."""
    non_ascii = sorted(label for label in _labels(results, options) if not label.isascii())
    if not non_ascii:
        return  # without importing Matplotlib, which is slow
    from matplotlib import font_manager, rcParams

    families = (font_manager.FontProperties(family=[name]) for name in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    drawable = {chr(code) for font in fonts for code in font.get_charmap()}
    undrawable = [label for label in non_ascii if not drawable.issuperset(label)]
    if undrawable:
        named = ", ".join(f"'{label}'" for label in undrawable[:_MAX_LABELS_NAMED])
        if len(undrawable) > _MAX_LABELS_NAMED:
            named += " and others"
        yield (
            f"the font {fonts[0].family_name} cannot draw {named}, so the figures show boxes there."
            " Use other letters, or set font.family in a matplotlibrc file to a font that has them."
        )
