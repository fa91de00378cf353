"""Sphinx's settings, for `make docs`."""

from typing import Any

project = "iofpl-jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "code"

autodoc_default_options = {"members": True, "undoc-members": True, "special-members": "__call__"}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False  # Their asterisks would be read as markup.
maximum_signature_line_length = 90


def _without_stock_text(_app: Any, _kind: str, _name: str, _value: Any, _options: Any, lines: list[str]) -> None:
    """Python gives a named tuple's fields a docstring that tells a reader nothing."""
    if lines and lines[0].startswith("Alias for field number"):
        lines.clear()


def _with_outside_pages_as_files(_app: Any, _page: str, source: list[str]) -> None:
    source[0] = source[0].replace("](../datasets/README.md", "](path:../datasets/README.md")


def setup(app: Any) -> None:
    app.connect("source-read", _with_outside_pages_as_files)
    app.connect("autodoc-process-docstring", _without_stock_text)
