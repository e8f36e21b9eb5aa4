"""The scales: each has its equation, and its sums of effects.

One rule serves them all: solve for the effects b at which H, the outcome with the effects taken
out, is unrelated to the flips. With X the centred treatments and n the divisor,

    difference  H = Y - X b
    relative    H = Y exp(-X b)
    per         H = Y - n (R + X b)
    both        H = Y exp(-X b) - n R

where R makes H sum to 0. For the effect of the treatment that was really received, X is made of
that, and the instruments D of the one that was assigned. See "Other scales" in docs/method.rst.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..errors import Refused, as_code, show
from ..records import record
from ..terms.columns import LagProduct, Paths
from ..terms.model_data import Dropped, ModelData
from ..terms.parameters import LagWeights
from .equation import Equation, Regression, Scores, Solution
from .projection import project

if TYPE_CHECKING:
    from .run import Fit

# A mean closer to 0 than this many standard errors cannot serve as a divisor.
CLEARLY = 4


@dataclass(frozen=True)
class Switch:
    """Switching one treatment from off to on at some lags."""

    treatment: str
    steps: Sequence[LagWeights]
    parts: Sequence[LagProduct] = ()  # at chosen moderators; by default, the observed ones

    @property
    def name(self) -> str:
        """Its steps' names, as a sum."""
        return " + ".join(step.name for step in self.steps)


@dataclass(frozen=True)
class Sum:
    """A function of the effects, with its gradient. On a relative scale it is a log ratio.

    Both have a first axis for the paths if the effects have one.
    """

    value: FloatArray
    gradient: FloatArray
    baseline: float = np.nan


@record
class Levels:
    """The mean outcome. Less `mean_exposure` times the effects, it is the mean with one off."""

    mean: float
    mean_exposure: dict[str, FloatArray]  # by treatment
    log_ratios: bool = False  # whether the effects are log relative risks, and `mean` the risk off
    # Then, by the name of a switch: the log ratio of the mean risks, followed by its gradient.
    risk_ratios: dict[str, FloatArray] = field(default_factory=dict)

    def baseline(self, treatment: str, params: FloatArray) -> float:
        """Return the mean outcome with this treatment always off."""
        return float(self.mean - self.mean_exposure[treatment] @ params)


def less_ratio(values: FloatArray, n: FloatArray | None) -> FloatArray:
    """Return the values less the multiple of the divisor that has the same sum."""
    return values if n is None else values - n * (values.sum(axis=-1, keepdims=True) / n.sum())


@record
class ScaleEquation(Equation):
    """H as the table above has it."""

    centred: FloatArray  # X: batch by effects by rows
    relative: bool = False
    divisor: FloatArray | None = None

    def _untreated(self, params: FloatArray) -> FloatArray:
        return self.outcome * np.exp(-np.clip(params[:, None] @ self.centred, -200, 200))[:, 0]

    def left(self, params: FloatArray) -> FloatArray:
        if self.relative:
            return less_ratio(self._untreated(params), self.divisor)
        effect = (params[:, None] @ self.centred)[:, 0]
        effect = effect if self.divisor is None else effect * self.divisor
        return less_ratio(self.outcome - effect, self.divisor)

    def slopes(self, params: FloatArray) -> FloatArray:
        size = self._untreated(params)[:, None] if self.relative else self.divisor
        return self.centred if size is None else less_ratio(self.centred * size, self.divisor)

    def step_size(self, step: FloatArray) -> FloatArray | None:
        """A typical row's log ratio may move by 1/2.

        It is the rows that count: with a moderator far from 0, such as a date, the coefficients
        take large steps that nearly cancel.
        """
        if not self.relative:
            return None
        return 2 * np.sqrt(np.square(step[:, None] @ self.centred).mean(axis=(1, 2)))

    def _sizes(self) -> FloatArray | None:
        """Return how much each row weighs in the solution, or None if all weigh alike."""
        n = None if self.divisor is None else np.abs(self.divisor)
        if not self.relative:
            return n
        # Leaving out a share h of a sum moves its log by about h / (1 - h / 2), and a ratio by
        # h / (1 - h). So half of the weight follows the outcome, and half the divisor or a count.
        size: FloatArray = np.abs(self.outcome)
        size += size.mean(axis=-1, keepdims=True) * (1 if n is None else n / n.mean())
        return size

    def solution(self, params: FloatArray, bread: FloatArray, solved: BoolArray) -> Solution:
        net = self.projection.controls.net
        slopes, resid = net(self.slopes(params)), net(self.left(params))
        projection = replace(self.projection, other_regressors=slopes, sizes=self._sizes())
        scores = Scores(self.instruments, resid, self.effects, projection)
        return Solution(params, bread, (scores,), solved & projection.full_rank)


@record
class Scale:
    """The effects in the outcome's own units. Subclasses give the other scales."""

    relative: bool = False
    per: str | None = None  # what the divisor is called
    received: bool = False

    own_equation: ClassVar[bool] = False  # whether its parameters differ from the fit's

    def equation(self, data: ModelData, paths: Paths, outcome: FloatArray) -> Equation:
        """Return the regression; with instruments where least squares would be biased."""
        columns = data.columns(paths)
        instruments = data.instruments(paths) if data.instrumented else None
        projection = project(data.control_basis, columns, instruments)
        if data.instrumented and not data.inverses:
            projection = replace(projection, oblique=True)
        instruments = columns if instruments is None else instruments
        return Regression(projection, instruments, outcome, range(columns.shape[1]))

    def in_treatments(self, equation: Equation, data: ModelData, paths: Paths) -> ScaleEquation:
        """Return its equation with H written in the centred treatments."""
        given = equation.projection, equation.instruments, equation.outcome, equation.effects
        return ScaleEquation(*given, data.centred(paths))

    def check(self, data: ModelData) -> None:
        """Refuse rows on which the scale has no meaning."""

    def untreated(self, data: ModelData, effect: FloatArray, outcome: FloatArray) -> FloatArray:
        """Return the outcome of the fitted rows with each one's effect taken out."""
        if self.relative:
            return outcome * np.exp(-effect)
        return outcome - (effect if data.divisor is None else effect * data.fitted_divisor)

    def column(self, treatment: str, unit: FloatArray, params: FloatArray) -> Sum:
        """Return the effect of the one column that the vector `unit` picks."""
        return Sum(params @ unit, unit)

    def sum(self, switch: Switch, params: FloatArray, fit: Fit | None) -> Sum:
        """Return the effect of the switch. Only a scale with its own equation needs the fit."""
        weights = np.sum([step.weights for step in switch.steps], axis=0)
        return Sum(params @ weights, weights)

    def baseline(
        self, treatment: str, params: FloatArray, fit: Fit | None, levels: Levels
    ) -> float:
        """Return the observed mean outcome, or ratio, with this treatment always off."""
        return levels.baseline(treatment, params)

    def why_unsolved(self, data: ModelData) -> Refused:
        """Name the effects that the observed path cannot tell apart."""
        if merged := _lags_of_one_flip(data):
            return Refused(
                f"In every fitted row, lags {merged[0]} to {merged[-1]} are one flip, as when a "
                "washout leaves out the first outcomes of each window. So they cannot be told "
                f"apart. Use lags({as_code(next(iter(data.flips)))}, 0), which after such a "
                "washout gives the total of the lags that it spans; or use a shorter washout."
            )
        raw, names = data.columns(data.observed)[0], data.parameters.effect_names
        size = np.maximum(np.linalg.norm(raw, axis=1, keepdims=True), 1e-8 * np.sqrt(data.n))
        net = data.control_basis.net(raw / size)
        weakest = np.abs(np.linalg.eigh(net @ net.T)[1][:, 0])
        involved = [name for name, x in zip(names, weakest, strict=True) if x > 0.1 * weakest.max()]
        levels = "" if data.cells is None else f" and the levels of {data.cells.name}"
        remedy = (
            "Use fewer lags, remove any control that repeats the treatment, and check that the "
            "treatment was drawn at random and does not alternate."
        )
        if (lacking := data.sample.dropped.get(Dropped.NO_LAG, 0)) >= data.n:
            remedy = (
                f"{lacking:,} rows lack a lag, and were dropped. If nothing was given before a "
                "unit's first row, pass before='off'; else use fewer lags."
            )
        return Refused(
            f"The effect(s) {', '.join(involved[:8])} are collinear with each other or with the "
            f"controls{levels}, so they cannot be told apart. {remedy}"
        )


def _lags_of_one_flip(data: ModelData) -> list[int]:
    """Return the first run of lags between which no fitted row has the edge of a window."""
    if data.window_id is not None:
        windows = {k: data.window_id[rows] for k, rows in data.lagged.source.items()}
        for _, run in itertools.groupby(windows, lambda k: windows[k].tobytes()):
            if len(lags := list(run)) > 1:
                return lags
    return []


DIFFERENCE = Scale()


@record
class DeltaRelative(Scale):
    """Percentages from additive effects, by the delta method on the log scale. It needs no rows."""

    _: KW_ONLY
    levels: Levels

    def column(self, treatment: str, unit: FloatArray, params: FloatArray) -> Sum:
        exposure = self.levels.mean_exposure[treatment]
        off = self.levels.baseline(treatment, params)
        on = off + params @ unit
        with np.errstate(all="ignore"):
            return Sum(np.log(on / off), (unit - exposure) / on + exposure / off)

    def sum(self, switch: Switch, params: FloatArray, fit: Fit | None) -> Sum:
        change = [x.in_mean for x in switch.steps]
        return self.column(switch.treatment, np.sum(change, axis=0), params)


class SolvedScale(Scale):
    """A percentage, a ratio of sums or the treatment received, solved for on its own scale.

    A sum compares the mean outcome, or the ratio, with treatment on whenever possible and with it
    always off. Both follow from each row's outcome with the fitted effects taken out.
    """

    own_equation = True

    def equation(self, data: ModelData, paths: Paths, outcome: FloatArray) -> Equation:
        instruments = data.instruments(paths)
        columns = data.centred(paths) if data.inverses else instruments
        projection = project(data.control_basis, columns, instruments if data.inverses else None)
        same = data.inverses and not data.received
        centred = columns if same else data.centred({**paths, **data.received})
        given = projection, instruments, outcome, range(columns.shape[1])
        return ScaleEquation(*given, centred, self.relative, data.fitted_divisor)

    def in_treatments(self, equation: Equation, data: ModelData, paths: Paths) -> ScaleEquation:
        assert isinstance(equation, ScaleEquation)
        return equation

    def sum(self, switch: Switch, params: FloatArray, fit: Fit | None) -> Sum:
        assert fit is not None
        return self.of_rows(switch, params, fit.data, fit.paths, fit.outcome[..., fit.data.rows])

    def of_rows(
        self, switch: Switch, params: FloatArray, data: ModelData, paths: Paths, outcome: FloatArray
    ) -> Sum:
        """Return the effect of the switch on this outcome of the fitted rows."""
        names = {step.name for step in switch.steps}
        change = np.zeros((params.shape[-1], data.n))  # in each column and row, from off to on
        size = np.ones(data.n) if data.fitted_divisor is None else data.fitted_divisor
        for part in switch.parts or data.parts:
            if len(part.product) == 1 and part.product[0][0].name(part.newest) in names:
                if self.relative:
                    swing = data.lagged.multiply(part.product, lambda x: x.swing)
                else:  # As in the outcome's own units, each lag counts where it was randomized.
                    swing = data.lagged.multiply(part.product, lambda x: x.is_randomized)
                    swing = swing * size.sum() / (swing * size).sum()
                change[list(part.columns)] = part.moderators * swing
        if not (self.relative and np.ptp(change, axis=1).any()):
            weights = change @ size / size.sum()
            return Sum(params @ weights, weights)
        exposure = data.exposure(switch.treatment, paths)
        with np.errstate(all="ignore"):
            effect = (params[..., None, :] @ exposure)[:, 0]
            off = self.untreated(data, effect, outcome)
            on = off * np.exp(params @ change)
            value = np.log(on.sum(axis=-1) / off.sum(axis=-1))
            on, off = (x / x.sum(axis=-1, keepdims=True) for x in (on, off))
        gradient = on @ change.T + (exposure @ (off - on)[..., None])[..., 0]
        return Sum(value.reshape(params.shape[:-1]), gradient.reshape(params.shape))

    def baseline(
        self, treatment: str, params: FloatArray, fit: Fit | None, levels: Levels
    ) -> float:
        assert fit is not None
        data, divisor = fit.data, fit.data.fitted_divisor
        off = self.untreated(data, params @ fit.exposures[treatment][0], data.outcome)
        return float(off.mean() / (1 if divisor is None else divisor.mean()))

    def why_unsolved(self, data: ModelData) -> Refused:
        if self.received:
            return Refused(
                "No effect of the treatment in received= fits: assignment barely moves it, or an "
                "arm has no events. Check that column, or leave received= out."
            )
        if not self.relative:
            return Refused("The divisor in per= is 0 throughout an arm. Check its column.")
        outcome, y = data.parameters.outcome, data.outcome
        for part in (x for x in data.parts if len(x.product) == 1):
            ztilde, lag = part.product[0]
            value = data.lagged.multiply(part.product, lambda x: x.value(x.flips.observed))
            for rows, word in ((value > 0, "on"), (value < 0, "off")):
                if not y[rows].any():
                    return Refused(
                        f"{outcome} has no events (it is always 0) when {show(ztilde.label)} is "
                        f"{word} at lag {lag}, so there is no finite percentage. Leave relative= "
                        "out, for the difference."
                    )
        return Refused(
            f"No percentage fits {outcome}: under some lags or moderators its mean is 0 or changes "
            "sign. Leave relative= out, for the outcome's own units."
        )

    def check(self, data: ModelData) -> None:
        if data.fitted_divisor is not None:
            refuse_divisor_near_zero(data.fitted_divisor, self.per or "per")
        if self.relative:
            refuse_logarithm(data.parameters.outcome)
            refuse_divisor_near_zero(data.outcome, data.parameters.outcome)


def refuse_divisor_near_zero(values: FloatArray, name: str) -> None:
    """Refuse to divide by a mean that may be 0.

    The test is on the overall mean. One on the estimated baseline would let through only the draws
    whose baseline came out high, and so only negative effects.
    """
    mean, error = values.mean(), values.std() / np.sqrt(len(values))
    if not mean or (values.min() < 0 < values.max() and abs(mean) <= CLEARLY * error):
        raise Refused(
            f"The mean of {name}, {mean:.3g} with standard error {error:.3g}, is not clearly away "
            "from 0, so dividing by it has no meaning. Use total_effect() in the outcome's own "
            "units."
        )


def refuse_logarithm(outcome: str) -> None:
    """Refuse a percentage of a logarithm, which would change with the outcome's units."""
    if re.search(r"\b(log(2|10|1p)?|ln|logit|arcsinh)\(", outcome) and not outcome.startswith("Q("):
        raise Refused(
            f"relative=True would be a share of the mean of {outcome}, which changes with the "
            "outcome's units. Fit the outcome itself with relative=True. Or leave relative= out: "
            "under np.log, exp(effect) - 1 is the relative change in the geometric mean."
        )
