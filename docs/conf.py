"""Sphinx settings for the manual."""

import sys
from pathlib import Path

from doubleml_pce import __version__

sys.path.append(str(Path(__file__).parent / "_ext"))

project = "doubleml-pce"
author = "The doubleml-pce developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "api_links", "figures"]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["tables.css"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their output, and the tests run them.
nb_execution_mode = "off"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
