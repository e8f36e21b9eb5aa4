"""Searching the residuals on either side of each flip for an effect of it.

Residuals that a flip did not move, times its score, have mean zero however they are weighed.
The best weights are the effect's shape, after an autoregression has taken from each residual what
those further from the flip predict. See "How the check works" in docs/carryover.rst.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from ..arrays import (
    CACHE_SIZE,
    FloatArray,
    IntArray,
    Rows,
    at_first,
    chunks,
    lay_out,
    runs,
)
from ..terms.model_data import ModelData
from .findings import Flips, normal_pvalue, weighted_sum

ORDER = 2  # of the autoregression
LENGTHS = (1, 2.5, 6)  # of the fading effects, in windows, in K + 1 rows, or in four rows
SINGLE = 0.1  # the share of the level that is kept for an effect at a single later lag
FEWEST_LAGS = 24  # are searched for that on either side, or a day's if those are more
SUSPICIOUS = 0.05  # A p-value below this is worked out again, flip by flip.
LONGEST_DIRECT = 48  # Cross products with a longer reach are faster by the FFT.
PIECE = CACHE_SIZE // 4  # of the line, for the direct ones
LONGEST_GAP = 8  # Longer gaps are shortened to this, so that memory follows the rows.


def cross_products(early: FloatArray, late: FloatArray, reach: int) -> FloatArray:
    """Return the sums of early[i] * late[i + d] for d = 1, ..., reach.

    A long reach goes through the FFT in short blocks, whose cost hardly grows with the reach.
    """
    if reach <= LONGEST_DIRECT:
        piece = early[:PIECE]
        sums = np.correlate(_padded(late[1:], len(piece) + reach - 1), piece)
        for start in range(PIECE, len(early), PIECE):
            sums += cross_products(early[start : start + PIECE], late[start:], reach)
        return sums
    size = fft.next_fast_len(min(len(early), 14 * reach) + 2 * reach, real=True)
    width, spectrum = size - reach, np.zeros(size // 2 + 1, dtype=complex)
    total = math.ceil(len(early) / width)
    for these in chunks(total, 2 * size):
        start, count = these.start * width, min(these.stop, total) - these.start
        # Each block of `late` runs on into the next, and each block of `early` ends in zeros.
        blocks = np.zeros((2, count, size))
        ahead = _padded(late[start + 1 :], (count + 1) * width).reshape(-1, width)
        blocks[0, :, :width] = _padded(early[start:], count * width).reshape(-1, width)
        blocks[1, :, :width], blocks[1, :, width:] = ahead[:-1], ahead[1:, :reach]
        spectra = fft.rfft(blocks)
        spectrum += (spectra[0].conj() * spectra[1]).sum(axis=0)
    return np.asarray(fft.irfft(spectrum, size)[:reach])


def _padded(values: FloatArray, size: int) -> FloatArray:
    """Return the first values, filled up with zeros."""
    if len(values) >= size:
        return values[:size]
    padded = np.zeros(size)
    padded[: len(values)] = values
    return padded


def convolve(values: FloatArray, weights: FloatArray) -> FloatArray:
    """Return ``np.convolve``, by the FFT if both are long. SciPy's takes too long to import."""
    if min(len(values), len(weights)) <= 4 * LONGEST_DIRECT:
        return np.convolve(values, weights)
    length = len(values) + len(weights) - 1
    size = fft.next_fast_len(length, real=True)
    return np.asarray(fft.irfft(fft.rfft(values, size) * fft.rfft(weights, size), size)[:length])


def whitener(values: FloatArray) -> tuple[FloatArray, float]:
    """Return the Yule-Walker filter that leaves the values' surprises, and their sum of squares."""
    squares = float(values.dot(values)) or 1.0
    first = float(values[1:].dot(values[:-1])) / squares
    second = float(values[2:].dot(values[:-2])) / squares
    partial = (second - first**2) / (1 - first**2)
    left = squares * (1 - first**2) * (1 - partial**2)
    return np.array([1.0, first * (partial - 1), -partial]), left


class FlipScores(NamedTuple):
    """The flips' scores on a line, with their variance if it is not 1 everywhere."""

    values: FloatArray
    variance: FloatArray | None
    fair: bool
    size: float  # the sum of the variances

    def backwards(self) -> FlipScores:
        """Return them with time reversed."""
        variance = None if self.variance is None else self.variance[::-1]
        return FlipScores(self.values[::-1], variance, self.fair, self.size)

    def reached(self, values: FloatArray, weights: FloatArray) -> FloatArray:
        """Return for each place the weighted sum of the values that follow it."""
        return _padded(convolve(values, weights[::-1])[len(weights) :], len(self.values))


class SearchLine:
    """One treatment's rows in time order, with the units further apart than the tests reach."""

    def __init__(self, data: ModelData, flips: Flips) -> None:
        line, design, spans = data.timeline, flips.assignment, data.parameters.spans
        self.flips, self.period, flip_id = flips, line.period, design.flip_id
        self.last_lag = max(
            [x.last for column in spans for x in column if x.treatment == design.name]
        )
        n, units, day = len(line), len(line.units), line.clock.periods_in_days()
        count = n if flip_id is None else int(flip_id.max()) + 1
        held = 1.0 if data.window_id is None else n / (int(data.window_id.max()) + 1)
        self.window, self.filled = round(held), held * count  # The second counts places.

        longest = min(line.longest, 4 * n // max(units, 1))
        self.lengths = _lengths(max(self.window, self.last_lag + 1, 4), longest)
        wanted = math.ceil(day) if day > FEWEST_LAGS else FEWEST_LAGS
        self.reach = max(min(wanted, longest - 1), 1)  # before a flip
        self.far = max(self.reach, *self.lengths)  # beyond the last lag

        self.slots: IntArray | None = None  # each row's place; None if that is its number
        owner, apart = line.unit, self.far + self.last_lag + self.window
        self.shared = flip_id is not None and not design.independent_units
        if flip_id is not None and self.shared:
            owner = at_first(owner, flip_id)  # Units that share flips share a stretch.
        if units > 1 and units * (span := line.span) <= 2 * n:
            self.slots = owner * (span + apart) + line.period
        elif units > 1 or not line.unbroken:
            self.slots = lay_out(owner, line.period, LONGEST_GAP) + apart * owner
        self.size = n if self.slots is None else int(self.slots.max()) + 1

        self.fitted = self.at(data.rows)
        self.starts = self.ends = self.at(flips.rows)  # of each randomized flip
        # In a long window the effect may follow the time of day, which would pass for a build-up.
        self.shows_build_up = False
        if flip_id is not None:
            places = np.arange(self.size) if self.slots is None else self.slots
            starts, ends = np.full(count, self.size), np.zeros(count, dtype=np.intp)
            np.minimum.at(starts, flip_id, places)
            np.maximum.at(ends, flip_id, places)
            drawn = flip_id[flips.rows]
            self.starts, self.ends = starts[drawn], ends[drawn]
            short = 0 < (ends - starts).max() < self.window <= (4 if math.isnan(day) else day / 6)
            self.shows_build_up = bool(short) and design.independent_in_time

    def at(self, rows: Rows) -> Rows:
        """Return the places of these rows."""
        return rows if self.slots is None else self.slots[rows]

    def add_up(self, values: FloatArray, places: Rows) -> FloatArray:
        """Return the values summed at these places."""
        if self.shared and not isinstance(places, slice):
            return np.bincount(places, values, self.size)
        if self.slots is None and len(values) == self.size:
            return values
        placed = np.zeros(self.size)
        placed[places] = values
        return placed

    def place(self, scores: FloatArray, variance: FloatArray | None, at: Rows) -> FlipScores:
        """Return the flips' scores at their starts or their ends."""
        flips, values = self.flips, self.add_up(scores, at)
        if variance is not None:
            fair = flips.fair and scores is flips.scores
            return FlipScores(values, self.add_up(variance, at), fair, float(variance.sum()))
        return FlipScores(
            values, None if flips.n == self.size else values != 0, flips.fair, flips.n
        )

    def scores(self) -> tuple[FlipScores, FlipScores]:
        """Return what each flip adds to those before it, at its start; and to those after it."""
        flips, design = self.flips, self.flips.assignment
        groups, variance = design.groups, flips.live
        if groups is None or design.independent_in_time:
            if design.sampler is not None and design.sampler.inflation > 1:
                variance = design.sampler.inflation * (
                    np.ones(flips.n) if variance is None else variance
                )
            first = self.place(flips.scores, variance, self.starts)
            same = self.starts is self.ends
            return first, first if same else self.place(flips.scores, variance, self.ends)
        # Given a group's count, the flips on one side show how many treatments are left.
        group = groups.group[design.flips_at(flips.rows)]
        order: Rows = slice(None)
        if (group[1:] < group[:-1]).any() or not design.independent_units:
            order = np.lexsort((self.period[flips.rows], group))
        level = flips.level[order]
        starts, counts = runs(group[order])
        rank, on = np.arange(flips.n) - starts.repeat(counts), level.cumsum(dtype=float)
        earlier = on - level - (on - level)[starts].repeat(counts)
        later = on[starts + counts - 1].repeat(counts) - on

        def side(others: FloatArray, left: IntArray, at: Rows) -> FlipScores:
            chance = np.empty(flips.n)
            chance[order] = (level + others) / left
            return self.place(flips.level - chance, chance * (1 - chance), at)

        first = side(later, counts.repeat(counts) - rank, self.starts)
        return first, side(earlier, rank + 1, self.ends)

    def from_start(self, values: FloatArray) -> FloatArray:
        """Delay the values, so that after a flip's end come those from ORDER before its start."""
        return np.concatenate([np.zeros(self.window + ORDER), values])

    def after(self, values: FloatArray) -> FloatArray:
        """Move the values, so that after a flip's end come those searched for a late effect."""
        return self.from_start(values) if self.shows_build_up else values[self.last_lag :]


@lru_cache(maxsize=8)
def _lengths(step: int, longest: int) -> tuple[int, ...]:
    """Return the lengths of the fading effects, none above a quarter of the series."""
    return tuple(sorted({math.ceil(min(step * x, longest / 4)) for x in LENGTHS}))


@lru_cache(maxsize=8)
def _responses(
    window: int, last_lag: int, lengths: tuple[int, ...], reach: int, own_lags: bool
) -> FloatArray:
    """Return what a flip adds to the rows from ORDER before its start.

    The first axis has each fading effect, and then each lag of the formula. The second moves the
    effect 0 to ORDER rows earlier, for a filter to sum over.
    """
    shapes = [np.append(np.zeros(last_lag + 1), np.arange(x, 0, -1)) for x in lengths]
    shapes += list(np.eye(last_lag + 1)) if own_lags else []
    found = np.zeros((len(shapes), ORDER + 1, ORDER + last_lag + window + reach))
    for shifts, shape in zip(found, shapes, strict=True):
        response = convolve(np.ones(window), shape)
        for k, row in enumerate(shifts):
            row[ORDER - k : ORDER - k + len(response)] = response
    return found


class Effect(NamedTuple):
    """The clearest of the effects that were looked for."""

    pvalue: float  # allows for their number
    gain: float  # the sum of squares that it explains, times a constant
    length: int  # how far it reaches beyond the formula's lags, or before the flip
    weights: FloatArray  # of the filtered values, in its score
    fades: bool  # over that length; or else it lies at the end of it


class Search:
    """The search in one set of residuals on a line."""

    def __init__(self, line: SearchLine, values: FloatArray) -> None:
        self.line, self.values = line, values
        self.taps, self.squares = whitener(values)
        # What an effect at one lag leaves in the filtered values, from the furthest row back.
        self.pulse = self.taps if line.window == 1 else np.convolve(np.ones(line.window), self.taps)

    def early(self, scores: FlipScores) -> Effect:
        """Return the clearest effect at one lead, given the scores at the flips' starts."""
        scores, values = scores.backwards(), self.values[::-1]
        sums = self._sums(scores, values, self.line.reach)
        return self._scan(scores, values, sums, self.pulse, len(sums), 1.0)

    def late(self, scores: FlipScores) -> Effect:
        """Return the clearest effect beyond the last lag, given the scores at the flips' ends."""
        line, values, reach = self.line, self.line.after(self.values), self.line.far
        shapes = self.taps @ _responses(
            line.window, line.last_lag, line.lengths, reach, line.shows_build_up
        )
        if line.shows_build_up:
            # The rows that the formula's lags reach count too, less all that those lags explain.
            shapes, own = shapes[: len(line.lengths)], shapes[len(line.lengths) :]
            shapes -= lapack.dposv(own.dot(own.T), own.dot(shapes.T))[1].T.dot(own)
        else:
            shapes = shapes[:, -reach:]
        sums = self._sums(scores, values, shapes.shape[1])
        single = self._scan(scores, values, sums, self.pulse, reach, SINGLE)
        gains = np.square(shapes.dot(sums)) / shapes.dot(shapes.T).diagonal()
        best = gains.argmax()
        gain, weights = float(gains[best]), shapes[best]
        pvalue = self._pvalue(scores, values, gain, weights, len(gains) / (1 - SINGLE))
        found = Effect(pvalue, gain, line.lengths[best], weights, True)
        return Effect(min(pvalue, single.pvalue), *(found if gain > single.gain else single)[1:])

    def delayed(self, scores: FlipScores, width: int) -> Effect:
        """Return the clearest effect that is even over `width` lags beyond the last."""
        line, values = self.line, self.line.after(self.values)
        size = line.far + (line.window + ORDER + line.last_lag) * line.shows_build_up
        pulse = np.convolve(np.ones(width), self.pulse)
        return self._scan(scores, values, self._sums(scores, values, size), pulse, line.far, 1.0)

    def _sums(self, scores: FlipScores, values: FloatArray, size: int) -> FloatArray:
        """Return the sums of the scores times the filtered values 1 to `size` places later."""
        return np.correlate(cross_products(scores.values, values, size + ORDER), self.taps)

    def _scan(
        self,
        scores: FlipScores,
        values: FloatArray,
        sums: FloatArray,
        pulse: FloatArray,
        reach: int,
        share: float,
    ) -> Effect:
        """Test for a pulse that ends at each of the last `reach` sums, at a share of the level."""
        gains = np.square(np.correlate(sums[-reach:], pulse[::-1], "full")[:reach])
        gains /= np.add.accumulate(_padded(pulse * pulse, reach))
        length = int(gains.argmax()) + 1
        gain = float(gains[length - 1])
        weights = _padded(pulse[:length], len(sums) - reach + length)
        pvalue = self._pvalue(scores, values, gain, weights[::-1], reach / share)
        return Effect(pvalue, gain, length, weights[::-1], False)

    def _pvalue(
        self, scores: FlipScores, values: FloatArray, gain: float, weights: FloatArray, tests: float
    ) -> float:
        """Return the p-value times the number of tests.

        It is first found as if the filtered values were white noise, which takes no pass over them.
        If that makes it small, it is found again so that it rests on the flips alone.
        """
        variance = self.squares * scores.size / self.line.filled
        pvalue = tests * normal_pvalue(math.sqrt(gain), variance, 0)
        if pvalue >= SUSPICIOUS:
            return pvalue
        reached = scores.reached(values, np.convolve(weights, self.taps))
        return tests * weighted_sum(reached, scores.values, scores.variance, scores.fair)[1]
