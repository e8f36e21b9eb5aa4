"""Sphinx settings."""

import shutil
from pathlib import Path

import statsmodels_tsx

project = "statsmodels_tsx"
release = statsmodels_tsx.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon", "myst_nb"]
exclude_patterns = ["_build", "jupyter_execute"]
html_theme = "furo"
html_show_copyright = False
autodoc_typehints = "none"
napoleon_use_ivar = True
HERE = Path(__file__).resolve().parent
doctest_global_setup = f"""
import os, runpy, shutil, tempfile
import matplotlib, numpy as np, pandas as pd, statsmodels_tsx as tsx
matplotlib.use("Agg")

def enter_example_folder():
    os.chdir(tempfile.mkdtemp())
    runpy.run_path({str(HERE / "examples.py")!r})

def leave_example_folder(back=os.getcwd()):
    folder = os.getcwd()
    os.chdir(back)
    shutil.rmtree(folder)
"""
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True  # so that a progress bar overwrites itself

# Sphinx reads only what lies below this folder.
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", dirs_exist_ok=True)
