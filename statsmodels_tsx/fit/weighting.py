"""Estimators that weight outcomes by the design's probabilities and solve no regression."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray, IntArray, Rows, as_positions, first_rows, pair_codes, take
from ..designs.base import Assignment
from ..designs.bernoulli import minimax_points
from ..errors import Refused, show, show_all
from ..terms.columns import Paths
from ..terms.model_data import ModelData
from ..terms.parameters import Estimand, LagWeights, ParameterInfo, Span
from .cov_types import CovOptions
from .equation import Scores, Solution
from .influence import Covariance, Slots
from .regressions import Estimator, needs_independent_lags, needs_plain_lags
from .scale import Levels


def _treatment(data: ModelData) -> Assignment:
    return next(iter(data.flips.values()))


def _is_fair(flips: Assignment) -> bool:
    """Return whether every flip is a fair coin of its own."""
    independent = flips.independent_in_time and flips.independent_units and not flips.adaptive
    return independent and bool((flips.moments == 0.5).all())


def _solution(params: FloatArray, scores: FloatArray, rows: Rows) -> Solution:
    """Return estimates whose errors are the sums of these scores."""
    batch, q = params.shape
    bread = np.broadcast_to(np.eye(q), (batch, q, q))
    return Solution(
        params, bread, (Scores(scores, np.ones((1, 1)), rows=rows),), np.ones(batch, bool)
    )


def _usable_outcome(data: ModelData, outcome: FloatArray) -> FloatArray:
    """Return the outcome in every row, NaN where it is not used; centred with an intercept."""
    y = outcome.copy()
    for mask in (data.sample.chosen, _treatment(data).is_observed):
        if mask is not None:
            y[~mask] = np.nan
    if np.isinf(y).any():
        raise Refused(f"The outcome {show(data.parameters.outcome)} is infinite. Mend that row.")
    return y - np.nanmean(y) if data.parameters.intercept else y


class _Weighting(Estimator):
    """An estimator for plain lags of one treatment, with no controls."""

    cov_types = ("design",)
    needs_variation = False
    function = "horvitz_thompson"  # the public name, for messages

    def rank(self, data: ModelData) -> int:
        return 1

    def check(self, data: ModelData) -> None:
        needs_plain_lags(data, self.function)
        info = data.parameters
        extra = [*list(data.flips)[1:], *(info.names[i] for i in info.controls[info.intercept :])]
        if extra or data.cells is not None:
            raise Refused(
                f"{self.function} takes one treatment and no controls, but the formula has "
                f"{show_all(extra) or 'absorb='}. Write 'Y ~ lags(Z, K)', or use tsx.ols."
            )

    def _refuse_options(self, options: CovOptions) -> None:
        if options.name != "design" or options.keywords:
            raise Refused(
                f"{self.function} has a variance of its own here, and takes no cov_type or "
                f"cov_kwds; got {options.name!r} and {show(options.keywords)}. Remove them."
            )


@dataclass(frozen=True)
class HorvitzThompson(_Weighting):
    """Each lag's effect, after Bojinov and Shephard (2019)."""

    step: int
    name = "Horvitz-Thompson; a lag before the last also uses the rows that lack only older lags"

    @property
    def lookback(self) -> tuple[int, int]:
        return self.step, 0

    def check(self, data: ModelData) -> None:
        super().check(data)
        if data.parameters.last_lag + self.step:
            needs_independent_lags(data, "horvitz_thompson without sustained=True")
        if not _treatment(data).moments.all():
            raise Refused(
                "horvitz_thompson needs every path to be possible, but p is 0 or 1. Use tsx.ols."
            )

    def covariance(self, data: ModelData, options: CovOptions) -> Covariance:
        # The scores are already in the rows of their flips, so a plain sandwich serves.
        made = super().covariance(data, options)
        df = made.df + max((data.pooling.df_spent or 1) - 1, 0)
        return Covariance(
            made.description, made.slots, df, made.factor, made.maxlags, made.bandwidth
        )

    def solve(self, data: ModelData, paths: Paths, outcome: FloatArray) -> Solution:
        path = paths[_treatment(data).name]
        flips, line, y = _treatment(data), data.timeline, _usable_outcome(data, outcome)
        chance = np.where(path, flips.moments[1], flips.moments[0])
        scores = np.zeros((len(path), len(data.parts), len(line)))
        for part in data.parts:
            k, lags = part.newest, list(range(part.newest + self.step + 1))
            rows = np.flatnonzero(line.reaches(lags, flips.is_observed) & ~np.isnan(y))
            terms = np.where(path[:, rows - k], 2.0, -2.0) * y[rows] / len(rows)
            for lag in lags:
                terms /= 2 * chance[:, rows - lag]
            scores[:, part.columns[0], rows - k] = terms
        return _solution(scores.sum(axis=-1), scores, slice(0, len(line)))


def _run_chances(flips: Assignment, rows: IntArray, m: int) -> FloatArray:
    """Return P(all off) and P(all on) over lags 0..m."""
    groups, chances, taken = flips.groups, np.ones((2, len(rows))), np.zeros(len(rows))
    for lag in range(m, -1, -1):
        flip, before = flips.flips_at(rows - lag), flips.flips_at(rows - lag - 1)
        new, chance = (flip != before) | (lag == m), take(flips.moments, rows - lag)
        if groups is not None:  # The flips of a group are drawn without replacement.
            size = groups.size[groups.group[flip]]
            taken = np.where(groups.group[flip] == groups.group[before], taken, 0)
            left = np.maximum(np.rint(chance * size) - taken, 0)
            chance, taken = left / np.maximum(size - taken, 1), taken + new
        chances *= np.where(new, chance, 1)
    return chances


def _is_minimax(data: ModelData, m: int) -> bool:
    period, total = data.timeline.period, data.timeline.span
    if not (_is_fair(_treatment(data)) and m and total % m == 0 and 4 * m <= total <= len(period)):
        return False
    windows = np.searchsorted(minimax_points(total, m), period, "right") - 1
    return bool((data.pooling.position == windows).all())


def _overlapping_groups(data: ModelData) -> tuple[IntArray, IntArray]:
    """Group the rows by the draws that they depend on; and count the groups that each overlaps."""
    flips, rows, m = _treatment(data), as_positions(data.rows), data.parameters.last_lag
    first, last = (flips.flips_at(rows - lag) for lag in (m, 0))
    if flips.groups is not None:
        first, last = flips.groups.group[first], flips.groups.group[last]
    group = pair_codes(first, last)
    first, last = first[first_rows(group)], last[first_rows(group)]
    sharing = np.searchsorted(first, last, "right") - np.searchsorted(np.sort(last), first, "left")
    return group, np.full(len(sharing), 2) if _is_minimax(data, m) else sharing


@dataclass(frozen=True)
class Sustained(_Weighting):
    """Always on against always off, after Bojinov, Simchi-Levi and Zhao (2023)."""

    step: int = 0
    name = "Horvitz-Thompson, sustained"

    def check(self, data: ModelData) -> None:
        super().check(data)
        if self.step or len(data.parts) != data.parameters.last_lag + 1:
            raise Refused("sustained=True needs all of lags(Z, K), and no step=.")
        flips = _treatment(data)
        if flips.sampler is not None and not flips.sampler.from_urns:
            raise Refused(
                f"sustained=True does not work with this design ({flips.description}). Use tsx.ols."
            )

    def parameters(self, data: ModelData) -> ParameterInfo:
        info, treatment = super().parameters(data), _treatment(data).name
        name, m = f"{treatment}.sustained", info.last_lag
        steps = (LagWeights(name, 0, m, np.ones(1), np.ones(1)),)
        curves = (replace(info.curves[0], steps=steps, estimand=Estimand.SUSTAINED),)
        spans = ((Span(treatment, treatment, None, 0, m),),)
        return replace(info, names=(name,), effects=np.arange(1), spans=spans, curves=curves)

    def levels(self, data: ModelData, params: FloatArray) -> Levels:
        by_lag = super().levels(data, params)
        exposure = {name: x.mean(keepdims=True) for name, x in by_lag.mean_exposure.items()}
        return Levels(by_lag.mean, exposure)

    def covariance(self, data: ModelData, options: CovOptions) -> Covariance:
        self._refuse_options(options)
        flips = _treatment(data)
        draws = flips.flips_at(data.rows)
        count = len(np.unique(draws if flips.groups is None else flips.groups.group[draws]))
        if count < 3:
            raise Refused(
                f"The sustained effect needs three independent draws or more for a variance, but "
                f"this design ({flips.description}) has {count}. Use tsx.ols."
            )
        slots = Slots.by_group(data, _overlapping_groups(data)[0])
        return Covariance("an upper bound, from the design", slots, slots.size - 1)

    def solve(self, data: ModelData, paths: Paths, outcome: FloatArray) -> Solution:
        path = paths[_treatment(data).name]
        flips, rows, m = _treatment(data), as_positions(data.rows), data.parameters.last_lag
        chances = _run_chances(flips, rows, m)
        if not chances.all():
            raise Refused(
                f"Under this design ({flips.description}), {m + 1} periods in a row cannot always "
                "be all on and all off. Use fewer lags, or tsx.ols."
            )
        treated = sum(path[:, None, rows - lag].astype(int) for lag in range(m + 1))
        y = outcome[rows] - outcome[rows].mean() * data.parameters.intercept
        terms = y * ((treated == m + 1) / chances[1] - (treated == 0) / chances[0]) / data.n
        group, sharing = _overlapping_groups(data)
        return _solution(terms.sum(axis=-1), terms * np.sqrt(sharing)[group], data.rows)


@dataclass(frozen=True)
class MethodOfMoments(_Weighting):
    """The impulse response of a convolution, after Liang and Recht (2025)."""

    circular: bool
    function = "method_of_moments"

    @property
    def name(self) -> str:
        circular = ", circular" * self.circular
        return f"method of moments{circular}; the rows that lack a lag are used too"

    def check(self, data: ModelData) -> None:
        super().check(data)
        flips, line, name = _treatment(data), data.timeline, self.function
        needs_independent_lags(data, name)
        if not _is_fair(flips):
            raise Refused(
                f"{name} needs p = 0.5, but the design is {flips.description}. Use tsx.ols."
            )
        if not line.unbroken or np.isnan(_usable_outcome(data, data.outcome_all_rows)).any():
            raise Refused(
                f"{name} needs one series with no gap, missing value or subset. Use tsx.ols."
            )
        if len(line) <= 2 * data.parameters.last_lag:
            raise Refused(f"Too few rows: {name} needs more than twice as many as the last lag.")

    def covariance(self, data: ModelData, options: CovOptions) -> Covariance:
        self._refuse_options(options)
        slots = Slots(None, 2 * len(data.timeline), False)
        return Covariance("from the convolution model", slots, len(data.timeline) - len(data.parts))

    def solve(self, data: ModelData, paths: Paths, outcome: FloatArray) -> Solution:
        path = paths[_treatment(data).name]
        y, z, last = _usable_outcome(data, outcome), path.astype(float), data.parameters.last_lag
        total, lags = len(y), np.array([part.newest for part in data.parts])
        # The variance depends on the whole response, so it is estimated until it has died out.
        last = max(last, min(last + math.ceil(3 * math.log(total)), total // 10))
        every = np.arange(last + 1)

        def moved(values: FloatArray, by: IntArray) -> FloatArray:
            source = np.arange(total) - by[:, None]
            return values[:, source % total] * (self.circular | ((source >= 0) & (source < total)))

        g = moved(2 * z - 1, every) @ y * 2 / total
        resid = y - (g[:, None] @ moved(z, every))[:, 0]
        padded = np.zeros((len(g), 3 * last + 1))
        padded[:, last + every] = g
        # The variance has a term for each period's noise, and one for each distance between flips.
        noise = moved(g.sum(axis=1, keepdims=True) + 2 * resid, -lags) / total
        ahead, behind = (
            padded[:, last + lags[:, None] + x * np.arange(1, last + 1)] for x in (1, -1)
        )
        scores = np.concatenate([noise, (ahead + behind) / np.sqrt(total)], axis=-1)
        return _solution(g[:, lags], scores, slice(0, scores.shape[-1]))
