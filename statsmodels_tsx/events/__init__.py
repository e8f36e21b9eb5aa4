"""From a log of events to one row for each period of a schedule."""

from .aggregate import aggregate

__all__ = ["aggregate"]
