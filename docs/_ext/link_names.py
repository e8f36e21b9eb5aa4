"""Link each name in double backquotes to the reference, or to statsmodels' or pandas' own.

Outside addresses follow from the name, so the build needs no network.
"""

import re

import pandas as pd
import statsmodels.formula.api as smf
from docutils import nodes
from sphinx.util.nodes import make_refnode
from statsmodels.regression.linear_model import OLSResults

STATSMODELS = "https://www.statsmodels.org/stable/generated/statsmodels.{}.html"
PANDAS = "https://pandas.pydata.org/docs/reference/api/pandas.{}.html"
RESULTS = "regression.linear_model.OLSResults"
IN_STATSMODELS = {
    "OLS": "regression.linear_model.OLS",
    "OLSResults": RESULTS,
    "anova_lm": "stats.anova.anova_lm",
}
OWNERS = ["", "estimators.", "DesignOLSResults.", "DesignOLS.", "readout.record.Readout."]
NAME = re.compile(r"(?:tsx\.|res\.|report\.)?([A-Za-z][\w.]*)(\(.*)?", re.DOTALL)


def outside_address(name: str) -> str | None:
    owner, _, member = name.rpartition(".")
    if owner == "pd" and hasattr(pd, member):
        return PANDAS.format(member)
    if owner == "smf" and hasattr(smf, member):
        return STATSMODELS.format(f"formula.api.{member}")
    if name in IN_STATSMODELS:
        return STATSMODELS.format(IN_STATSMODELS[name])
    if hasattr(OLSResults, name):
        return STATSMODELS.format(f"{RESULTS}.{name}")
    return None


def link_page(app, doctree: nodes.document, page: str) -> None:
    if page == "formats":  # its names are keys of a file
        return
    ours = app.env.get_domain("py").objects
    for literal in list(doctree.findall(nodes.literal)):
        match = NAME.fullmatch(literal.astext())
        if not match or isinstance(literal.parent, nodes.reference | nodes.title):
            continue
        name, parent = match[1], literal.parent
        candidates = (ours.get(f"statsmodels_tsx.{owner}{name}") for owner in OWNERS)
        entry = next(filter(None, candidates), None)
        if entry and entry.objtype not in ("attribute", "property"):  # those may be a column's name
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, literal.deepcopy())
        elif address := outside_address(name):
            link = nodes.reference("", "", literal.deepcopy(), refuri=address)
        else:
            continue
        parent.replace(literal, link)


def setup(app) -> None:
    app.connect("doctree-resolved", link_page)
