"""Sphinx settings for the manual."""

import sys
from pathlib import Path

from triqs_vca.version import version

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "triqs_vca"
release = version
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "plain_markdown",
]
exclude_patterns = ["_build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # Quotes and primes belong to code and formulas here.

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_show_tb = True  # A failing cell is a warning, which -W makes an error.
nb_execution_timeout = 600  # A cell may have to compile an engine.
nb_merge_streams = True
nb_output_stderr = "remove"  # Matplotlib reports its font cache there. The tutorial makes a VCAWarning an error.

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"triqs_vca {version}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False

WITHOUT_SIGNATURE = ("Solution", "TwoParticle", "BCS", "TailFitParams", "LegendreParams", "CRMParams")
"""Classes whose constructor's arguments are not for the user."""


def hide_constructors(app, what, name, value, options, signature, returned):
    return ("", None) if what == "class" and name.rpartition(".")[2] in WITHOUT_SIGNATURE else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructors)
