"""Read the values under `plots` that go to Matplotlib: a font, and the style of a policy's curve.

Matplotlib is slow to import, so each reader imports it only when it has a value to check.
"""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, model_serializer

from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import keyword, read_number, shortened

DashPattern = tuple[float, tuple[float, ...]]  # an offset, and the lengths of dashes and spaces

_GENERIC_FONTS = ("serif", "sans-serif", "monospace")
_LINE_STYLES = ("solid", "dashed", "dotted", "dashdot", "none", "-", "--", ":", "-.")


def read_font(written: Any) -> str:
    """Return the name of an installed font family, as Matplotlib spells it."""
    from matplotlib.font_manager import fontManager

    families = [*_GENERIC_FONTS, *sorted({font.name for font in fontManager.ttflist})]
    for family in families:
        if family.lower() == str(written).strip().lower():
            return family
    fix = "Install it, or write serif, or STIXGeneral, which looks like Times."
    if nearest := difflib.get_close_matches(str(written), families, n=1, cutoff=0.75):
        fix = f"Did you mean '{nearest[0]}'?"
    raise ValueError(f"Matplotlib finds no font {shortened(written)!r}. {fix}")


def _read_color(written: Any) -> str:
    from matplotlib import colors

    if written is None:
        raise ValueError("has no value. Put a colour that starts with # in quotes: '#0072B2'.")
    # YAML reads a grey level such as 0.5 as a number, and Matplotlib wants it as text.
    color = tuple(written) if isinstance(written, list | tuple) else str(written).strip()
    if not colors.is_color_like(color):
        fix = "Write for example black, tab:blue or '#0072B2'."
        raise ValueError(f"{shortened(written)!r} is not a colour. {fix}")
    return color if isinstance(color, str) else colors.to_hex(color, keep_alpha=len(color) == 4)


def _read_marker(written: Any) -> str:
    from matplotlib.markers import MarkerStyle

    marker = str(written).strip()
    if marker.lower() in ("none", ""):
        return "none"
    if marker not in MarkerStyle.markers:
        fix = "Write one of Matplotlib's, such as o, s, ^, D or '*', or none."
        raise ValueError(f"{shortened(written)!r} is not a marker. {fix}")
    return marker


def _read_line_style(written: Any) -> str | DashPattern:
    match written:
        case [offset, [*lengths]] if lengths and len(lengths) % 2 == 0:
            dashes = tuple(map(read_number, lengths))
            if min(dashes) > 0:
                return read_number(offset), dashes
        case str() if written.strip() in _LINE_STYLES:
            return written.strip()
        case _ if keyword(written) in _LINE_STYLES:
            return keyword(written)
    fix = "Write solid, dashed, dotted, dashdot, none, or a pattern such as [0, [4, 2]]."
    raise ValueError(f"{shortened(written)!r} is not a line style. {fix}")


class PolicyStyle(Section):
    """How one policy is drawn. A key that is left out keeps the policy's usual value."""

    color: Annotated[str | None, BeforeValidator(_read_color)] = None
    marker: Annotated[str | None, BeforeValidator(_read_marker)] = None
    linestyle: Annotated[str | DashPattern | None, BeforeValidator(_read_line_style)] = None

    @model_serializer
    def keywords(self) -> Mapping[str, Any]:
        """The keys that were given, as Matplotlib's keyword arguments for a line."""
        return {key: value for key, value in self if value is not None}
