"""Randomization tests, and the interval that inverts them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, reciprocal
from ..errors import fraction, one_of
from ..formula.catalog import Curve
from ..formula.effects import Paths, contrast_values
from ..formula.problem import Problem
from ..plots import draw_null_distribution
from .controls import Controls
from .redraws import Redraws, redraw
from .reference import wald_statistic
from .sandwich import Sandwich, Solution, solve_jointly
from .solve import project

TIES = 1e-9  # statistics closer than this, relatively, are equal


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


@dataclass(frozen=True, eq=False)
class _Refit:
    """The fit's own regression and covariance, on outcomes that are held fixed."""

    controls: Controls
    sandwich: Sandwich
    outcomes: list[FloatArray]  # net of the controls

    def solve(self, problem: Problem, paths: Paths) -> Solution:
        projection = project(self.controls, problem.columns(paths))
        found = solve_jointly(self.sandwich, problem, paths, projection, self.outcomes)
        # A path that fits the outcome exactly must count as extreme, not as rounding error.
        q = projection.bread.shape[-1]
        found.cov[:, :q, :q] += self._floor * projection.bread
        return found

    @property
    def _floor(self) -> float:
        return 1e-20 * float(self.outcomes[0] @ self.outcomes[0]) / len(self.outcomes[0])


def _refit(controls: Controls, sandwich: Sandwich | None, outcomes: list[FloatArray]) -> _Refit:
    if sandwich is None:
        raise ValueError(
            "Redrawn paths are studentized with the fit's own covariance, which this cov_type "
            "cannot give them. Fit with the default, or test with statistic='score'."
        )
    if sandwich.weights is not None and np.allclose(
        sandwich.weights, 1 - np.arange(sandwich.bandwidth + 1) / (sandwich.bandwidth + 1), 0, 1e-15
    ):
        sandwich = replace(sandwich, weights=None)
    return _Refit(controls, sandwich, [controls.net(outcome) for outcome in outcomes])


@dataclass(frozen=True, eq=False)
class _Wald:
    refit: _Refit
    columns: IntArray

    def __call__(self, problem: Problem, paths: Paths) -> FloatArray:
        found, mine = self.refit.solve(problem, paths), self.columns
        wald = wald_statistic(found.params[:, mine], found.cov[:, mine[:, None], mine])
        return np.where(found.usable, wald, np.nan)[:, None]


@dataclass(frozen=True, eq=False)
class _Totals:
    """Each outcome's total effect, and then their covariance, flattened."""

    refit: _Refit
    weights: FloatArray

    def __call__(self, problem: Problem, paths: Paths) -> FloatArray:
        found = self.refit.solve(problem, paths)
        weights = np.kron(np.eye(len(self.refit.outcomes)), self.weights)
        cov = (weights @ found.cov @ weights.T).reshape(len(found.cov), -1)
        usable = found.usable & (cov[:, 0] >= 0)
        return np.where(usable[:, None], np.hstack([found.params @ weights.T, cov]), np.nan)


class _Score:
    """The sum over the columns of (sum x r)^2 / sum E[x^2] r^2."""

    def __init__(self, problem: Problem, resid: FloatArray, columns: IntArray) -> None:
        self.weights = {}
        for i, part in enumerate(problem.parts):
            weights = part.moderators[np.isin(part.columns, columns)] * resid
            if len(weights):
                second = problem.lagged.moments(part.product, part.product)[0]
                scale = np.sqrt((second * weights**2).sum(axis=1, keepdims=True))
                self.weights[i] = (weights * reciprocal(scale)).T

    def __call__(self, problem: Problem, paths: Paths) -> FloatArray:
        value = contrast_values(problem.effects, paths).__getitem__
        sums = [
            problem.lagged.multiply(problem.parts[i].product, value) @ weights
            for i, weights in self.weights.items()
        ]
        return np.asarray(np.square(np.hstack(sums)).sum(axis=1, keepdims=True))


def _at_least(values: FloatArray, observed: Any) -> BoolArray:
    slack = TIES * np.clip(np.abs(observed), 1e-3, 1e300)
    return np.asarray(values >= observed - slack)


def _treatments(problem: Problem, columns: IntArray, term: Any) -> list[str]:
    """Return the treatments to redraw. Those that are not tested stay as observed."""
    spans = [span for i in columns for span in problem.catalog.spans[i]]
    named = [span for span in spans if term in (span.treatment, span.curve)]
    return list(dict.fromkeys(span.treatment for span in named or spans))


def _ratio(top: FloatArray, variance: FloatArray) -> FloatArray:
    return np.asarray(top / np.sqrt(np.maximum(variance, 1e-290)))


def randomization_test(
    problem: Problem,
    controls: Controls,
    sandwich: Sandwich | None,
    lags: Any,
    term: Any,
    statistic: str,
    alternative: str,
    *draws: Any,
) -> RandomizationTest:
    """Hold the outcome, redraw the treatment, and compare. `draws` go to `redraw`."""
    one_of(statistic, "statistic", ("wald", "total", "score"))
    one_of(alternative, "alternative", ("two-sided", "greater", "less"))
    if alternative != "two-sided" and statistic != "total":
        raise ValueError(
            f"statistic={statistic!r} has no sign. Use statistic='total' for one side."
        )
    catalog = problem.catalog
    columns, size = catalog.select(lags, term), problem.n * len(catalog.effects)
    function: Any
    if statistic == "score":
        function, size = _Score(problem, controls.net(problem.outcome), columns), problem.n
    elif statistic == "wald":
        function = _Wald(_refit(controls, sandwich, [problem.outcome]), columns)
    else:
        weights = catalog.curve(term).total() * np.isin(np.arange(len(catalog.effects)), columns)
        if not weights.any():
            raise ValueError(f"lags={lags} holds no main effect to sum. Use statistic='wald'.")
        function = _Totals(_refit(controls, sandwich, [problem.outcome]), weights)
    drawn = redraw(problem, _treatments(problem, columns, term), function, size, *draws)

    observed, null = drawn.observed[0], drawn.values[:, 0]
    if statistic == "total":
        observed, null = _ratio(*drawn.observed), _ratio(*drawn.values.T)
    turn = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[alternative]
    pvalue = float(drawn.pvalue(_at_least(turn(null), turn(observed))))
    exact = drawn.chances is not None
    error = 0.0 if exact else float(np.sqrt(pvalue * (1 - pvalue) / max(len(null), 1)))
    name = {"wald": "Wald statistic", "total": "studentized total", "score": "score statistic"}
    return RandomizationTest(
        float(observed), pvalue, null, error, exact, name[statistic], drawn.chances
    )


def randomization_interval(
    problem: Problem,
    controls: Controls,
    sandwich: Sandwich | None,
    params: FloatArray,
    std_err: float,
    curve: Curve,
    alpha: float,
    *draws: Any,
) -> tuple[float, float]:
    """Return the hull of the totals that the studentized test does not reject."""
    alpha, weights = fraction(alpha, "alpha"), curve.total()
    if curve.weighted:
        raise ValueError(
            "An effect weighted by h cannot be taken out of the outcome. Use conf_int()."
        )
    untreated, shift = problem.outcome.copy(), np.zeros(problem.n)
    for part in problem.parts:
        if any(contrast.flips.name == curve.treatment for contrast, _ in part.product):
            dose = problem.dosage(part) - problem.dosage(part, off=curve.treatment)
            untreated -= dose * (params[list(part.columns)] @ part.moderators)
            if len(part.product) == 1 and part.product[0][0].name(part.newest) in (
                step.name for step in curve.steps
            ):
                # Of all the effects that its moderators allow, the one nearest to a constant.
                slope = np.linalg.lstsq(
                    part.moderators.T, np.ones(part.moderators.shape[1]), rcond=None
                )[0]
                moves = weights[list(part.columns)] @ slope
                if moves < 1e-8:
                    raise ValueError(
                        f"The total of {curve.term} is 0 by construction. Add its main effects."
                    )
                shift += dose * (slope @ part.moderators) / (moves * len(curve.steps))
    function = _Totals(_refit(controls, sandwich, [untreated, shift * std_err]), weights)
    drawn = redraw(problem, [curve.treatment], function, 2 * problem.n * len(params), *draws)
    total = float(weights @ params)
    low, high = _accepted(drawn, alpha)
    return total + low * std_err, total + high * std_err


def _accepted(drawn: Redraws, alpha: float) -> tuple[float, float]:
    """Return the ends of the accepted shifts, in standard errors.

    A shift is the tangent of an angle, so that one grid reaches from minus to plus infinity.
    """

    def statistic(values: FloatArray, angle: float) -> FloatArray:
        a, b, aa, ab, _, bb = values.T
        cos, sin = np.cos(angle), 4 * np.sin(angle)
        return _ratio(
            np.abs(cos * a - sin * b), cos * cos * aa - 2 * cos * sin * ab + sin * sin * bb
        )

    def accepts(angle: float) -> bool:
        extreme = _at_least(statistic(drawn.values, angle), statistic(drawn.observed, angle))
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
