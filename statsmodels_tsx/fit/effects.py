"""A fit's effects on one scale, and the sums of them that users read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..errors import Refused, show
from ..terms.columns import LagProduct, Paths
from ..terms.model_data import ModelData
from ..terms.parameters import Estimand, ImpulseResponse, LagWeights, ParameterInfo
from .equation import Solution, stack
from .intervals import NO_INTERVAL, Reference, fieller_ends, standard_errors, studentize
from .run import Procedure


@dataclass(frozen=True, repr=False)
class Estimate:
    """A total effect, as ``total_effect`` returns it.

    Attributes
    ----------
    effect, std_err, pvalue : float
        The estimate, its standard error, and the two-sided p-value of no effect.
    baseline : float
        The mean outcome (or ratio) with treatment always off; NaN under weights ``h``.
    terms : tuple of str
        The effects that were summed.

    Examples
    --------
    >>> df = tsx.simulate.linear([1, 0.5], np.zeros(50)).draw(tsx.Bernoulli(0.5), rng=0)
    >>> total = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit().total_effect()
    >>> round(total.effect, 6), total.terms
    (1.5, ('Z.L0', 'Z.L1'))
    """

    effect: float
    std_err: float
    pvalue: float
    baseline: float
    terms: tuple[str, ...]
    _reference: Reference = field(compare=False)
    _meaning: str = field(compare=False)
    _relative: bool = field(default=False, compare=False)  # so the interval is on the log scale
    _drift: tuple[float, float] = field(default=(0.0, 0.0), compare=False)  # see fieller_ends

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the ends of the 1 - `alpha` interval; uneven with `relative` or `received`."""
        return self._ends(self._reference.critical(alpha))

    def _ends(self, critical: float) -> tuple[float, float]:
        ratio = 1 + self.effect if self._relative else 1.0
        shifts = np.array(fieller_ends(self.std_err / ratio, self._drift, critical))
        with np.errstate(over="ignore"):
            low, high = ratio * np.exp(shifts) - 1 if self._relative else self.effect + shifts
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        interval = NO_INTERVAL if np.isnan(low) else f"95% interval: {low:.4g} to {high:.4g}."
        return (
            f"Estimate(effect={self.effect:.4g}, std_err={self.std_err:.4g}, "
            f"pvalue={self.pvalue:.3g}, baseline={self.baseline:.4g})\n"
            f"{interval}\n{self._meaning}"
        )


@dataclass(frozen=True, eq=False)
class Levels:
    """The mean outcome. Less `mean_exposure` times the effects, it is the mean with one off."""

    mean: float
    mean_exposure: dict[str, FloatArray]  # by treatment
    log_ratios: bool = False  # whether the effects are log relative risks, and `mean` the risk off


def measure_levels(data: ModelData, parameters: ParameterInfo) -> Levels:
    """Return what the always-off mean is computed from."""
    mean_exposure = {name: data.mean_received(name) for name in data.flips}
    if any(curve.estimand is Estimand.SUSTAINED for curve in parameters.curves):
        mean_exposure = {name: x.mean(keepdims=True) for name, x in mean_exposure.items()}
    return Levels(float(data.outcome.mean()), mean_exposure)


def measure_risk(data: ModelData, log_ratios: FloatArray) -> Levels:
    """Return the risk with the only treatment always off, given its log relative risks."""
    (name,) = data.flips
    untreated = data.outcome * np.exp(-log_ratios @ data.received(name))
    return Levels(float(untreated.mean()), {name: 0 * log_ratios}, log_ratios=True)


# A mean closer to 0 than this many standard errors cannot serve as a divisor.
CLEARLY = 4
# Below this F statistic, assignment is too weak an instrument for what was received.
WEAKEST = 10
Parts = Sequence[LagProduct]


@dataclass(frozen=True)
class Sum:
    """A function of the effects, with its gradient. On a relative scale it is a log ratio."""

    value: float
    gradient: FloatArray
    baseline: float = np.nan
    drift: tuple[float, float] = (0.0, 0.0)  # how its variance moves with it; see fieller_ends


@dataclass(frozen=True, eq=False)
class Scale:
    """The effects in the outcome's own units. Subclasses give the other scales."""

    parameters: ParameterInfo
    params: FloatArray  # the effects alone
    cov: FloatArray
    reference: Reference
    levels: Levels | None = None
    relative: bool = False
    divisor_name: str | None = None

    @property
    def log_ratios(self) -> bool:
        """Whether the fit's own parameters are log relative risks."""
        return self.levels is not None and self.levels.log_ratios

    @property
    def outcome(self) -> str:
        """What the effects are on."""
        if self.log_ratios:
            return f"the {'log ' * (not self.relative)}risk of {self.parameters.outcome}"
        per = "" if self.divisor_name is None else f" per {self.divisor_name}"
        return self.parameters.outcome + per

    def columns(self) -> list[Sum]:
        """Return each effect column's own effect."""
        return [Sum(x, row) for x, row in zip(self.params, np.eye(len(self.params)), strict=True)]

    def sum(self, curve: ImpulseResponse, steps: Sequence[LagWeights], parts: Parts = ()) -> Sum:
        """Return the effect of treating at these lags.

        If the steps were traced at other moderators than the observed ones, `parts` holds those.
        """
        weights, baseline = np.sum([step.weights for step in steps], axis=0), np.nan
        if self.levels is not None and not curve.weighted:
            baseline = self.levels.mean - self.levels.mean_exposure[curve.treatment] @ self.params
        return Sum(weights @ self.params, weights, baseline)

    def total(
        self, curve: ImpulseResponse, versus: ImpulseResponse | None = None, parts: Parts = ()
    ) -> Sum:
        """Return the total effect, if the curve has one: against always off, or another arm."""
        curve.total()
        found = self.sum(curve, curve.steps, parts)
        if versus is None:
            return found
        other = self.sum(versus, versus.steps, parts)
        baseline = other.baseline + other.value
        if self.relative:
            baseline = other.baseline * np.exp(other.value)
        return Sum(found.value - other.value, found.gradient - other.gradient, baseline)

    def table(self, sums: Sequence[Sum], alpha: float) -> dict[str, FloatArray]:
        """Return the estimates, tests and intervals of these sums."""
        value = np.array([x.value for x in sums])
        error = standard_errors(np.array([x.gradient for x in sums]), self.cov)
        drift = np.array([x.drift for x in sums]).T
        low, high = fieller_ends(error, drift, self.reference.critical(alpha))
        at_zero = np.sqrt(np.maximum(error**2 + 2 * value * drift[0] + value**2 * drift[1], 0))
        statistic = studentize(value, at_zero if drift.any() else error)
        back: Any = np.expm1 if self.relative else np.positive
        with np.errstate(over="ignore"):
            return {
                "effect": back(value),
                "std_err": error * np.exp(value) if self.relative else error,
                "statistic": statistic,
                "pvalue": self.reference.pvalue(statistic),
                "ci_lower": back(value + low),
                "ci_upper": back(value + high),
            }

    def estimate(self, found: Sum, curve: ImpulseResponse, meaning: str) -> Estimate:
        """Return a sum as users get it."""
        row, names = self.table([found], 0.05), tuple(step.name for step in curve.steps)
        numbers = (float(row[key][0]) for key in ("effect", "std_err", "pvalue"))
        effect, std_err, pvalue = numbers
        return Estimate(
            effect,
            std_err,
            pvalue,
            float(found.baseline),
            names,
            self.reference,
            meaning,
            self.relative,
            found.drift,
        )


class DeltaRelative(Scale):
    """Percentages from additive effects, by the delta method on the log scale. It needs no rows."""

    def _log_ratio(self, treatment: str, change: FloatArray) -> Sum:
        assert self.levels is not None
        exposure = self.levels.mean_exposure[treatment]
        off = self.levels.mean - exposure @ self.params
        if self.log_ratios:
            return Sum(float(change @ self.params), change, off)
        on = off + change @ self.params
        if not on * off > 0:
            raise _no_ratio(self.outcome, on, off)
        return Sum(np.log(on / off), (change - exposure) / on + exposure / off, off)

    def columns(self) -> list[Sum]:
        pairs = zip(self.parameters.spans, np.eye(len(self.params)), strict=True)
        return [self._log_ratio(spans[0].treatment, row) for spans, row in pairs]

    def sum(self, curve: ImpulseResponse, steps: Sequence[LagWeights], parts: Parts = ()) -> Sum:
        change = [step.weights if self.log_ratios else step.in_mean for step in steps]
        return self._log_ratio(curve.treatment, np.sum(change, axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved(Scale):
    """Effects that were solved for on their own scale.

    A total compares the mean outcome, or the ratio, with treatment on whenever possible and with it
    always off. Both follow from each row's outcome with the fitted effects taken out.
    """

    procedure: Procedure
    divisor: FloatArray  # by fitted row; ones if there is none
    given: Paths  # the treatment really received; empty if it is the one assigned

    @property
    def data(self) -> ModelData:
        """The rows that were fitted."""
        return self.procedure.data

    @cached_property
    def _off(self) -> dict[str, FloatArray]:
        return {}

    def untreated(self, treatment: str) -> FloatArray:
        """Return each fitted row's outcome with this treatment's effects taken out."""
        if treatment not in self._off:
            effect, y = self.params @ self.data.received(treatment, self.given), self.data.outcome
            self._off[treatment] = (
                y * np.exp(-effect) if self.relative else y - self.divisor * effect
            )
        return self._off[treatment]

    def sum(self, curve: ImpulseResponse, steps: Sequence[LagWeights], parts: Parts = ()) -> Sum:
        data, off, names = self.data, self.untreated(curve.treatment), {step.name for step in steps}
        change = np.zeros((len(self.params), data.n))  # in the columns, from off to on
        for part in parts or data.parts:
            if len(part.product) == 1 and part.product[0][0].name(part.newest) in names:
                swing = data.lagged.multiply(part.product, lambda x: x.swing)
                change[list(part.columns)] = part.moderators * swing
        baseline = off.sum() / self.divisor.sum()
        if not self.relative:
            weights = change @ self.divisor / self.divisor.sum()
            return Sum(weights @ self.params, weights, baseline)
        on = off * np.exp(self.params @ change)
        if not on.sum() * off.sum() > 0:
            raise _no_ratio(self.outcome, on.sum() / self.divisor.sum(), baseline)
        shares, base_shares = on / on.sum(), off / off.sum()
        gradient = change @ shares + data.received(curve.treatment, self.given) @ (
            base_shares - shares
        )
        return Sum(np.log(on.sum() / off.sum()), gradient, baseline)


@dataclass(frozen=True, eq=False, kw_only=True)
class AsReceived(Solved):
    """The effects of receiving treatment, whose intervals invert the test of each value."""

    solution: Solution

    def columns(self) -> list[Sum]:
        return [self._with_drift(x) for x in super().columns()]

    def sum(self, curve: ImpulseResponse, steps: Sequence[LagWeights], parts: Parts = ()) -> Sum:
        return self._with_drift(super().sum(curve, steps, parts))

    def total(
        self, curve: ImpulseResponse, versus: ImpulseResponse | None = None, parts: Parts = ()
    ) -> Sum:
        found = super().total(curve, versus, parts)
        found = found if versus is None else self._with_drift(found)
        if found.drift[1] > 1 / WEAKEST:
            strength = 1 / found.drift[1]
            raise Refused(
                f"Assignment barely moves the treatment in received= (F = {strength:.2g}, "
                f"below {WEAKEST}), so the effect of receiving it cannot be estimated. Check that "
                "column, or leave received= out for the effect of assignment."
            )
        return found

    def _with_drift(self, found: Sum) -> Sum:
        """Add how the variance changes when another value is taken out of the outcome.

        The residuals then change by the part of the received treatment that assignment does not
        explain, so the scores of that part give the change.
        """
        data, direction = self.data, found.gradient / (found.gradient @ found.gradient)
        scores = []
        for x in self.solution.scores:
            assert x.projection is not None
            assigned = replace(x.projection, other_regressors=None)
            unexplained = assigned.regress(direction @ x.projection.regressors)[1]
            scores.append(
                replace(x, resid=x.adjusted.remove(unexplained) if x.adjusted else unexplained)
            )
        both = stack([self.solution, replace(self.solution, scores=tuple(scores))])
        weights = np.kron(np.eye(2), found.gradient)
        cov = (
            weights
            @ self.procedure.covariance.estimate(data, data.observed, both)[0][0]
            @ weights.T
        )
        return replace(found, drift=(float(cov[0, 1]), float(cov[1, 1])))


def _no_ratio(outcome: str, on: float, off: float) -> Refused:
    return Refused(
        f"The mean of {outcome} is estimated at {off:.3g} with treatment off and {on:.3g} with it "
        "on, so their ratio has no meaning. Leave relative= out, for the outcome's own units."
    )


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


def why_no_percentage(data: ModelData) -> Refused:
    """Return the reason that no log ratio solves the equations."""
    outcome, y = data.parameters.outcome, data.outcome
    for part in (x for x in data.parts if len(x.product) == 1):
        ztilde, lag = part.product[0]
        value = data.lagged.multiply(part.product, lambda x: x.value(x.flips.observed))
        for rows, word in ((value > 0, "on"), (value < 0, "off")):
            if not y[rows].any():
                return Refused(
                    f"{outcome} has no events (it is always 0) when {show(ztilde.label)} is {word} "
                    f"at lag {lag}, so there is no finite percentage. Leave relative= out, for the "
                    "difference."
                )
    return Refused(
        f"No percentage fits {outcome}: under some lags or moderators its mean is 0 or changes "
        "sign. Leave relative= out, for the outcome's own units."
    )
