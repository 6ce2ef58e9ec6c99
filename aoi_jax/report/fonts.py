"""Find the labels that the figures' font cannot draw."""

from collections.abc import Iterator

import xarray as xr

from aoi_jax.config.schema.settings import PlotOptions


def _labels(results: xr.Dataset | xr.DataArray, options: PlotOptions) -> set[str]:
    """The text in figures that a user chooses: names, swept words and the labels in `plots`."""
    words = (coordinate for coordinate in results.coords.values() if coordinate.dtype.kind in "UO")
    names = {str(name) for coordinate in words for name in coordinate.values.flat}
    chosen = {options.xlabel or "", options.ylabel or "", *options.labels.values()}
    return (names - set(options.labels)) | chosen


def undrawable_labels(results: xr.Dataset | xr.DataArray, options: PlotOptions) -> Iterator[str]:
    """A warning that names them, if there are any."""
    unusual = sorted(label for label in _labels(results, options) if not label.isascii())
    if not unusual:
        return  # Matplotlib is slow to import
    from matplotlib import font_manager, rcParams

    families = (font_manager.FontProperties(family=[name]) for name in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    drawable = {chr(code) for font in fonts for code in font.get_charmap()}
    if lacking := [label for label in unusual if not drawable.issuperset(label)]:
        named = ", ".join(f"'{label}'" for label in lacking[:3]) + " and others" * (
            len(lacking) > 3
        )
        yield (
            f"the font {fonts[0].family_name} cannot draw {named}, so the figures show boxes there."
            " Use other letters, or set font.family in a matplotlibrc file to a font that has them."
        )
