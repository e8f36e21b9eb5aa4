"""Every reliance on a private part of statsmodels."""

from __future__ import annotations

import inspect
import traceback
from typing import Any


def unwrap(wrapper: Any) -> Any:
    """Return the results inside a results wrapper."""
    return wrapper._results


def clear_cache(owner: Any) -> None:
    """Give results or model data an empty store for the values that statsmodels computes once."""
    owner._cache = {}


def refuse_anova() -> None:
    """Raise if ``anova_lm`` is among the callers.

    It calls no method that could refuse: given several fits, it only reads ``ssr``, ``scale`` and
    ``df_resid``, which everyone else may read.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == "statsmodels.stats.anova":
            raise NotImplementedError(
                "anova_lm compares sums of squares, which assumes independent errors and ignores "
                "the design's covariance. Use wald_test_terms() to test each term, or joint_test "
                "or wald_test on the larger model to compare two."
            )
