"""Drawing and enumerating paths of flips, a batch at a time."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, BoolArray, FloatArray, IntArray, pair_codes, take
from ..errors import Refused


class Sampler(ABC):
    """The joint distribution of a treatment's flips."""

    # Whether flips are independent, or drawn without replacement from known counts. The chance of
    # a run of flips then follows from their probabilities and groups.
    from_urns = False

    @abstractmethod
    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        """Return `batch` paths of arm numbers or doses."""

    @abstractmethod
    def correlation(self, a: IntArray, b: IntArray) -> FloatArray | float:
        """Return the correlation between distinct flips, pair by pair."""

    @property
    def one_correlation(self) -> bool:
        """Whether correlated flips have equal variances, and one correlation for all their arms."""
        return True

    def covariance(self, a: IntArray, b: IntArray) -> FloatArray:
        """Return each pair's covariances, arms by arms. Needed only without `one_correlation`."""
        raise NotImplementedError

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler | None:
        """Return the law of the flips `old`, but with the control wherever `off`; if it can."""
        return None

    @property
    @abstractmethod
    def inflation(self) -> float:
        """The most by which dependence can multiply the variance of a weighted sum of flips."""

    @property
    def log_count(self) -> float:
        """The logarithm of the number of possible paths; infinite if they cannot be listed."""
        return math.inf

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        """Return the paths with these serial numbers, and their probabilities."""
        raise NotImplementedError

    def probability(self, path: Array, flips: IntArray) -> float:
        """Return the probability that these flips fall as they did; by default, of any one path."""
        return math.exp(-self.log_count)


@dataclass(frozen=True, eq=False)
class Coins(Sampler):
    """Independent draws among arms."""

    probabilities: FloatArray  # arms by flips
    n_flips: int
    from_urns = True
    inflation = 1.0

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        if self.probabilities.shape == (2, 1) and self.probabilities[0, 0] == 0.5:
            bits = rng.integers(0, 256, (batch, (self.n_flips + 7) // 8), dtype=np.uint8)
            return np.unpackbits(bits, axis=1, count=self.n_flips)
        uniform = rng.random((batch, self.n_flips))
        edges = np.cumsum(self.probabilities[:-1], axis=0)
        if len(edges) == 1:
            return (uniform >= edges[0]).view(np.uint8)
        return np.asarray(np.sum([uniform >= edge for edge in edges], axis=0, dtype=np.int16))

    def correlation(self, a: IntArray, b: IntArray) -> float:
        return 0.0

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler:
        control = np.eye(len(self.probabilities), 1)
        return Coins(np.where(off, control, take(self.probabilities, old)), len(old))

    def probability(self, path: Array, flips: IntArray) -> float:
        chance = np.broadcast_to(self.probabilities, (len(self.probabilities), self.n_flips))
        return float(chance[path, flips].prod())

    @cached_property
    def _options(self) -> IntArray:
        return np.broadcast_to((self.probabilities > 0).sum(axis=0), self.n_flips)

    @property
    def log_count(self) -> float:
        return float(np.log(self._options).sum())

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        place = np.cumprod(np.append(1, self._options[:-1]))
        chance = np.broadcast_to(self.probabilities, (len(self.probabilities), self.n_flips))
        possible = np.argsort(chance == 0, axis=0, kind="stable")
        flips = np.arange(self.n_flips)
        paths = possible[numbers[:, None] // place % self._options, flips]
        return paths, chance[paths, flips].prod(axis=1)


@dataclass(frozen=True, eq=False)
class Groups(Sampler):
    """Independent groups of flips, each shuffled. A group may have members that no row shows."""

    group: IntArray  # by flip
    position: IntArray  # of each flip within its group
    size: IntArray  # by group

    @property
    @abstractmethod
    def within(self) -> FloatArray:
        """The correlation between two members, by group."""

    @abstractmethod
    def _kind_of_group(self) -> IntArray:
        """Number the groups so that those of one size and one law share a code."""

    @cached_property
    def _kinds(self) -> list[tuple[int, IntArray]]:
        """The size and the groups of each kind."""
        kinds = self._kind_of_group()
        members = (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1))
        return [(int(self.size[x[0]]), x) for x in members]

    @cached_property
    def _places(self) -> IntArray:
        """Where each flip stands when the groups of each kind are laid end to end."""
        order = np.concatenate([groups for _, groups in self._kinds])
        starts = np.empty(len(order), dtype=np.intp)
        starts[order] = np.cumsum(self.size[order]) - self.size[order]
        return starts[self.group] + self.position

    def _seen(self, by_kind: list[Array]) -> Array:
        return np.hstack([x.reshape(len(x), -1) for x in by_kind]).take(self._places, axis=1)

    def _with_off_group(self, old: IntArray, off: BoolArray, **law: Any) -> Sampler:
        """Return the groups with one more, which holds the flips that are off."""
        return replace(
            self,
            group=np.where(off, len(self.size), self.group[old]),
            position=np.where(off, 0, self.position[old]),
            size=np.append(self.size, self.size.max()),
            **law,
        )

    def correlation(self, a: IntArray, b: IntArray) -> FloatArray:
        group = self.group[a]
        return np.asarray((group == self.group[b]) * self.within[group])

    @property
    def inflation(self) -> float:
        smallest = self.size[self.size > 1].min(initial=2**53)
        return float(smallest / (smallest - 1))


@dataclass(frozen=True, eq=False)
class FixedCounts(Groups):
    """Groups of flips, each with a fixed number on."""

    treated: IntArray  # by group
    from_urns = True

    @cached_property
    def within(self) -> FloatArray:
        return np.asarray((self.treated > 0) / (1.0 - np.maximum(self.size, 2)))

    def _kind_of_group(self) -> IntArray:
        return pair_codes(self.size, self.treated)

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler:
        return self._with_off_group(old, off, treated=np.append(self.treated, 0))

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        in_order = (
            np.tile(np.arange(m) < self.treated[x, None], (batch, 1, 1)) for m, x in self._kinds
        )
        return self._seen([rng.permuted(x.view(np.uint8), axis=-1) for x in in_order])

    @property
    def log_count(self) -> float:
        return sum(len(x) * math.log(math.comb(m, self.treated[x[0]])) for m, x in self._kinds)

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        by_kind = []
        for size, groups in self._kinds:
            treated = int(self.treated[groups[0]])
            chosen = np.array(list(itertools.combinations(range(size), treated)), dtype=np.intp)
            patterns = np.zeros((len(chosen), size), dtype=np.uint8)
            np.put_along_axis(patterns, chosen, 1, axis=1)
            ways = len(patterns)
            by_kind.append(patterns[numbers[:, None] // ways ** np.arange(len(groups)) % ways])
            numbers = numbers // ways ** len(groups)
        return self._seen(by_kind), np.full(len(numbers), math.exp(-self.log_count))


@dataclass(frozen=True, eq=False)
class Doses(Sampler):
    """Independent draws from a frozen SciPy distribution."""

    dist: Any
    n_flips: int
    inflation = 1.0

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        if self.dist is None:
            raise Refused(
                "The doses came from a distribution of your own, which a saved result does not "
                "hold. Fit the model again to redraw them."
            )
        return np.asarray(self.dist.rvs(size=(batch, self.n_flips), random_state=rng), dtype=float)

    def correlation(self, a: IntArray, b: IntArray) -> float:
        return 0.0
