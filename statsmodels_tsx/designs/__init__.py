"""How treatment was drawn."""

from .base import Design
from .bernoulli import Adaptive, Bernoulli, Continuous, RegularSwitchback
from .grouped import Balanced, Blocked, Stratified
from .sequences import Sequences

__all__ = [
    "Adaptive",
    "Balanced",
    "Bernoulli",
    "Blocked",
    "Continuous",
    "Design",
    "RegularSwitchback",
    "Sequences",
    "Stratified",
]
