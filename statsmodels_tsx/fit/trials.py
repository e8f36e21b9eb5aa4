"""The estimators of micro-randomized trials, WCLS and EMEE.

With A the treatment, I availability, S the moderators, g the controls, q the numerator probability
and W = (q / p)^A ((1 - q) / (1 - p))^(1 - A), both solve sum I W r [(A - q) S; g] = 0, where

    WCLS    r = Y - (A - q) S'b - g'a
    EMEE    r = Y exp(-A S'b) - exp(g'a)

Each lag has equations of its own, with the I, W and A of that lag's flip. So no equation selects
rows by an availability that its own flip may have changed.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np

from ..arrays import BoolArray, FloatArray, reciprocal
from ..errors import Refused, one_of, show, show_all
from ..terms.columns import LagProduct, Paths
from ..terms.controls import orthonormalize
from ..terms.model_data import ModelData
from ..terms.parameters import ParameterInfo
from .cov_types import CovOptions
from .equation import Scores, Solution, stack
from .influence import Covariance
from .projection import Projection, invert, project, transposed
from .regressions import Estimator, needs_independent_lags

MOST_STEPS = 60
TOLERANCE = 1e-10  # in any row's log risk


def _available(data: ModelData, part: LagProduct) -> FloatArray:
    """Return 1 in the fitted rows whose flip at this lag was randomized, else 0."""
    return np.broadcast_to(data.lagged.multiply(part.product, lambda x: x.is_randomized), data.n)


def _ever_available(data: ModelData) -> BoolArray:
    return np.asarray(np.logical_or.reduce([_available(data, part) > 0 for part in data.parts]))


def where_available(data: ModelData) -> ModelData:
    """Return the model on the rows that enter the equations of some lag."""
    keep = _ever_available(data)
    return data if keep.all() else data.restrict(keep)


@dataclass(frozen=True)
class TrialEstimator(Estimator):
    """What both share. The weights follow the path, so the controls are columns of the batch."""

    numerator: float
    cov_types = ("CR3", "cluster")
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
        for part in data.parts:
            (x, _), *others = part.product
            if others or not x.one_flip or x.h is not None or len(x.flips.arms) != 2:
                raise Refused(
                    f"{self.function} takes lags of a treatment with two arms, and their "
                    f"moderators, but the formula has "
                    f"{data.parameters.effect_names[part.columns[-1]]}. Use tsx.ols for that term."
                )
        if data.parameters.last_lag:
            needs_independent_lags(data, self.function)
        if data.cells is not None:
            raise Refused(
                f"{self.function} cannot absorb {show(data.cells.name)}, since its weights change "
                "with the treatment. Write C(...) among the controls, or use tsx.ols."
            )

    def parameters(self, data: ModelData) -> ParameterInfo:
        return super().parameters(where_available(data))

    def rank(self, data: ModelData) -> int:
        return max(len(self._controls(data, part)) + len(part.columns) for part in data.parts)

    def covariance(self, data: ModelData, options: CovOptions) -> Covariance:
        one_of(options.name, f"cov_type for {self.function}", self.cov_types)
        groups = options.keywords.get("groups")
        units = data.timeline.unit[data.rows] if groups is None else groups
        count, rank = np.count_nonzero(np.bincount(units, _ever_available(data))), self.rank(data)
        if count <= rank:
            raise Refused(
                f"{self.function} compares units, and needs more of them than its {rank} "
                f"coefficients, but the available rows have {count}. Pass unit=, use fewer "
                "controls, or use tsx.ols, which needs only one series."
            )
        made = super().covariance(data, options)
        # A unit that was never available gives no degree of freedom.
        return replace(made, df=made.df - (np.count_nonzero(np.bincount(units)) - count))

    def _controls(self, data: ModelData, part: LagProduct) -> FloatArray:
        """Return an orthonormal basis of the controls in the rows that are available."""
        basis, available = data.control_basis.basis, _available(data, part)
        if available.all() or not len(basis):
            return basis
        _, sizes, turned = np.linalg.svd(basis * available, full_matrices=False)
        return np.asarray(turned[sizes > 1e-7] * available)

    def solve(self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]) -> Solution:
        found = [list[Solution]() for _ in outcomes]
        none, q = orthonormalize(np.empty((0, data.n)), False, None, None), self.numerator
        for part in data.parts:
            on = data.lagged.multiply(part.product, lambda x: paths[x.flips.name]) * 1.0
            p = data.lagged.multiply(part.product, lambda x: x.mean)
            weight = np.where(on, q * reciprocal(p), (1 - q) * reciprocal(1 - p))
            root, controls = np.sqrt(weight * _available(data, part)), self._controls(data, part)
            controls = np.broadcast_to(controls, (len(on), *controls.shape))
            columns = np.concatenate([(on - q)[:, None] * part.moderators, controls], axis=1)
            projection, mine = project(none, columns * root[:, None]), slice(len(part.columns))
            for solutions, y in zip(found, outcomes, strict=True):
                whole = self._solve_lag(
                    projection, root, on[:, None] * part.moderators, controls, y[..., data.rows]
                )
                solutions.append(
                    replace(whole, params=whole.params[:, mine], bread=whole.bread[:, mine])
                )
        order = np.argsort([column for part in data.parts for column in part.columns])
        lags = [stack(solutions) for solutions in found]
        return stack([replace(x, params=x.params[:, order], bread=x.bread[:, order]) for x in lags])

    @abstractmethod
    def _solve_lag(
        self,
        projection: Projection,
        root: FloatArray,
        treated: FloatArray,
        controls: FloatArray,
        y: FloatArray,
    ) -> Solution:
        """Return b and a for one lag.

        `root` is the square root of I W, `projection` holds it times [(A - q) S; g], and `treated`
        is A S.
        """


@dataclass(frozen=True)
class WCLS(TrialEstimator):
    """Weighted and centred least squares, after Boruvka and others (2018)."""

    function = "wcls"

    def _solve_lag(
        self,
        projection: Projection,
        root: FloatArray,
        treated: FloatArray,
        controls: FloatArray,
        y: FloatArray,
    ) -> Solution:
        params, resid = projection.regress(root * y)
        scores = Scores(projection.net, resid, projection=projection)
        return Solution(params, projection.bread, (scores,), projection.solvable)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Linearized(Projection):
    """Nonlinear equations at their root, where the bread is not quite (D'X)^-1."""

    inverse_jacobian: FloatArray

    @property
    def bread(self) -> FloatArray:
        return self.inverse_jacobian


@dataclass(frozen=True)
class EMEE(TrialEstimator):
    """The marginal excursion effect, a log relative risk, after Qian and others (2021)."""

    function = "emee"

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

    def _solve_lag(
        self,
        projection: Projection,
        root: FloatArray,
        treated: FloatArray,
        controls: FloatArray,
        y: FloatArray,
    ) -> Solution:
        """Take Newton's steps. A path with no solution comes back as not usable."""
        m, instruments = treated.shape[1], projection.net
        weighted, live = instruments * root[:, None], root > 0
        mean = (root**2 * y).sum(axis=-1) / np.maximum((root**2).sum(axis=-1), 1e-300)
        start = (controls @ live[..., None])[..., 0] * np.log(np.maximum(mean, 1e-300))[:, None]
        params = np.hstack([np.zeros((len(root), m)), start])
        both = np.concatenate([treated, controls], axis=1) * live[:, None]
        for _ in range(MOST_STEPS):
            ratio = _exp(params[:, :m], both[:, :m])
            left, risk = y / ratio, _exp(params[:, m:], both[:, m:])
            slopes = np.concatenate([treated * left[:, None], controls * risk[:, None]], axis=1)
            bread, exists = invert(weighted @ transposed(slopes))
            step = (bread @ (weighted @ (left - risk)[..., None]))[..., 0] * exists[:, None]
            size = np.abs(step[:, None] @ both).max(axis=-1)
            if size.max() < TOLERANCE:
                break
            params += step / np.maximum(size / 2, 1)
        usable: BoolArray = exists & (size[:, 0] < TOLERANCE) & projection.full_rank
        # Where there are no events, the steps end only because the risk is lost in rounding.
        usable &= np.where(live, risk, np.inf).min(axis=-1) > 1e-12 * mean
        bread, resid = bread * usable[:, None, None], root * (left - risk) * usable[:, None]
        # As published, the leverages take the slopes of the fitted risk, not those of `left`.
        own = {field.name: getattr(projection, field.name) for field in fields(projection)}
        own["other_regressors"] = both * (root * risk * usable[:, None])[:, None]
        at_root = _Linearized(**own, inverse_jacobian=bread)
        return Solution(params, bread, (Scores(instruments, resid, projection=at_root),), usable)


def _exp(params: FloatArray, columns: FloatArray) -> FloatArray:
    return np.asarray(np.exp(np.clip(params[:, None] @ columns, -200, 200))[:, 0])
