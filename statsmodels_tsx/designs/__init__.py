"""How treatment was drawn."""

from .base import Design
from .doses import Continuous
from .fixed import Balanced, Blocked
from .independent import Adaptive, Bernoulli, RegularSwitchback

__all__ = [
    "Adaptive",
    "Balanced",
    "Bernoulli",
    "Blocked",
    "Continuous",
    "Design",
    "RegularSwitchback",
]
