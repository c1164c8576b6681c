"""Sphinx settings for the manual."""

from doubleml_pce import __version__

project = "doubleml-pce"
author = "The doubleml-pce developers"
copyright = f"2026, {author}"
release = __version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["tables.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are stored with their output, and the tests run them.
nb_execution_mode = "off"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
