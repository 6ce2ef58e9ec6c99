"""The figures' font: Matplotlib's settings for it, and the labels that it cannot draw."""

import re
from collections.abc import Iterator
from typing import Any

import xarray as xr

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.config.units import first_few

_MAX_LABELS_NAMED = 3  # in the warning
# Matplotlib comes with a whole set of math symbols for these fonts.
_MATH_FONTS = {"STIXGeneral": "stix", "cmr10": "cm"}


def _load(family: str) -> Any:
    from matplotlib import font_manager

    properties = font_manager.FontProperties(family=[family])
    return font_manager.get_font(font_manager.findfont(properties))


def font_settings(family: str | None) -> dict[Any, Any]:
    """Matplotlib's `rcParams` that set both text and math in a font. None changes nothing."""
    if family is None:
        return {}
    font = _load(family)
    settings: dict[str, Any] = {
        "font.family": [family],
        "axes.unicode_minus": ord("\N{MINUS SIGN}") in font.get_charmap(),
    }
    if family in _MATH_FONTS:
        return settings | {"mathtext.fontset": _MATH_FONTS[family]}
    pattern = re.sub(r"[-\\:,]", r"\\\g<0>", font.family_name)  # as fontconfig escapes a name
    variants = {"rm": "", "cal": ":italic", "it": ":italic", "bf": ":bold", "bfit": ":italic:bold"}
    math_fonts = {f"mathtext.{name}": pattern + variant for name, variant in variants.items()}
    return settings | math_fonts | {"mathtext.fontset": "custom"}


def _labels(results: xr.Dataset | xr.DataArray, options: PlotOptions) -> set[str]:
    """The text in figures that a user chooses: names, swept strings and the labels in `plots`."""
    names: set[str] = set()
    for coordinate in results.coords.values():
        if coordinate.dtype.kind in "UO":  # strings
            names.update(map(str, coordinate.values.flat))
    from_options = {options.xlabel or "", options.ylabel or "", *options.labels.values()}
    if isinstance(options.footnote, str):
        from_options.update(options.footnote.split("\n"))
    return (names - set(options.labels)) | from_options


def undrawable_labels(results: xr.Dataset | xr.DataArray, options: PlotOptions) -> Iterator[str]:
    """Yield a warning that names the labels with letters that the font lacks, if there are any."""
    non_ascii = sorted(label for label in _labels(results, options) if not label.isascii())
    if not non_ascii:
        return  # without importing Matplotlib, which is slow
    from matplotlib import rcParams

    fonts = list(map(_load, [options.font] if options.font else rcParams["font.family"]))
    drawable = {chr(code) for font in fonts for code in font.get_charmap()}
    undrawable = [label for label in non_ascii if not drawable.issuperset(label)]
    if undrawable:
        named = first_few([f"'{label}'" for label in undrawable], _MAX_LABELS_NAMED)
        yield (
            f"the font {fonts[0].family_name} cannot draw {named}, so the figures show boxes there."
            " Use other letters, or set plots.font to a font that has them."
        )
