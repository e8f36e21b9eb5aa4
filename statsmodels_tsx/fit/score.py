"""The score test of one sum of the effects, whose inversion is the default interval.

Student's interval takes the variance at the estimate, and one number of degrees of freedom for all
sums. With few, dominant or skewed flips both mislead. So each sum gets its own, from two numbers
for each slot: S, its part in the error, and X, by how much that grows when a value one unit lower
is taken out of the outcome. See "Intervals" in docs/method.rst.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arrays import Array, FloatArray, IntArray, chunks, reciprocal, sum_by, take
from ..designs.base import Assignment
from ..designs.samplers import Groups
from ..records import cached_property, record
from ..terms.instruments import SharedLags
from ..terms.normalized import Exposure, NormalizedTreatment
from .design_covariance import centring_share
from .equation import Regression, Scores, solve
from .projection import dot, mix

if TYPE_CHECKING:
    from .run import Fit

HALL = 0.38  # the weight of the skewness, (2 z^2 + 1) / (6 z^2) at z = 1.96 (Hall 1992)
MOST_WORK = 3e8  # in sums times rows times effects. A larger table keeps Student's intervals.
MOST_STORED = 330  # sums that stand for all others once the data is gone: those of 8 effects


class Shape(NamedTuple):
    """A sum's variance if its true value is d lower, V + 2 C d + Q d^2; and its t distribution."""

    variance: Any  # V; NaN where Student's interval stands
    lean: Any  # C
    curvature: Any  # Q
    df: Any


class Moments(NamedTuple):
    """The sums over the slots that a shape follows from. X is taken times the sum of S^2."""

    squares: Any  # of S
    near: Any  # of S S, over the pairs of distinct slots within the bandwidth
    noise: Any  # the variance of that, if the slots are uncorrelated
    shares: Any  # of X
    share_squares: Any
    cross: Any  # of S X
    second: Any  # the moments of the error over redrawn flips
    third: Any
    least_spent: Any  # the degrees of freedom that the fit takes
    share_spent: Any  # the same as a share of the slots

    def shape(self) -> Shape:
        """Return the shape."""
        # Neighbours count in full, but only as far as their products exceed what chance gives.
        excess = np.maximum(self.near, 0)
        variance = self.squares + np.maximum(excess - self.noise * reciprocal(excess), 0)
        lean = self.cross * reciprocal(self.shares) - HALL * self.third * reciprocal(self.second)
        slots = np.square(self.shares) * reciprocal(self.share_squares)
        df = np.maximum(slots - np.maximum(self.least_spent, self.share_spent * slots), 1)
        return Shape(variance, lean, 0 * lean, df)


DEGREES = Moments(2, 2, 4, 2, 4, 3, 2, 3, 0, 0)  # of each, as a polynomial in the sum's weights


def has_score_test(fit: Fit) -> bool:
    """Return whether the scores go to the flips, and come from equations that have slopes.

    An exposure is skewed by several flips at once, and Student's interval covers it better.
    """
    if any(isinstance(x.product[0][0], Exposure) for x in fit.data.parts):
        return False
    regressions = all(x.effects and x.projection for x in fit.solution.scores)
    return regressions and fit.procedure.covariance.credits_flips


def shape_of(fit: Fit, gradient: FloatArray) -> Shape:
    """Return the shape of the sum in each row of `gradient`: one for each path, or many for one.

    For the treatment received, the residuals also change by the part of it that assignment does not
    explain. That gives Fieller's quadratic term, under any covariance.
    """
    none = np.zeros(len(gradient))
    plain, scored = Shape(none * np.nan, none, none, none * np.nan), has_score_test(fit)
    if not fit.data.received:
        return moments_of(fit, gradient).shape() if scored else plain
    weights = gradient[:, None]
    direction = _direction(fit, gradient)[1] if scored else gradient
    scale = reciprocal((direction * gradient).sum(axis=-1))
    rest = [_unexplained(x, direction * scale[:, None]) for x in fit.solution.scores]
    scores = tuple(replace(x, resid=y) for x, y in zip(fit.solution.scores, rest, strict=True))
    other = replace(fit, solution=replace(fit.solution, scores=scores))
    cov = fit.influence.of(weights).cov(other.influence.of(weights))
    if scored:
        explained = [x * reciprocal(scale)[:, None] for x in rest]
        plain = moments_of(fit, gradient, explained).shape()
        cov = cov * (plain.variance * reciprocal(cov[:, 0, 0]))[:, None, None]
    return plain._replace(lean=plain.lean + cov[:, 0, 1], curvature=cov[:, 1, 1])


def _unexplained(scores: Scores, direction: FloatArray) -> FloatArray:
    """Return the residuals of the treatment received, in this direction, on the one assigned."""
    assert scores.projection is not None
    assigned = replace(scores.projection, other_regressors=None)
    received = scores.projection.fitted(direction)
    resid = solve(Regression(assigned, scores.columns, received, scores.effects)).scores[0].resid
    return scores.adjusted.remove(resid) if scores.adjusted else resid


def _direction(fit: Fit, gradient: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return S, and how the effects' errors go with the sum's: their products with S."""
    influence = fit.influence
    root = np.sqrt(influence.covariance.factor)
    errors = influence.of(root * gradient[:, None]).by_slot()[:, 0]
    return errors, root * (influence.bread @ (influence.sums @ errors[..., None]))[..., 0]


def moments_of(fit: Fit, gradient: FloatArray, less: list[FloatArray] | None = None) -> Moments:
    """Return the moments of each sum. `less` is left out of the change in each set of residuals."""
    covariance, scores = fit.procedure.covariance, fit.solution.scores
    errors, direction = _direction(fit, gradient)
    moved = [x.moved(direction) for x in scores]
    moved = moved if less is None else [x - y for x, y in zip(moved, less, strict=True)]
    plain = [replace(x, adjusted=None) for x in scores]
    weights = gradient[:, None] @ fit.influence.bread
    shares = mix(weights, covariance.credit(fit.data, fit.paths, plain, moved))[:, 0]
    squares, pooling = np.square(errors), fit.data.pooling
    second, third = _redrawn_moments(fit, weights[:, 0] * np.sqrt(covariance.factor))
    return Moments(
        squares.sum(axis=-1),
        _near(errors, covariance.bandwidth),
        2 * _near(squares, covariance.bandwidth),
        shares.sum(axis=-1),
        dot(shares, shares),
        dot(errors, shares),
        second,
        third,
        # A fixed count in each group spends nothing on the level.
        np.full(len(errors), 1.0 if pooling.corrected or pooling.centred else 2.0),
        np.full(len(errors), covariance.share_spent),
    )


def _near(values: FloatArray, bandwidth: int) -> FloatArray:
    """Return the sum of the products of distinct slots that lie within the bandwidth."""
    products = (dot(values[:, k:], values[:, :-k]) for k in range(1, bandwidth + 1))
    return 2 * sum(products, np.zeros(len(values)))


def _redrawn_moments(fit: Fit, weights: FloatArray) -> FloatArray:
    """Return the error's second and third moments if each flip fell anew, with the residuals held.

    The observed scores cannot show its skewness: a rare arm may have seen no event at all.
    """
    data, found = fit.data, np.zeros((2, len(weights)))
    if all(len(x.arms) == 2 and not (x.moments % 0.5).any() for x in data.flips.values()):
        return found
    multiplied = _multiplied(fit, weights)
    for name, flips in data.flips.items():
        mine = {x: sums for x, sums in multiplied.items() if x.flips.name == name}
        if not mine:
            continue
        rows, (levels, chances) = flips.randomized_rows, _ways_to_fall(flips, fit.paths[name])
        sums, count = np.stack(list(mine.values()))[..., flips.flips_at(rows)], np.ones(len(rows))
        if flips.groups is not None:
            sums, count, rows = _within_groups(flips.groups, flips.flips_at(rows), sums, rows)
        values = np.broadcast_arrays(*(take(x.unweighted.value(levels), rows) for x in mine))
        errors = (np.transpose(values) @ sums.transpose(2, 0, 1)).T  # by sum, level and flip
        squares = count * np.square(errors)
        found[0] += (take(chances[0], rows) * squares).sum(axis=(1, 2))
        found[1] += (take(chances[1], rows) * squares * errors).sum(axis=(1, 2))
    return found


def _multiplied(fit: Fit, weights: FloatArray) -> dict[NormalizedTreatment, FloatArray]:
    """Return for each main effect's ztilde what it multiplies in each sum's error, flip by flip."""
    data, found = fit.data, dict[NormalizedTreatment, FloatArray]()
    resids = {column: x.resid for x in fit.solution.scores for column in x.effects}
    weights, held = weights[:, np.argsort(list(resids))], data.window_id is not None
    counts = SharedLags.of(data.lagged, data.parameters.last_lag).counts if held else None
    for block in data.blocks:
        raw = weights[:, block.columns] @ block.rescaling.T  # on the columns before rescaling
        ends = np.cumsum([len(part.columns) for part in block.parts])
        for part, mine in zip(block.parts, np.split(raw, ends[:-1], axis=1), strict=True):
            (ztilde, lag), *older = part.product
            if ztilde.one_flip and not older:
                flips, source = ztilde.flips, data.lagged.source[lag]
                weight = take(ztilde.weight, source) / (1 if counts is None else counts[lag])
                values = (resids[part.columns[0]] * weight)[:, None] * part.moderators
                size = len(data.timeline) if flips.flip_id is None else flips.flip_id.max() + 1
                sums = mix(mine[:, None], sum_by(values, flips.flips_at(source), size))[:, 0]
                found[ztilde] = found.get(ztilde, 0) + sums
    return found


def _within_groups(
    groups: Groups, seen: IntArray, sums: FloatArray, rows: IntArray
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Return the sums less their group's mean, which a fixed count takes out of the error.

    A further entry for each group stands for its members that no row shows. So the other values
    are how often each entry counts, and a row that has its probabilities.
    """
    present, first, group = np.unique(groups.group[seen], return_index=True, return_inverse=True)
    size = groups.size[present]
    mean = sum_by(sums, group, len(size)) * centring_share(size, groups.within[present])
    count = np.append(np.ones(len(seen)), size - np.bincount(group))
    return (
        np.concatenate([sums - mean[..., group], -mean], axis=-1),
        count,
        np.append(rows, rows[first]),
    )


def _ways_to_fall(flips: Assignment, paths: Array) -> tuple[Array, tuple[Array, Array]]:
    """Return the levels that a flip can take, and their weights in the second and third moments."""
    if flips.arms:
        levels = np.arange(len(flips.arms))[:, None] * np.ones(flips.moments.shape[1], dtype=int)
        return levels, (flips.moments, flips.moments)
    sd = np.sqrt(flips.variance())  # A dose's skewness is not declared, so it is that of the draws.
    standard = ((paths - flips.mean()) * reciprocal(sd))[:, flips.randomized_rows]
    return (flips.mean() + sd)[None], (np.ones(1), (standard**3).mean(axis=1)[:, None, None])


@record
class Shapes:
    """The shapes of any sums of a fit's observed effects, also once its data is gone.

    Each moment is a polynomial of degree 4 at most in the sum's weights. So its values on a lattice
    of sums give it for every other, and no row of data need be kept.
    """

    fit: Callable[[], Fit] | None
    known: dict[bytes, FloatArray]  # by weights, those that were worked out or stored
    basis: FloatArray | None = None  # the lattice holds every sum of four of its rows
    lattice: FloatArray | None = None  # the moments of each

    def of(self, gradients: FloatArray) -> Shape:
        """Return the shape of each row's sum."""
        keys = [(x + 0.0).tobytes() for x in gradients]  # Adding 0 makes -0 equal to 0.
        new = {key: x for key, x in zip(keys, gradients, strict=True) if key not in self.known}
        found = self._work_out(np.array(list(new.values()))) if new else ()
        fresh = dict(zip(new, found, strict=True))
        self.known.update({key: x for key, x in fresh.items() if not np.isnan(x[0])})
        return Shape(*np.array([self.known.get(key, fresh.get(key)) for key in keys]).T)

    def _work_out(self, gradients: FloatArray) -> FloatArray:
        if self.lattice is not None:
            return np.transpose(self._interpolated(gradients).shape())
        fit = self.fit and self.fit()
        if fit is None or (len(gradients) > 1 and gradients.size * fit.data.n > MOST_WORK):
            return np.tile([np.nan, 0, 0, np.nan], (len(gradients), 1))
        return np.hstack([shape_of(fit, x) for x in _pieces(fit, gradients)]).T

    def _interpolated(self, gradients: FloatArray) -> Moments:
        assert self.basis is not None
        at = np.linalg.solve(self.basis.T, gradients.T).T
        return Moments(*(_monomials(at, k) @ x for k, x in zip(DEGREES, self._fitted, strict=True)))

    @cached_property
    def _fitted(self) -> list[FloatArray]:
        """The coefficients of each moment's polynomial."""
        assert self.basis is not None and self.lattice is not None
        points, pairs = _lattice(len(self.basis)), zip(DEGREES, self.lattice, strict=True)
        return [np.linalg.lstsq(_monomials(points, k), x, rcond=None)[0] for k, x in pairs]

    def to_keep(self, gradients: FloatArray, without_data: bool) -> Shapes:
        """Return the shapes of these sums; `without_data`, the lattice too if it is affordable."""
        shapes = np.transpose(self.of(gradients))
        known = {(x + 0.0).tobytes(): y for x, y in zip(gradients, shapes, strict=True)}
        kept, q = replace(self, fit=None, known=known), gradients.shape[1]
        if self.fit is None or not without_data:
            return kept
        fit, count = self.fit(), math.comb(q + 3, 4)
        if count > MOST_STORED or count * q * fit.data.n > MOST_WORK:
            return kept
        # Sums whose errors are uncorrelated and alike in size keep the polynomials well scaled.
        scale = reciprocal(np.sqrt(fit.cov[0].diagonal()))
        values, vectors = np.linalg.eigh(fit.cov[0] * np.outer(scale, scale))
        if not scale.all():
            return kept
        basis = (vectors / np.sqrt(np.maximum(values, 1e-10))).T * scale
        lattice = np.hstack([moments_of(fit, x) for x in _pieces(fit, _lattice(q) @ basis)])
        return replace(kept, basis=basis, lattice=lattice)


def _pieces(fit: Fit, gradients: FloatArray) -> list[FloatArray]:
    """Return the gradients a few at a time, since each needs a score for every column and slot."""
    size = gradients.shape[1] * fit.procedure.covariance.slots.size + 4 * fit.data.n
    return [gradients[x] for x in chunks(len(gradients), size // 32 + 1)]


def _lattice(q: int) -> FloatArray:
    """Return every way to take four of q things, with repeats, as counts."""
    ways = itertools.combinations_with_replacement(range(q), 4)
    return np.array([np.bincount(x, minlength=q) for x in ways], dtype=float)


def _monomials(points: FloatArray, degree: int) -> FloatArray:
    ways = itertools.combinations_with_replacement(range(points.shape[1]), degree)
    return np.column_stack([points[:, list(x)].prod(axis=1) for x in ways])
