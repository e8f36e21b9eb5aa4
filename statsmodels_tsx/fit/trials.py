"""The estimators of micro-randomized trials, WCLS and EMEE.

With A the treatment, I availability, S the moderators, g the controls, q the numerator probability
and W = (q / p)^A ((1 - q) / (1 - p))^(1 - A), both solve sum I W r [(A - q) S; g] = 0, where

    WCLS    r = Y - (A - q) S'b - g'a
    EMEE    r = Y exp(-A S'b) - exp(g'a)

Each lag has equations of its own, with the I, W, A, S and g of that lag's flip. So no equation
selects rows by an availability, or controls for a value, that its own flip may have changed.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import BoolArray, FloatArray, count_codes, reciprocal
from ..errors import Refused, one_of, show, show_all
from ..records import cached_property, record
from ..terms.columns import LagProduct, Paths
from ..terms.controls import orthonormalize
from ..terms.model_data import ModelData
from ..terms.parameters import ParameterInfo
from ..terms.take import where_randomized
from .cov_types import CovOptions
from .equation import Equation, Regression, Scores, Solution
from .influence import Covariance
from .projection import project
from .regressions import Estimator, needs_independent_lags, needs_plain_lags
from .run import Fit
from .scale import Levels, Scale, SolvedScale, Sum, Switch


def _available(data: ModelData, part: LagProduct) -> FloatArray:
    """Return 1 in the fitted rows whose flip at this lag was randomized, else 0."""
    return np.broadcast_to(data.lagged.multiply(part.product, lambda x: x.is_randomized), data.n)


@record
class _LagEquation(Regression):
    """One lag's equations in b and a. Its instruments and outcome are multiplied by `root`."""

    root: FloatArray  # of I W
    columns: FloatArray  # [A S; g]

    def solution(self, params: FloatArray, bread: FloatArray, solved: BoolArray) -> Solution:
        scores = Scores(self.instruments, self.left(params), projection=self.projection)
        b = slice(len(self.effects))
        return Solution(params[:, b], bread[:, b], (scores,), solved)


class _RiskEquation(_LagEquation):
    """The same for log relative risks."""

    most_steps = 60
    linearize = Equation.linearize

    @cached_property
    def _live(self) -> FloatArray:
        return self.columns * (self.root > 0)[:, None]

    @cached_property
    def _mean(self) -> FloatArray:
        total = np.maximum(np.square(self.root).sum(axis=-1), 1e-300)
        return (self.root * self.outcome).sum(axis=-1) / total

    def _sides(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return exp(A S'b), and the untreated risk exp(g'a)."""
        m = len(self.effects)
        sums = (params[:, None, x] @ self._live[:, x] for x in (slice(m), slice(m, None)))
        ratio, risk = (np.exp(np.clip(x[:, 0], -200, 200)) for x in sums)
        return ratio, risk

    def start(self) -> FloatArray:
        params = self._live.sum(axis=-1) * np.log(np.maximum(self._mean, 1e-300))[:, None]
        params[:, : len(self.effects)] = 0
        return params

    def left(self, params: FloatArray) -> FloatArray:
        ratio, risk = self._sides(params)
        return self.outcome / ratio - self.root * risk

    def slopes(self, params: FloatArray) -> FloatArray:
        (ratio, risk), slopes = self._sides(params), self.columns.copy()
        slopes[:, : len(self.effects)] *= (self.outcome / ratio)[:, None]
        slopes[:, len(self.effects) :] *= (self.root * risk)[:, None]
        return slopes

    def step_size(self, step: FloatArray) -> FloatArray:
        """No row's log risk may move by more than 2."""
        return np.abs(step[:, None] @ self._live).max(axis=(1, 2)) / 2

    def solution(self, params: FloatArray, bread: FloatArray, solved: BoolArray) -> Solution:
        risk = self._sides(params)[1]
        # Where there are no events, the steps end only because the risk is lost in rounding.
        solved = solved & (np.where(self.root > 0, risk, np.inf).min(axis=-1) > 1e-12 * self._mean)
        # As published, the leverages take the slopes of the fitted risk, and not those of H.
        slopes = self._live * (self.root * risk * solved[:, None])[:, None]
        projection = replace(self.projection, other_regressors=slopes, other_bread=bread)
        at_root = replace(self, projection=projection)
        return _LagEquation.solution(at_root, params, bread, solved & projection.full_rank)


@dataclass(frozen=True)
class TrialEstimator(Estimator):
    """What both share. The weights follow the path, so the controls are columns of the batch."""

    numerator: float
    cov_types = ("CR3", "cluster")
    equation: ClassVar[type[_LagEquation]]
    function: ClassVar[str]  # the public name, for messages

    @property
    def name(self) -> str:
        return (
            f"{self.function.upper()} with numerator {self.numerator:g}; a row counts for the lags "
            "at which p was neither 0 nor 1"
        )

    def check(self, data: ModelData) -> None:
        if len(data.flips) > 1:
            raise Refused(
                f"{self.function} takes one treatment, but the formula has {show_all(data.flips)}. "
                "Fit them one at a time, or use tsx.ols."
            )
        needs_plain_lags(data, self.function, moderated=True)
        if data.parameters.last_lag:
            needs_independent_lags(data, self.function)
        if data.cells is not None:
            raise Refused(
                f"{self.function} cannot absorb {show(data.cells.name)}, since its weights change "
                "with the treatment. Write C(...) among the controls, or use tsx.ols."
            )

    def parameters(self, data: ModelData) -> ParameterInfo:
        return super().parameters(where_randomized(data))

    def rank(self, data: ModelData) -> int:
        return max(len(self._controls(data, part)) + len(part.columns) for part in data.parts)

    def covariance(self, data: ModelData, options: CovOptions) -> Covariance:
        one_of(options.name, f"cov_type for {self.function}", self.cov_types)
        groups = options.keywords.get("groups")
        units = data.timeline.unit[data.rows] if groups is None else groups
        count, rank = count_codes(units[data.ever_randomized]), self.rank(data)
        if count <= rank:
            raise Refused(
                f"{self.function} compares units, and needs more of them than its {rank} "
                f"coefficients, but the available rows have {count}. Pass unit=, use fewer "
                "controls, or use tsx.ols, which needs only one series."
            )
        made = super().covariance(data, options)
        # A unit that was never available gives no degree of freedom.
        return replace(made, df=made.df - (count_codes(units) - count))

    def _controls(self, data: ModelData, part: LagProduct) -> FloatArray:
        """Return an orthonormal basis of the controls in the rows that are available."""
        basis, available = data.control_basis.basis, _available(data, part)
        if (earlier := data.controls_at_flips.get(part.newest)) is not None:
            basis = orthonormalize(earlier, data.parameters.intercept, None, None).basis
        if available.all() or not len(basis):
            return basis
        _, sizes, turned = np.linalg.svd(basis * available, full_matrices=False)
        return np.asarray(turned[sizes > 1e-7] * available)

    def levels(self, data: ModelData, params: FloatArray) -> Levels:
        return super().levels(where_randomized(data), params)

    def equations(self, data: ModelData, paths: Paths, outcome: FloatArray) -> list[Equation]:
        none, q = orthonormalize(np.empty((0, data.n)), False, None, None), self.numerator
        found = list[Equation]()
        for part in data.parts:
            on = data.lagged.multiply(part.product, lambda x: paths[x.flips.name]) * 1.0
            p = data.lagged.multiply(part.product, lambda x: x.mean)
            weight = np.where(on, q * reciprocal(p), (1 - q) * reciprocal(1 - p))
            root, controls = np.sqrt(weight * _available(data, part)), self._controls(data, part)
            controls = np.broadcast_to(controls, (len(on), *controls.shape))
            columns = np.concatenate([(on - q)[:, None] * part.moderators, controls], axis=1)
            projection = project(none, columns * root[:, None])
            raw = np.concatenate([on[:, None] * part.moderators, controls], axis=1)
            found.append(
                self.equation(projection, projection.net, root * outcome, part.columns, root, raw)
            )
        return found


@dataclass(frozen=True)
class WCLS(TrialEstimator):
    """Weighted and centred least squares, after Boruvka and others (2018)."""

    function = "wcls"
    equation = _LagEquation


def _ratio_of_risks(switch: Switch, params: FloatArray, data: ModelData) -> Sum:
    """Return the log of the mean risk on over that off, in the rows with a randomized lag."""
    outcome = data.outcome * data.ever_randomized
    return SolvedScale(relative=True).of_rows(switch, params, data, data.observed, outcome)


@record
class RiskRatios(Scale):
    """Log relative risks. A sum of them compares mean risks, as every relative total does."""

    _: KW_ONLY
    levels: Levels
    data: ModelData | None  # needed only at chosen moderators

    def sum(self, switch: Switch, params: FloatArray, fit: Fit | None) -> Sum:
        stored = self.levels.risk_ratios.get(switch.name)
        if stored is None:  # Results saved in formats 1 and 2 add the logarithms.
            return super().sum(switch, params, fit)
        if switch.parts and self.data is not None:
            return _ratio_of_risks(switch, params, self.data)
        return Sum(stored[0], stored[1:])


@dataclass(frozen=True)
class EMEE(TrialEstimator):
    """The marginal excursion effect, a log relative risk, after Qian and others (2021)."""

    function = "emee"
    equation = _RiskEquation

    def check(self, data: ModelData) -> None:
        super().check(data)
        outcome, y = data.parameters.outcome, data.outcome
        if y.min() < 0:
            raise Refused(
                f"emee needs an outcome of 0 and 1, or a count, but {show(outcome)} holds "
                f"{show(y.min())}. Recode it, or use tsx.estimators.wcls."
            )
        for part in data.parts:
            on = data.lagged.multiply(part.product, lambda x: x.flips.observed)
            for arm, word in enumerate(("off", "on")):
                rows = (on == arm) & (_available(data, part) > 0)
                if rows.any() and not y[rows].any():
                    raise Refused(
                        f"{show(outcome)} has no events when treatment is {word} at lag "
                        f"{part.newest}, so its log relative risk is infinite. Use "
                        "tsx.estimators.wcls, for the difference in risk."
                    )

    def levels(self, data: ModelData, params: FloatArray) -> Levels:
        (name,), steps = data.flips, data.parameters.curves[0].steps
        untreated = data.outcome * np.exp(-params @ data.exposure(name, data.observed)[0])
        ratios = {}
        for k, step in enumerate(steps):
            for switch in (Switch(name, [step]), Switch(name, steps[: k + 1])):
                found = _ratio_of_risks(switch, params, data)
                ratios[switch.name] = np.append(found.value, found.gradient)
        return Levels(
            float(untreated[data.ever_randomized].mean()), {name: 0 * params}, True, ratios
        )

    def why_unsolved(self, data: ModelData) -> Refused:
        if not WCLS(0.5).solve(data, data.observed, data.outcome_all_rows).usable[0]:
            return super().why_unsolved(data)  # The cause is not the logarithm's.
        return Refused(
            f"No relative risk fits {show(data.parameters.outcome)}: at some level of a "
            "moderator or a control it has no events. Merge or remove such levels, or use "
            "tsx.estimators.wcls."
        )
