"""Run each page's ``>>>`` examples, check what they print, and show their plots and warnings.

A page's examples share one namespace and one empty folder. A wrong output is a build warning.
"""

import doctest
import os
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from docutils import nodes
from sphinx.util import logging

import statsmodels_tsx as tsx

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
logger = logging.getLogger(__name__)


def run_block(block: nodes.doctest_block, names: dict, page: str) -> list[str]:
    """Run one block in the page's namespace, and return the warnings that it raised."""
    test = doctest.DocTestParser().get_doctest(block.astext(), {}, page, page, 0)
    test.globs, failures = names, []
    runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        runner.run(test, out=failures.append, clear_globs=False)
    for failure in failures:
        logger.warning(failure, location=block)
    return list(dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in caught))


def run_page(app, doctree: nodes.document) -> None:
    page = app.env.docname
    # Docstrings take the imports for granted. Every other page must show them.
    names = {"np": np, "pd": pd, "tsx": tsx} if page == "reference" else {}
    plots = Path(app.srcdir, "_plots")
    plots.mkdir(exist_ok=True)
    back = os.getcwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            for i, block in enumerate(list(doctree.findall(nodes.doctest_block))):
                shown = [
                    nodes.warning("", nodes.paragraph(text=text, support_smartquotes=False))
                    for text in run_block(block, names, page)
                ]
                for number in plt.get_fignums():
                    figure, file = plt.figure(number), f"{page}-{i}-{number}.svg"
                    figure.savefig(plots / file, bbox_inches="tight")
                    plt.close(figure)
                    alt = "The plot that the code above draws"
                    shown.append(nodes.image(uri=f"/_plots/{file}", alt=alt, align="center"))
                block.parent.insert(block.parent.index(block) + 1, shown)
        finally:
            os.chdir(back)


def setup(app) -> None:
    plt.switch_backend("Agg")
    app.connect("doctree-read", run_page, priority=400)  # before Sphinx collects the images
