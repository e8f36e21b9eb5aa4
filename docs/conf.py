"""Sphinx settings."""

import shutil
import sys
from pathlib import Path

import statsmodels_tsx

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE / "_ext"))

project = "statsmodels_tsx"
release = statsmodels_tsx.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "myst_nb",
    "benchmark_table",
    "link_names",
    "run_examples",
]
exclude_patterns = ["_build", "jupyter_execute"]
nitpicky = True
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
default_role = "literal"  # so that the names in docstrings are linked too
autodoc_typehints = "none"
# Types in docstrings are plain words, such as "str or array", and not references.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True  # so that a progress bar overwrites itself

# Sphinx reads only what lies below this folder.
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", dirs_exist_ok=True)
