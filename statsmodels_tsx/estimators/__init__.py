"""The alternatives to the main fit."""

from ..estimation.regressions import local_projections, marginal, wls
from ..estimation.weighting import horvitz_thompson, method_of_moments

__all__ = ["horvitz_thompson", "local_projections", "marginal", "method_of_moments", "wls"]
