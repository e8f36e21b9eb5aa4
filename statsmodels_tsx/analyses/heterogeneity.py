"""Whether totals that were fitted apart differ, although their groups may share flips."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special

from ..arrays import FloatArray, IntArray, as_positions, chunks, reciprocal
from ..fit.influence import Covariance
from ..fit.run import Fit
from ..records import record


@record
class Total:
    """A group's total (a log ratio, if relative), and what each flip adds to its error."""

    value: float
    std_err: float
    df: float
    rows: IntArray  # one of the caller's rows for each slot of the covariance
    influence: FloatArray


def by_flip(fit: Fit, gradient: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return a row of the table for each slot, and the slot's part in a sum of the effects."""
    data, slots = fit.data, fit.procedure.covariance.slots
    values, row = fit.influence.of(gradient[None]).by_slot()[0, 0], np.full(slots.size, -1)
    # The fitted rows come last, since a covariance by group gives slots to them alone.
    for rows in (slice(0, len(data.timeline)), data.rows):
        row[slots.at(rows)] = as_positions(data.timeline.order)[rows]
    return row[values != 0], values[values != 0]


def heterogeneity_pvalue(totals: Sequence[Total], covariance: Covariance, place: IntArray) -> float:
    """Test that the totals are equal.

    The covariance is that of all groups together, and `place` each row's place on its timeline.

    Each total's distance from the weighted mean is studentized and carried from Student's t to the
    normal, as by Alexander and Govern (1994), so that many short groups do not add up their heavy
    tails. The sum of the squares is referred to the scaled chi-square with its mean and variance,
    which needs no inverse and so stands even if the groups outnumber the flips that they share.
    """
    value, error, df = np.array([(x.value, x.std_err, x.df) for x in totals]).T
    errors, count = _errors(totals, covariance, place), len(totals)
    errors = sparse.diags(error * reciprocal(_norms(errors))) @ errors
    weight = (error.min() / error) ** 2
    weight /= weight.sum()
    mean = errors.T @ weight
    with_mean = errors @ mean
    spread = np.sqrt(np.maximum(error**2 - 2 * with_mean + mean @ mean, 0))
    if not (spread > 1e-7 * error).all():
        return np.nan
    # The harmonic mean of the degrees of freedom holds however the groups depend on each other.
    own, all_ = (1 - 2 * weight) * error**2, (weight * error) ** 2
    df = (own + all_.sum()) / (own / df + all_ @ (1 / df))
    tails = special.stdtr(df, -np.abs(value - weight @ value) / spread)
    squares = 0.0  # of the correlations between the distances
    for rows in chunks(count, count):
        cov = (errors[rows] @ errors.T).toarray() - with_mean[rows, None] - with_mean + mean @ mean
        squares += np.square(cov / np.outer(spread[rows], spread)).sum()
    # Student's t is itself approximate: a square's mean can be too large by nearly 1 / df. That is
    # harmless in one comparison, but would add up over many.
    statistic = (np.square(special.ndtri(tails)) / (1 + (1 - 2 / count) / df)).sum()
    return float(special.chdtrc(count**2 / squares, statistic * count / squares))


def _errors(totals: Sequence[Total], covariance: Covariance, place: IntArray) -> sparse.csr_matrix:
    """Return rows whose products are the totals' covariances, each up to a factor of its own."""
    slots = as_positions(covariance.slots.at(place[np.concatenate([x.rows for x in totals])]))
    group = np.repeat(np.arange(len(totals)), [len(x.rows) for x in totals])
    values, width = np.concatenate([x.influence for x in totals]), covariance.bandwidth + 1
    shape = len(totals), covariance.slots.size + width
    # Bartlett's kernel sum is the product of moving sums; see bartlett_sum.
    moved = (sparse.csr_matrix((values, (group, slots + k)), shape) for k in range(width))
    return sum(moved, sparse.csr_matrix(shape))


def _norms(rows: sparse.csr_matrix) -> FloatArray:
    return np.sqrt(np.asarray(rows.power(2).sum(axis=1))[:, 0])
