"""The randomization test, and the interval that inverts it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from ..arrays import BoolArray, FloatArray, IntArray, reciprocal, runs
from ..errors import Refused, fraction, one_of
from ..fit.effects import Effects
from ..fit.intervals import NO_INTERVAL, standard_errors, wald_statistic
from ..fit.regressions import LeastSquares
from ..fit.run import Fit, Procedure
from ..plots import draw_null_distribution
from ..records import cached_property, record
from ..terms.columns import Paths, normalized_values
from ..terms.model_data import ModelData
from ..terms.normalized import Arm
from ..terms.parameters import Estimand, ImpulseResponse, ParameterInfo
from .joint import joint_covariance
from .redraws import Redraws, redraw

TIES = 1e-9  # statistics closer than this, relatively, are equal


@record
class Refit:
    """The fit's own estimator and covariance, on an outcome that is held fixed."""

    procedure: Procedure
    outcome: FloatArray

    def __call__(self, paths: Paths) -> Fit:
        return self.procedure.run(paths, self.outcome)

    def floor(self, fit: Fit) -> FloatArray:
        """Return what is added to each variance, so that an exact fit counts as extreme."""
        return self._rounding * np.abs(fit.solution.bread).max(axis=-1)

    @cached_property
    def _rounding(self) -> float:
        data = self.procedure.data
        return 1e-20 * float(np.square(data.control_basis.net(self.outcome[data.rows])).mean())


@record
class Wald:
    """The Wald statistic of some effect columns."""

    refit: Refit
    columns: IntArray

    def __call__(self, paths: Paths) -> FloatArray:
        fit, mine = self.refit(paths), self.columns
        cov = fit.cov[:, mine[:, None], mine] + self.refit.floor(fit)[:, mine, None] * np.eye(
            len(mine)
        )
        wald = wald_statistic(fit.params[:, mine], cov)
        return np.where(fit.has_variance, wald, np.nan)[:, None]


@record
class Totals:
    """Each refit's total effect, and then their covariance, flattened."""

    refits: list[Refit]
    weights: FloatArray

    def __call__(self, paths: Paths) -> FloatArray:
        fits = [refit(paths) for refit in self.refits]
        cov = joint_covariance(fits, [self.weights] * len(fits)).reshape(len(fits[0].params), -1)
        cov[:, 0] += self.refits[0].floor(fits[0]) @ np.square(self.weights)
        usable = np.logical_and.reduce([x.has_variance for x in fits]) & (cov[:, 0] >= 0)
        found = np.column_stack([*(x.params @ self.weights for x in fits), cov])
        return np.where(usable[:, None], found, np.nan)


@record
class Unstudentized:
    """Combinations of the effects, on the paths that have no variance.

    A fit with a variance is compared only with others that have one, so a fit without one must be
    compared only with its like, or the test would not be exact.
    """

    procedure: Procedure
    weights: FloatArray

    def __call__(self, paths: Paths) -> FloatArray:
        fit = self.procedure.run(paths)
        sums = fit.params @ self.weights.T
        value = sums[:, 0] if len(self.weights) == 1 else np.linalg.norm(sums, axis=1)
        return np.where(fit.solution.usable & ~fit.has_variance, value, np.nan)[:, None]


class Score:
    """The sum over the columns x of (sum x r)^2 / sum E[x^2] r^2, with r the net outcome."""

    def __init__(self, data: ModelData, resid: FloatArray, columns: IntArray) -> None:
        self.data, self.weights = data, {}
        for i, part in enumerate(data.parts):
            weights = part.moderators[np.isin(part.columns, columns)] * resid
            if len(weights):
                second = data.lagged.moments(part.product, part.product)[0]
                scale = np.sqrt((second * weights**2).sum(axis=1, keepdims=True))
                self.weights[i] = (weights * reciprocal(scale)).T

    def __call__(self, paths: Paths) -> FloatArray:
        data = self.data
        value = normalized_values(data.blocks, paths).__getitem__
        sums = [
            data.lagged.multiply(data.parts[i].product, value) @ weights
            for i, weights in self.weights.items()
        ]
        return np.asarray(np.square(np.hstack(sums)).sum(axis=1, keepdims=True))


@record
class Difference:
    """The mean outcome in one arm less that in the control, averaged over the units with both."""

    data: ModelData
    treatment: str
    arm: int

    @classmethod
    def of(cls, procedure: Procedure, lags: Any, term: Any) -> Difference:
        """Return the statistic for the treatment or arm that `term` picks."""
        data, curve = procedure.data, procedure.data.parameters.curve(term)
        if lags is not None or procedure.estimator.scale.own_equation:
            raise Refused(
                "statistic='difference' compares the outcome by each row's own treatment, and "
                "takes no lags, relative= or per=. Leave them out, or use statistic='total'."
            )
        if curve.estimand is not Estimand.ARMS:
            raise Refused(
                f"statistic='difference' compares two arms, which {curve.term} does not have. Use "
                "statistic='total'."
            )
        mine = (x for x in data.ztildes if x.curve == curve.term)
        made = cls(data, curve.treatment, next((x.arm for x in mine if isinstance(x, Arm)), 1))
        if np.isnan(made(data.observed)).any():
            raise Refused(
                f"statistic='difference' compares {curve.term} with the control within units, but "
                "no unit has both. Use statistic='total'."
            )
        return made

    def __call__(self, paths: Paths) -> FloatArray:
        data = self.data
        arms, y = paths[self.treatment][:, data.rows], data.outcome
        y = (y - y.mean()) / y.std()  # Ties are judged on the scale of 1.
        starts = runs(data.timeline.unit[data.rows])[0]
        rows = np.array([arms == self.arm, arms == 0])
        sums, counts = (np.add.reduceat(rows * x, starts, axis=-1) for x in (y, 1.0))
        (on, off), both = sums * reciprocal(counts), counts.all(axis=0)
        with np.errstate(invalid="ignore"):
            return np.asarray(((on - off) * both).sum(axis=1) / both.sum(axis=1))[:, None]


def at_least(values: FloatArray, observed: Any) -> BoolArray:
    """Return which values reach the observed one, ties included."""
    slack = TIES * np.clip(np.abs(observed), 1e-3, 1e300)
    return np.asarray(values >= observed - slack)


def over_std_err(top: FloatArray, variance: FloatArray) -> FloatArray:
    """Return the estimates over their standard errors."""
    return np.asarray(top / np.sqrt(np.maximum(variance, 1e-290)))


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest:
    """The result of ``randomization_test``.

    Attributes
    ----------
    statistic, pvalue : float
    null_distribution : numpy.ndarray
        The statistic on each redrawn path that a fit would accept. If `exact`, each such path
        stands once, however likely it is.
    mc_error : float
        The Monte Carlo standard error of the p-value; 0 if `exact`.
    exact : bool
        Whether all paths were enumerated.
    """

    statistic: float
    pvalue: float
    null_distribution: FloatArray
    mc_error: float
    exact: bool
    _name: str
    _chances: FloatArray | None = field(default=None)

    def plot(self, ax: Any = None) -> Any:
        """Draw the null distribution and the observed statistic, and return the figure."""
        null = self.null_distribution
        return draw_null_distribution(
            null, self._chances, self.statistic, self.pvalue, self._name, ax
        )

    def __repr__(self) -> str:
        count = len(self.null_distribution)
        how = f"Monte Carlo error {self.mc_error:.2g}, {count:,} draws"
        how = f"exact, over {count:,} paths" if self.exact else how
        found = f"{self._name} = {self.statistic:.4g}, p = {self.pvalue:.4g}"
        return f"Randomization test: {found} ({how})"


def _treatments(parameters: ParameterInfo, columns: IntArray, term: Any) -> list[str]:
    """Return the treatments to redraw. Those that are not tested stay as observed."""
    spans = [span for i in columns for span in parameters.spans[i]]
    named = [span for span in spans if term in (span.treatment, span.curve)]
    return list(dict.fromkeys(span.treatment for span in named or spans))


def randomization_test(
    procedure: Procedure,
    lags: Any,
    term: Any,
    statistic: str,
    alternative: str,
    *draws: Any,
) -> RandomizationTest:
    """Hold the outcome, redraw the treatment, and compare. `draws` go to `redraw`."""
    one_of(statistic, "statistic", ("wald", "total", "score", "difference"))
    one_of(alternative, "alternative", ("two-sided", "greater", "less"))
    if alternative != "two-sided" and statistic in ("wald", "score"):
        raise Refused(f"statistic={statistic!r} has no sign. Use statistic='total' for one side.")
    data, estimator = procedure.data, procedure.estimator
    refits = statistic in ("wald", "total")
    parameters = estimator.parameters(data) if refits else data.parameters
    if refits:
        procedure = procedure.for_redraws(data.outcome_all_rows)
    refit = Refit(procedure, data.outcome_all_rows)
    columns, size = parameters.select(lags, term), data.n * len(data.parameters.effects)
    function: Any
    if statistic == "score":
        function, size = Score(data, estimator.null_residuals(data), columns), data.n
        name = "score statistic"
    elif statistic == "difference":
        function, size, name = Difference.of(procedure, lags, term), data.n, "difference in means"
    else:
        weights = np.eye(len(parameters.effects))[columns]
        function, name = Wald(refit, columns), "Wald statistic"
        if statistic == "total":
            weights = parameters.curve(term).total()[None] * weights.any(axis=0)
            if not weights.any():
                raise Refused(f"lags={lags} holds no main effect to sum. Use statistic='wald'.")
            function, name = Totals([refit], weights[0]), "studentized total"
        if not refit(data.observed).has_variance[0]:
            function = Unstudentized(procedure, weights)
            name = "estimate" if len(weights) == 1 else "size of the effects"
    drawn = redraw(data, estimator, _treatments(parameters, columns, term), function, size, *draws)
    observed, null = drawn.observed[0], drawn.values[:, 0]
    if isinstance(function, Totals):
        observed, null = over_std_err(*drawn.observed), over_std_err(*drawn.values.T)
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    pvalue = float(drawn.pvalue(at_least(turn(null), turn(observed))))
    if isinstance(function, Difference):
        observed, null = observed * data.outcome.std(), null * data.outcome.std()
    exact = drawn.chances is not None
    error = 0.0 if exact else float(np.sqrt(pvalue * (1 - pvalue) / max(len(null), 1)))
    return RandomizationTest(float(observed), pvalue, null, error, exact, name, drawn.chances)


# The skewness of an estimate above which its standard error misleads.
SKEWED = 0.3


def randomization_interval(
    procedure: Procedure, effects: Effects, term: Any, alpha: float, *draws: Any
) -> tuple[float, float]:
    """Return the hull of the totals that the studentized test does not reject, or more."""
    data, alpha, curve = procedure.data, fraction(alpha, "alpha"), effects.parameters.curve(term)
    if curve.weighted:
        raise Refused("An effect weighted by h cannot be taken out of the outcome. Use conf_int().")
    if np.isnan(effects.cov).any():
        raise Refused(NO_INTERVAL)
    total, scale = effects.total(curve), effects.scale
    weights, std_err = total.gradient, float(standard_errors(total.gradient, effects.cov))
    exposure = data.exposure(curve.treatment, data.observed)[0]
    untreated = scale.untreated(data, effects.params @ exposure, data.outcome)
    shift = _unit_shift(data, curve, weights) @ exposure * std_err
    if scale.relative:
        # A further log ratio of -log(1 - d) takes the share d out of the treated rows. That is
        # linear in d, so what is left is tested for a difference, in units of the baseline.
        untreated = untreated / total.baseline
        shift *= untreated
    elif data.divisor is not None:
        shift *= data.fitted_divisor
    outcomes = np.zeros((2, len(data.timeline)))
    outcomes[:, data.rows] = untreated, shift
    assert isinstance(procedure.estimator, LeastSquares)
    linear = replace(procedure.estimator, scale=replace(scale, relative=False))
    assigned = replace(data, received={}) if data.received else data
    procedure = Procedure(assigned, linear, procedure.options).for_redraws(outcomes[0])
    of_shift = replace(procedure, estimator=procedure.estimator.for_changes())
    function = Totals([Refit(procedure, outcomes[0]), Refit(of_shift, outcomes[1])], weights)
    size = 2 * data.n * len(weights)
    drawn = redraw(data, procedure.estimator, [curve.treatment], function, size, *draws)
    low, high = _accepted(drawn, alpha)
    bound = _score_bound(drawn, std_err, alpha)
    ends = np.array([min(low * std_err, bound), max(high * std_err, bound)])
    if scale.relative:
        with np.errstate(divide="ignore"):
            return tuple((np.exp(total.value) / np.maximum(1 - ends, 0) - 1).tolist())
    return tuple((total.value + ends).tolist())


def _unit_shift(data: ModelData, curve: ImpulseResponse, weights: FloatArray) -> FloatArray:
    """Return the change in the effects that raises the total by 1, in equal parts at every lag."""
    change = np.zeros(len(weights))
    for part in data.parts:
        if len(part.product) == 1 and part.product[0][0].curve in curve.members:
            # Of all the effects that its moderators allow, the one nearest to a constant.
            constant = np.ones(part.moderators.shape[1])
            slope = np.linalg.lstsq(part.moderators.T, constant, rcond=None)[0]
            moves = weights[list(part.columns)] @ slope
            if moves < 1e-8:
                raise Refused(
                    f"The total of {curve.term} is 0 by construction. Add its main effects."
                )
            change[list(part.columns)] = slope / (moves * len(curve.steps))
    return change


def _score_bound(drawn: Redraws, std_err: float, alpha: float) -> float:
    """Return how far from a skewed estimate Wilson's interval reaches, on its long side.

    A constant shift leaves the variance alone, but more events raise it. If the rare arm saw no
    event, the shifts alone would end at 0 and rule out any rise.
    """
    if len(drawn.values) < 2:
        return 0.0
    moments = np.cov(drawn.values[:, [0, 2]].T, aweights=drawn.chances, ddof=0)
    if abs(moments[0, 1]) <= SKEWED * moments[0, 0] ** 1.5:
        return 0.0
    z = -special.ndtri(alpha / 2)
    half = z * z * moments[0, 1] / moments[0, 0] / 2
    return float(half + np.sign(half) * np.hypot(half, z * std_err))


def _accepted(drawn: Redraws, alpha: float) -> tuple[float, float]:
    """Return the ends of the accepted shifts, in standard errors.

    A shift is the tangent of an angle, so that one grid reaches from minus to plus infinity.
    """

    def statistic(values: FloatArray, angle: float) -> FloatArray:
        a, b, aa, ab, _, bb = values.T
        cos, sin = np.cos(angle), 4 * np.sin(angle)
        return over_std_err(
            np.abs(cos * a - sin * b), cos * cos * aa - 2 * cos * sin * ab + sin * sin * bb
        )

    def accepts(angle: float) -> bool:
        extreme = at_least(statistic(drawn.values, angle), statistic(drawn.observed, angle))
        return bool(drawn.pvalue(extreme) > alpha * (1 + TIES))

    def end(sign: int) -> float:
        angles = sign * np.linspace(np.pi / 2 - 1e-4, 0, 160)
        first = next((i for i, angle in enumerate(angles) if accepts(angle)), len(angles) - 1)
        if first == 0:
            return sign * np.inf
        outside, inside = angles[first - 1], angles[first]
        for _ in range(34):
            middle = (outside + inside) / 2
            outside, inside = (outside, middle) if accepts(middle) else (middle, inside)
        return float(4 * np.tan(inside))

    return end(-1), end(1)
