"""Design-based inference for experiments that are randomized over time.

Only the names in ``__all__`` are public.
"""

from . import estimators, simulate
from .designs import Adaptive, Balanced, Bernoulli, Blocked, Continuous, RegularSwitchback
from .errors import DesignWarning
from .estimators.selection import select_lags
from .formula.transforms import expo, lag, lags, ztilde
from .inference.totals import Estimate
from .regression.loading import _restore as _restore
from .regression.model import DesignOLS, ols
from .regression.results import DesignOLSResults

__version__ = "0.1.0"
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
    "RegularSwitchback",
    "estimators",
    "expo",
    "lag",
    "lags",
    "ols",
    "select_lags",
    "simulate",
    "ztilde",
]
