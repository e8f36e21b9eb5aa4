"""Designs that draw a dose."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, collapse
from ..data.grid import Grid
from ..data.values import as_numbers
from ..errors import Refused, is_number, show
from .assignment import Assignment
from .base import (
    Design,
    Observed,
    refuse_change,
)
from .samplers import Doses


class KnownMoments(Design):
    """Independent doses of which only the mean and the variance are known."""

    def __init__(self, mean: Any, var: Any) -> None:
        self._mean, self._var = mean, var

    def _read(self, values: pd.Series, name: str) -> Observed:
        doses = as_numbers(values, f"dose {show(name)}")
        if np.isinf(doses).any():
            raise Refused(f"Dose {show(name)} holds an infinite value. Mend or blank that cell.")
        known = ~np.isnan(doses)
        return np.where(known, doses, 0.0), None if known.all() else known

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
        mean = collapse(grid.numbers(self._mean, "mean", known))
        var = collapse(grid.numbers(self._var, "var", known))
        if (var <= 0).any():
            raise Refused(
                f"The variance of dose {show(name)} must be positive, but is {show(var.min())} "
                f"{grid.where(var <= 0)}. Give var= the variance with which the dose was drawn."
            )
        moments = np.array(np.broadcast_arrays(mean, var))
        remedy = "Give all the rows of a window the same mean and variance."
        refuse_change(
            grid, grid.window_id, moments, known, f"The law of {show(name)}", "window", remedy
        )
        words = "independent doses, mean and variance given by row"
        if moments.shape[1] == 1:
            words = f"independent doses, mean {mean[0]:.3g}, variance {var[0]:.3g}"
        return Assignment(
            name,
            observed,
            known,
            (),
            moments,
            grid.window_id,
            None,
            words,
            dependence_span=1,
            independent_units=True,
            adaptive=False,
        )


class Continuous(KnownMoments):
    """Independent doses from a distribution.

    An effect is then a weighted mean slope of the response, per unit of dose.

    Parameters
    ----------
    dist : frozen SciPy distribution
        With single numbers for parameters. For doses whose distribution changes from
        row to row, give ``mean=`` and ``var=`` to the term instead.

    Examples
    --------
    >>> from scipy import stats
    >>> tsx.Continuous(stats.uniform(0, 10)).draw(24, rng=0).shape
    (24,)
    """

    def __init__(self, dist: Any) -> None:
        if not all(hasattr(dist, x) for x in ("rvs", "mean", "var", "support")):
            raise TypeError(
                f"dist must be a frozen SciPy distribution, such as stats.norm(0, 1); "
                f"got {show(dist)}."
            )
        mean, var = dist.mean(), dist.var()
        if not (is_number(mean) and np.isfinite(mean) and 0 < var < np.inf):
            raise Refused(
                f"dist must have one finite mean and a positive, finite variance; got {show(mean)} "
                f"and {show(var)}. For moments that vary by row, give the term mean= and var=."
            )
        super().__init__(float(mean), float(var))
        self._dist = dist

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
        count = len(grid) if grid.window_id is None else int(grid.window_id.max()) + 1
        return replace(
            super()._assign(grid, name, observed, known), sampler=Doses(self._dist, count)
        )

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        low, high = self._dist.support()
        outside = (flips.observed < low) | (flips.observed > high)
        if flips.is_observed is not None:
            outside &= flips.is_observed
        if outside.any():
            raise Refused(
                f"Dose {show(flips.name)} is {show(flips.observed[outside][0])} "
                f"{grid.where(outside)}, outside the distribution's range of {show(low)} to "
                f"{show(high)}. Check its parameters: stats.uniform takes a start and a width."
            )

    def __repr__(self) -> str:
        return f"Continuous(mean={show(self._mean)}, var={show(self._var)})"
