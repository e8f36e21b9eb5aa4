"""The one constructor that saved files name."""

from __future__ import annotations

from typing import Any

from ..models.ols import DesignOLS
from ..results.alternative import EstimatorResults
from ..results.ols import DesignOLSResults, DesignOLSResultsWrapper
from .storage import read_state


def _restore(state: dict[str, Any]) -> Any:
    """Return the model or the results that a saved state holds."""
    kind, values = read_state(state)
    if kind == "model":
        return DesignOLS._of(*values)
    if kind == "estimator":
        return EstimatorResults(*values)
    formula, state, statistics, resid = values
    if state.problem is None:
        model = DesignOLS._without_data(formula, state.parameters, statistics)
    else:
        model = DesignOLS._of(state.problem)
    results = DesignOLSResults(model, state, statistics, resid)
    return DesignOLSResultsWrapper(results) if kind == "results" else results


# pickle stores a function's module, and this one must outlive any rearrangement.
_restore.__module__ = "statsmodels_tsx"
