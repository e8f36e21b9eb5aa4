"""Designs whose flips, of arms or of doses, are drawn independently of one another."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, FloatArray, collapse, pair_codes, take
from ..data.table import is_vector
from ..data.values import as_numbers
from ..data.windows import Grid
from ..errors import Refused, is_number, show, whole_number
from .arms import (
    arm_labels,
    check_p,
    describe_probabilities,
    read_arms,
    read_probabilities,
    stated_probabilities,
)
from .base import (
    MOST_ROWS,
    Assignment,
    Clustered,
    Design,
    Observed,
    Pooling,
    leading_rows,
    refuse_change,
)
from .samplers import Coins, Doses


class Bernoulli(Clustered):
    """Independent flips among two arms or more.

    Parameters
    ----------
    p : float, str, array_like or dict
        The probability of treatment: a number, a column's name, or one value a row. For
        labelled arms, ``{label: probability}`` with the control first; one probability may
        be None, for the remainder.
    cluster : str, array_like or dict, optional
        Units with the same value share each flip. A column's name, one value a row, or
        ``{unit: cluster}``.

    Examples
    --------
    >>> tsx.Bernoulli([0, 0.5, 0.5, 1]).draw(4, rng=1)[[0, 3]]
    array([0, 1])
    """

    _adaptive = False

    def __init__(self, p: Any, *, cluster: Any = None) -> None:
        check_p(p)
        self._p = copy.deepcopy(p)
        self._cluster = copy.deepcopy(cluster)

    def _with_arrays(self, change: Callable[[Any], Any]) -> Design:
        def changed(value: Any) -> Any:
            return change(value) if is_vector(value) else value

        design = copy.copy(self)
        design._p, design._cluster = changed(self._p), changed(self._cluster)
        if isinstance(self._p, Mapping):
            design._p = {arm: changed(value) for arm, value in self._p.items()}
        return design

    def _portable_p(self) -> Any:
        values = self._p.values() if isinstance(self._p, Mapping) else [self._p]
        return None if any(map(is_vector, values)) else self._p

    def _read(self, values: pd.Series, name: str) -> Observed:
        return read_arms(values, name, self._p)

    def _stated_chances(self, grid: Grid, flips: Assignment) -> FloatArray:
        return stated_probabilities(self._p, grid)

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
        arms, chance = arm_labels(self._p), read_probabilities(self._p, grid, name, known)
        flip, words = grid.window_id, "adaptive flips" if self._adaptive else "independent flips"
        if self._cluster is not None:
            clusters = self._clusters(grid)
            flip = pair_codes(clusters, grid.flip_index)
            words = f"flips shared within {clusters.max() + 1} cluster(s)"
        if flip is None:
            coins = Coins(chance, len(grid))
        else:
            remedy = "Give all the rows of a flip the same probability."
            refuse_change(grid, flip, chance, known, f"p for {show(name)}", "flip", remedy)
            coins = Coins(take(chance, leading_rows(flip, known)), int(flip.max()) + 1)
        words += ", " + describe_probabilities(arms, chance)
        return Assignment(
            name,
            observed,
            known,
            arms,
            chance,
            flip,
            None if self._adaptive else coins,
            words,
            dependence_span=1,
            independent_units=self._cluster is None,
            adaptive=self._adaptive,
        )

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        super()._verify(grid, flips)
        if flips.moments.min() > 0:
            return
        chance = np.broadcast_to(flips.moments, (len(flips.arms), len(grid)))
        impossible = chance[flips.observed, np.arange(len(grid))] == 0
        if flips.is_observed is not None:
            impossible &= flips.is_observed
        if impossible.any():
            arm = flips.arms[flips.observed[impossible.argmax()]]
            raise Refused(
                f"Treatment {show(flips.name)} is {show(arm)} where p gives that no chance, "
                f"{grid.where(impossible)}. Where p is 0 or 1 the treatment must equal it: mend p "
                "or the treatment."
            )

    def _pooling(self, grid: Grid) -> Pooling:
        pooling = super()._pooling(grid)
        if self._cluster is None:
            return pooling
        return replace(pooling, cluster=self._clusters(grid))


class Adaptive(Bernoulli):
    """Flips whose recorded probabilities depended on the past.

    The effects at later lags then include the policy's own reaction to earlier outcomes.
    The path cannot be redrawn, so there is no randomization test.

    Parameters
    ----------
    p : str, array_like or dict
        The probability that was used in each row, in any form that `Bernoulli` takes.

    Examples
    --------
    >>> tsx.Adaptive("p")
    Adaptive(p='p')
    """

    _adaptive = True

    def __init__(self, p: Any) -> None:
        super().__init__(p)


class RegularSwitchback(Bernoulli):
    """Independent flips at set periods, each held until the next.

    Parameters
    ----------
    points : sequence of int
        The periods at which a coin is flipped, counted from 0 and starting there.
    p : float, str, array_like or dict
        As for `Bernoulli`.

    Examples
    --------
    >>> tsx.RegularSwitchback.optimal(12, carryover=2)
    RegularSwitchback(p=0.5, points=[0, 4, 6, 8])
    """

    def __init__(self, points: Sequence[int], p: Any = 0.5) -> None:
        super().__init__(p)
        if not is_vector(points):
            raise Refused(f"points must be a list of periods; got {show(points)}.")
        self._points = [whole_number(point, "Each of points") for point in points]
        if self._points[:1] != [0] or (np.diff(self._points) <= 0).any():
            raise Refused(
                f"points must start at 0 and rise; got {show(self._points)}. "
                "Periods are counted from 0."
            )

    @classmethod
    def optimal(cls, n_periods: int, carryover: int) -> RegularSwitchback:
        """Return the minimax design of Bojinov, Simchi-Levi and Zhao (2023).

        For carryover m and n m periods, fair coins fall at 0, 2m, 3m, ..., (n - 2) m.

        Parameters
        ----------
        n_periods : int
            A multiple of `carryover`, at least four times as large.
        carryover : int
            The number of later periods that a treatment can affect.
        """
        total, m = whole_number(n_periods, "n_periods", 1), whole_number(carryover, "carryover")
        if total > MOST_ROWS:
            raise Refused(f"n_periods must be at most {MOST_ROWS:,}; got {total:,}. Use fewer.")
        if m == 0:
            return cls(range(total))
        if total % m or total < 4 * m:
            raise Refused(
                f"n_periods must be a multiple of carryover={m} and at least {4 * m}; got {total}. "
                f"Use {max(total - total % m, 4 * m)}."
            )
        return cls(minimax_points(total, m))

    def _with_windows(self, grid: Grid) -> Grid:
        if grid.window is not None:
            raise Refused("RegularSwitchback brings its own windows. Leave window= out.")
        return grid.with_window(np.searchsorted(self._points, grid.period, side="right") - 1)


def minimax_points(n_periods: int, carryover: int) -> list[int]:
    """Return the periods at which the minimax design flips a coin."""
    return [0, *range(2 * carryover, n_periods - carryover, carryover)]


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
