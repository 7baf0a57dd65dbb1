"""Sphinx's settings. `build.py` lays out the sources that they apply to."""

import os
import re
from typing import Any

import pyromf

project = html_title = "pyromf"
release = pyromf.__version__
copyright = "The pyromf developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["scripts"]
default_role = "literal"  # docstrings and tutorials mark code as Markdown does
smartquotes_action = "D"  # dashes only: quotes in docstrings are Python's
myst_heading_anchors = 4

autodoc_typehints = "none"  # most arguments take many forms, which their docstrings list
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 100

sphinx_gallery_conf = {
    "examples_dirs": "scripts",
    "gallery_dirs": "tutorials",
    "filename_pattern": os.environ["PYROMF_TUTORIALS"],
    "within_subsection_order": "gallery.Listed",
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "inspect_global_variables": False,
    "ignore_repr_types": r"matplotlib\.",
    "reset_modules": ("matplotlib", "gallery.plain_output"),
    "thumbnail_size": (560, 320),
}

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_theme_options = {"top_of_page_buttons": []}

# Outside code, a docstring's |x| and **options mean themselves, and not reStructuredText's markup.
_CODE_OR_MARKUP = re.compile(r"(^\s*(?:>>>|\.\.\.) .*|`[^`]*`)|(\||(?<=^:param )\*\*)")


def _escape(*arguments: Any) -> None:
    lines = arguments[-1]
    lines[:] = [
        _CODE_OR_MARKUP.sub(lambda found: found[1] or re.escape(found[2]), line) for line in lines
    ]


_FRAME = r"[^\r\n]*cost \S+ of \S+ \[\d\d:[^\r\n]*[\r\n]"
_EARLIER_FRAMES = re.compile(rf"(?<=[\r\n])(?:{_FRAME})+(?={_FRAME})")


def _last_frames(app: Any, page: str, source: list[str]) -> None:
    """A progress bar redraws itself, and a page should show only how it ended."""
    source[0] = _EARLIER_FRAMES.sub("", source[0])


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _escape, priority=600)  # after napoleon
    app.connect("source-read", _last_frames)
