"""How treatment was drawn."""

from .base import Design
from .bernoulli import Adaptive, Bernoulli, RegularSwitchback
from .continuous import Continuous
from .fixed_count import Balanced, Blocked
from .sequences import Sequences
from .stratified import Stratified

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
