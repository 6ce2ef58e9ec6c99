"""The settings of Sphinx, and the two directives that fill the gallery and the API reference."""

import inspect
import re
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import aoi_jax

project = "aoi_jax"
release = aoi_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
smartquotes = False  # They would turn the two hyphens of a flag into a dash.
myst_enable_extensions = ["attrs_inline", "dollarmath"]
myst_heading_anchors = 3
default_role = "literal"  # Docstrings put code between single backticks, as Markdown does.
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The annotations use internal names, so the docstrings say more.
napoleon_custom_sections = [("Warns", "params_style")]

_CONFIGS = Path(__file__).parent.parent / "configs"


class Gallery(SphinxDirective):
    """A section for each bundled config: its opening comment, a figure, and the rest of it."""

    def run(self) -> list[nodes.Node]:
        sections = []
        for path in sorted(_CONFIGS.glob("*.yaml")):
            _, comment, keys = re.split(r"\A((?:#.*\n)+)", path.read_text())
            caption = re.sub(r"(?m)^# ?", "", comment)
            picture = f"![A figure of {path.stem}](gallery/{path.stem}.png){{width=420px}}"
            sections.append(f"## {path.stem}\n\n{caption}\n{picture}\n\n```yaml\n{keys}```\n")
        return self.parse_text_to_nodes("\n".join(sections), allow_section_headings=True)


class ApiReference(SphinxDirective):
    """An entry for each public name, so that none can be forgotten."""

    def run(self) -> list[nodes.Node]:
        entries = []
        for name in sorted(aoi_jax.__all__, key=lambda name: (name[0].isupper(), name)):
            if inspect.isclass(getattr(aoi_jax, name)):
                entries.append(f".. autoclass:: aoi_jax.{name}\n   :members:\n")
            else:
                entries.append(f".. autofunction:: aoi_jax.{name}\n")
        return self.parse_text_to_nodes("```{eval-rst}\n" + "\n".join(entries) + "```\n")


def _skip_tuple_fields(app: Sphinx, kind: str, name: str, member: Any, *_: Any) -> bool | None:
    """The fields of a named tuple have only a docstring that Python made up."""
    return True if (inspect.getdoc(member) or "").startswith("Alias for field") else None


def setup(app: Sphinx) -> None:
    app.add_directive("gallery", Gallery)
    app.add_directive("api-reference", ApiReference)
    app.connect("autodoc-skip-member", _skip_tuple_fields)
