"""Build with ``sphinx-build -W docs docs/_build``."""

import ko_linop
from ko_linop._api.docs import GROUPS

project = "ko_linop"
release = ko_linop.__version__
copyright = "2026, the ko_linop developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "examples"]
default_role = "py:obj"
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [(heading, "params_style") for heading in GROUPS]
napoleon_use_ivar = True
napoleon_use_rtype = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "abort_on_example_error": True,
    "download_all_examples": False,
}
