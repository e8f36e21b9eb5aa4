"""How treatment was drawn."""

from .base import Design
from .fixed import Balanced, Blocked
from .independent import Adaptive, Bernoulli, Continuous, RegularSwitchback

__all__ = [
    "Adaptive",
    "Balanced",
    "Bernoulli",
    "Blocked",
    "Continuous",
    "Design",
    "RegularSwitchback",
]
