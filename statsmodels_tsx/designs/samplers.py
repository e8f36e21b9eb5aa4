"""Drawing and enumerating paths of flips, a batch at a time."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, FloatArray, IntArray, take


@dataclass(frozen=True, eq=False)
class Coins:
    """Independent draws among arms."""

    probabilities: FloatArray  # arms by flips
    n_flips: int

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        """Return `batch` paths of arm numbers."""
        if self.probabilities.shape == (2, 1) and self.probabilities[0, 0] == 0.5:
            bits = rng.integers(0, 256, (batch, (self.n_flips + 7) // 8), dtype=np.uint8)
            return np.unpackbits(bits, axis=1, count=self.n_flips)
        uniform = rng.random((batch, self.n_flips))
        edges = np.cumsum(self.probabilities[:-1], axis=0)
        if len(edges) == 1:
            return (uniform >= edges[0]).view(np.uint8)
        return np.asarray(np.sum([uniform >= edge for edge in edges], axis=0, dtype=np.int16))

    @cached_property
    def _options(self) -> IntArray:
        return np.broadcast_to((self.probabilities > 0).sum(axis=0), self.n_flips)

    @property
    def log_count(self) -> float:
        """The logarithm of the number of possible paths."""
        return float(np.log(self._options).sum())

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        """Return the paths with these serial numbers, and their probabilities."""
        place = np.cumprod(np.append(1, self._options[:-1]))
        chance = np.broadcast_to(self.probabilities, (len(self.probabilities), self.n_flips))
        possible = np.argsort(chance == 0, axis=0, kind="stable")
        flips = np.arange(self.n_flips)
        paths = possible[numbers[:, None] // place % self._options, flips]
        return paths, chance[paths, flips].prod(axis=1)


@dataclass(frozen=True, eq=False)
class FixedCounts:
    """Groups of `size` flips, exactly `treated` of them on. Some seats may go unseen."""

    urn: IntArray
    seat: IntArray
    size: int
    treated: int

    def _seen(self, full: Array) -> Array:
        return take(full.reshape(len(full), -1), self.urn * self.size + self.seat)

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        """Return `batch` paths of 0 and 1."""
        balls = (np.arange(self.size) < self.treated).astype(np.uint8)
        return self._seen(rng.permuted(np.tile(balls, (batch, self.urn.max() + 1, 1)), axis=-1))

    @property
    def log_count(self) -> float:
        """The logarithm of the number of possible paths."""
        return float((self.urn.max() + 1) * math.log(math.comb(self.size, self.treated)))

    @cached_property
    def _patterns(self) -> Array:
        chosen = np.array(list(itertools.combinations(range(self.size), self.treated)))
        patterns = np.zeros((len(chosen), self.size), dtype=np.uint8)
        np.put_along_axis(patterns, chosen, 1, axis=1)
        return patterns

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        """Return the paths with these serial numbers, and their probabilities."""
        ways, urns = len(self._patterns), int(self.urn.max()) + 1
        full = self._patterns[numbers[:, None] // ways ** np.arange(urns) % ways]
        return self._seen(full), np.full(len(numbers), float(ways) ** -urns)


@dataclass(frozen=True, eq=False)
class Doses:
    """Independent draws from a frozen SciPy distribution."""

    dist: Any
    n_flips: int
    log_count = math.inf

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        """Return `batch` paths of doses."""
        if self.dist is None:
            raise ValueError(
                "The doses came from a distribution of your own, which a saved result does not "
                "hold. Fit the model again to redraw them."
            )
        return np.asarray(self.dist.rvs(size=(batch, self.n_flips), random_state=rng), dtype=float)

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        """Refuse: doses have no list of paths."""
        raise ValueError("Doses cannot be enumerated.")


Sampler = Coins | FixedCounts | Doses
