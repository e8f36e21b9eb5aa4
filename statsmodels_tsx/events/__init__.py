"""From a log of events to one row for each period of a schedule."""

from .aggregate import aggregate
from .metric import Metric

__all__ = ["Metric", "aggregate"]
