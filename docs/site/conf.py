"""The manual's site, which `make docs` builds from the pages where they lie."""

import logging
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import hetgen

# MyST-NB would print every routine message that these log as they are imported.
for library in ("arviz", "pytensor"):
    logging.getLogger(library).setLevel(logging.WARNING)

project, release, author = "hetgen", hetgen.__version__, "The hetgen authors"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    # It ships MathJax, so that the site needs no internet.
    "sphinx-mathjax-offline",
    "docs.site.pages",
    "docs.site.api",
]

root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.rst", "models/*.md", "notebooks/**"]
exclude_patterns = [".*", "**/.*", "build", "dist"]

myst_enable_extensions = ["amsmath", "dollarmath"]
myst_dmath_double_inline = True
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
nb_execution_mode = "off"
nb_merge_streams = True
mathjax3_config = {"chtml": {"scale": 0.92}}

default_role = "py:obj"
add_module_names = False
autosummary_generate = False
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 70
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
# A docstring's link to another name must lead somewhere. A type need not, since few are hetgen's.
nitpicky = True
nitpick_ignore_regex = [("py:(class|data)", ".*"), ("py:obj", r"typing\..*")]

html_theme = "furo"
html_title = "hetgen"
html_show_copyright = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["hetgen.css"]
