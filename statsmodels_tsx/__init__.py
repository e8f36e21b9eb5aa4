"""Design-based inference for experiments that are randomized over time.

Only the names in ``__all__`` are public.
"""

from . import datasets, estimators, simulate
from .analyses.lag_selection import select_lags
from .analyses.monitor import monitor
from .analyses.scorecard import scorecard
from .designs import (
    Adaptive,
    Balanced,
    Bernoulli,
    Blocked,
    Continuous,
    RegularSwitchback,
    Sequences,
    Stratified,
)
from .errors import DesignWarning
from .events import Metric, aggregate
from .fit.intervals import Estimate
from .formula.transforms import expo, lag, lags, ztilde
from .io import _restore as _restore
from .planning.power import compare_plans, mde, power, sample_size
from .planning.schedule import schedule
from .plots import plot_scorecard
from .readout.run import readout
from .results.model import DesignOLS, ols
from .results.ols import DesignOLSResults

__version__ = "0.2.0"
__all__ = [
    "Adaptive",
    "Balanced",
    "Bernoulli",
    "Blocked",
    "Continuous",
    "DesignOLS",
    "DesignOLSResults",
    "DesignWarning",
    "Estimate",
    "Metric",
    "RegularSwitchback",
    "Sequences",
    "Stratified",
    "aggregate",
    "compare_plans",
    "datasets",
    "estimators",
    "expo",
    "lag",
    "lags",
    "mde",
    "monitor",
    "ols",
    "plot_scorecard",
    "power",
    "readout",
    "sample_size",
    "schedule",
    "scorecard",
    "select_lags",
    "simulate",
    "ztilde",
]
