"""Drawing and enumerating paths of flips, a batch at a time."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow
from scipy.special import gammaln

from ..arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    pair_codes,
    reciprocal,
    renumber,
    sum_by,
    take,
)
from ..errors import Refused
from ..records import cached_property, record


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

    def take(self, flips: IntArray) -> Sampler:
        """Return the law of these distinct flips, numbered from 0 in the order given."""
        return Selected(self, flips)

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


@record
class Selected(Sampler):
    """Some of the flips of a sampler that has no `take` of its own, and so draws them all."""

    whole: Sampler
    flips: IntArray  # their numbers in the whole

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        return self.whole.draw(rng, batch)[:, self.flips]

    def correlation(self, a: IntArray, b: IntArray) -> FloatArray | float:
        return self.whole.correlation(self.flips[a], self.flips[b])

    @property
    def one_correlation(self) -> bool:
        return self.whole.one_correlation

    def covariance(self, a: IntArray, b: IntArray) -> FloatArray:
        return self.whole.covariance(self.flips[a], self.flips[b])

    @property
    def inflation(self) -> float:
        return self.whole.inflation

    @property
    def log_count(self) -> float:
        return self.whole.log_count

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        paths, chances = self.whole.paths(numbers)
        return paths[:, self.flips], chances


@record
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

    def take(self, flips: IntArray) -> Sampler:
        return replace(self, probabilities=take(self.probabilities, flips), n_flips=len(flips))

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler:
        control = np.eye(len(self.probabilities), 1)
        return Coins(np.where(off, control, take(self.probabilities, old)), len(old))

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


def _log_orders(counts: IntArray) -> FloatArray:
    """Return the logarithm of the number of paths with these counts of the arms."""
    return np.asarray(gammaln(counts.sum(axis=-1) + 1) - gammaln(counts + 1).sum(axis=-1))


def _orders(counts: IntArray) -> Iterator[Array]:
    """Yield every path with these counts of the arms."""
    size = int(counts.sum())
    if len(counts) == 1:
        yield np.zeros(size, dtype=np.int16)
        return
    for rest in _orders(counts[1:]):
        for seats in itertools.combinations(range(size), len(rest)):
            path = np.zeros(size, dtype=np.int16)
            path[list(seats)] = rest + 1
            yield path


@record
class Groups(Sampler):
    """Independent groups of flips, each shuffled. A group may have members that no row shows."""

    group: IntArray  # by flip
    position: IntArray  # of each flip within its group
    size: IntArray  # by group

    @property
    @abstractmethod
    def within(self) -> FloatArray:
        """The correlation between two members, by group."""

    @property
    @abstractmethod
    def shares(self) -> FloatArray:
        """Each arm's probability, arms by groups."""

    @abstractmethod
    def _counts(self, group: int) -> tuple[IntArray, FloatArray]:
        """Return the counts of the arms that a group can have, and the chances of those."""

    @abstractmethod
    def _kind_of_group(self) -> IntArray:
        """Number the groups so that those of one size and one law share a code."""

    @abstractmethod
    def _law_of(self, groups: IntArray) -> dict[str, Any]:
        """Return the subclass's own fields, for these groups."""

    def take(self, flips: IntArray) -> Sampler:
        groups, group = np.unique(self.group[flips], return_inverse=True)
        law = self._law_of(groups)
        return replace(
            self, group=group, position=self.position[flips], size=self.size[groups], **law
        )

    @cached_property
    def _kinds(self) -> list[tuple[int, IntArray]]:
        """The size and the groups of each kind."""
        kinds = self._kind_of_group()
        members = (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1))
        return [(int(self.size[x[0]]), x) for x in members]

    @cached_property
    def laws(self) -> list[tuple[IntArray, IntArray, FloatArray]]:
        """For each kind: its groups, the counts that they can have, and the chances of those."""
        return [(groups, *self._counts(groups[0])) for _, groups in self._kinds]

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

    @property
    def log_count(self) -> float:
        return float(
            sum(len(x) * np.logaddexp.reduce(_log_orders(counts)) for x, counts, _ in self.laws)
        )

    @cached_property
    def _patterns(self) -> list[tuple[Array, FloatArray]]:
        """For each kind: every path of one group, and its probability."""
        found: list[tuple[Array, FloatArray]] = []
        for _, counts, chances in self.laws:
            orders = [list(_orders(x)) for x in counts]
            each = np.array([len(x) for x in orders])
            found.append((np.concatenate(orders), np.repeat(chances / each, each)))
        return found

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        by_kind, chance = [], np.ones(len(numbers))
        for (_, groups), (patterns, chances) in zip(self._kinds, self._patterns, strict=True):
            ways = len(patterns)
            chosen = numbers[:, None] // ways ** np.arange(len(groups)) % ways
            by_kind.append(patterns[chosen])
            chance *= chances[chosen].prod(axis=1)
            numbers = numbers // ways ** len(groups)
        return self._seen(by_kind), chance

    def count(self, path: Array, flips: IntArray) -> IntArray:
        """Return how many of these flips fell to each arm, arms by groups."""
        cells = path.astype(np.intp) * len(self.size) + self.group[flips]
        return np.bincount(cells, minlength=self.shares.size).reshape(self.shares.shape)

    def possible(self, seen: IntArray) -> BoolArray:
        """Return whether each group's draw can include these counts, given as by `count`."""
        found = np.empty(len(self.size), dtype=bool)
        for groups, counts, _ in self.laws:
            found[groups] = (seen.take(groups, axis=1) <= counts[..., None]).all(axis=1).any(axis=0)
        return found


@record
class FixedCounts(Groups):
    """Groups of flips, each with a fixed number on."""

    treated: IntArray  # by group
    from_urns = True

    @cached_property
    def within(self) -> FloatArray:
        return np.asarray((self.treated > 0) / (1.0 - np.maximum(self.size, 2)))

    @cached_property
    def shares(self) -> FloatArray:
        return np.asarray(np.array([self.size - self.treated, self.treated]) / self.size)

    def _counts(self, group: int) -> tuple[IntArray, FloatArray]:
        size, treated = self.size[group], self.treated[group]
        return np.array([[size - treated, treated]]), np.ones(1)

    def _kind_of_group(self) -> IntArray:
        return pair_codes(self.size, self.treated)

    def _law_of(self, groups: IntArray) -> dict[str, Any]:
        return {"treated": self.treated[groups]}

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler:
        return self._with_off_group(old, off, treated=np.append(self.treated, 0))

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        in_order = (
            np.tile(np.arange(m) < self.treated[x, None], (batch, 1, 1)) for m, x in self._kinds
        )
        return self._seen([rng.permuted(x.view(np.uint8), axis=-1) for x in in_order])


@record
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

    def take(self, flips: IntArray) -> Sampler:
        return replace(self, n_flips=len(flips))


def _count_law(size: int, p: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the possible counts of the arms in one stratum, and their probabilities.

    This is systematic sampling (Madow 1949). The arms share a line of length `size` in proportion
    to p, and seat j takes the arm at j + u, for one uniform u. So each count is size times p,
    rounded up or down, and is right on average.
    """
    edges = np.append(0, np.cumsum(p)) * size
    cuts = np.unique(np.append(np.round(edges % 1, 9), 1))
    middles = (cuts[1:] + cuts[:-1]) / 2
    return np.diff(np.ceil(edges - middles[:, None])).astype(np.intp), np.diff(cuts)


@record
class Strata(Groups):
    """Groups of flips whose counts are drawn first, and then shuffled."""

    probabilities: FloatArray  # arms by groups

    def _kind_of_group(self) -> IntArray:
        return reduce(pair_codes, self.probabilities, self.size)

    def _law_of(self, groups: IntArray) -> dict[str, Any]:
        return {"probabilities": self.probabilities[:, groups]}

    @property
    def shares(self) -> FloatArray:
        return self.probabilities

    def _counts(self, group: int) -> tuple[IntArray, FloatArray]:
        return _count_law(int(self.size[group]), self.probabilities[:, group])

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        by_kind = []
        for groups, counts, chances in self.laws:
            arms = np.arange(counts.shape[1], dtype=np.int16)
            in_order = np.array([np.repeat(arms, x) for x in counts])
            chosen = rng.choice(len(counts), (batch, len(groups)), p=chances)
            by_kind.append(rng.permuted(in_order[chosen], axis=-1))
        return self._seen(by_kind)

    @cached_property
    def _covariances(self) -> FloatArray:
        """By group and arms by arms: of two flips of other groups, of that group, and of one."""
        n_arms = len(self.probabilities)
        found = np.zeros((3, len(self.size), n_arms, n_arms))
        for groups, counts, chances in self.laws:
            size, p = self.size[groups[0]], self.probabilities[:, groups[0]]
            own, surplus = np.diag(p) - np.outer(p, p), counts - size * p
            of_counts = surplus.T * chances @ surplus
            found[1, groups] = (of_counts - size * own) / max(size * (size - 1), 1)
            found[2, groups] = own
        return found

    @property
    def one_correlation(self) -> bool:
        return len(self.probabilities) == 2

    def covariance(self, a: IntArray, b: IntArray) -> FloatArray:
        closeness = (self.group[a] == self.group[b]).astype(np.intp) + (a == b)
        return np.asarray(self._covariances[closeness, self.group[a]])

    @cached_property
    def within(self) -> FloatArray:
        """Of the contrast of arms that is least balanced, so that no variance is understated."""
        found = np.zeros(len(self.size))
        for groups, _, _ in self.laws:
            pair, own = self._covariances[1:, groups[0], 1:, 1:]
            found[groups] = np.linalg.eigvals(np.linalg.pinv(own) @ pair).real.max()
        return found

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler:
        control = np.eye(len(self.probabilities), 1)
        return self._with_off_group(
            old, off, probabilities=np.hstack([self.probabilities, control])
        )


@record
class ListedPaths(Sampler):
    """One draw from a list of paths for each unit."""

    listed: IntArray  # arm numbers, paths by steps
    chances: FloatArray  # by path
    unit: IntArray  # by flip
    step: IntArray
    one_correlation = False

    @cached_property
    def _n_units(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def _between(self) -> float:
        """The covariance of two units' flips, over that of the same steps within one unit."""
        return 0.0

    @cached_property
    def means(self) -> FloatArray:
        """Each arm's probability, arms by steps."""
        arms = range(self.listed.max() + 1)
        sums = np.array([self.chances @ (self.listed == arm) for arm in arms])
        return np.asarray(sums / sums.sum(axis=0))  # so that a certain arm has exactly 1

    @cached_property
    def _centred(self) -> FloatArray:
        """Steps by arms by paths, scaled so that inner products are covariances."""
        is_arm = self.listed.T[:, None] == np.arange(len(self.means))[:, None]
        return np.asarray((is_arm - self.means.T[..., None]) * np.sqrt(self.chances))

    @cached_property
    def _standard(self) -> FloatArray:
        return self._centred * reciprocal(np.linalg.norm(self._centred, axis=-1, keepdims=True))

    def _products(self, values: FloatArray, a: IntArray, b: IntArray) -> FloatArray:
        pairs = self.step[a] * len(values) + self.step[b]
        distinct, at = np.unique(pairs, return_inverse=True)
        products = np.array(
            [values[x // len(values)] @ values[x % len(values)].T for x in distinct]
        )
        closeness = np.where(self.unit[a] == self.unit[b], 1.0, self._between)
        return np.asarray(products[at.reshape(pairs.shape)] * closeness[..., None, None])

    def covariance(self, a: IntArray, b: IntArray) -> FloatArray:
        return self._products(self._centred, a, b)

    def correlation(self, a: IntArray, b: IntArray) -> FloatArray:
        """Return the mean over the arms, which for two arms is that of either."""
        return np.asarray(self._products(self._standard, a, b).diagonal(0, -2, -1).mean(axis=-1))

    @cached_property
    def inflation(self) -> float:
        within = np.linalg.norm(self._standard, 2, axis=(0, 2)).max() ** 2
        return float(within * (1 - self._between))

    def _choose(self, rng: np.random.Generator, batch: int) -> IntArray:
        """Return the number of each unit's path: batch by units."""
        return rng.choice(len(self.chances), (batch, self._n_units), p=self.chances)

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        return np.asarray(self.listed[self._choose(rng, batch)[:, self.unit], self.step])

    def take(self, flips: IntArray) -> Sampler:
        unit = renumber(self.unit[flips])
        return replace(self, unit=unit, step=self.step[flips])

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler:
        return replace(
            self,
            listed=np.pad(self.listed, ((0, 0), (0, 1))),
            unit=self.unit[old],
            step=np.where(off, self.listed.shape[1], self.step[old]),
        )

    @property
    def log_count(self) -> float:
        return self._n_units * math.log(len(self.chances))

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        ways = len(self.chances)
        chosen = numbers[:, None] // ways ** np.arange(self._n_units) % ways
        return self.listed[chosen[:, self.unit], self.step], self.chances[chosen].prod(axis=1)

    def matches(self, path: Array, flips: IntArray) -> BoolArray:
        """Return which paths agree with each unit's part of these flips: paths by units."""
        misses = (self.listed[:, self.step[flips]] != path).astype(float)
        return np.asarray(sum_by(misses, self.unit[flips], self._n_units) == 0)


@record
class DealtPaths(ListedPaths):
    """The paths dealt out in equal numbers. Those that get one unit more are drawn at random."""

    dealt: int  # the units, of which the flips may show only some

    @property
    def _n_units(self) -> int:
        return self.dealt

    @property
    def _between(self) -> float:
        ways, n = len(self.listed), self.dealt
        each, extra = divmod(n, ways)
        same_path = each * (ways * (each - 1) + 2 * extra) / max(n * (n - 1), 1)
        return (same_path * ways - 1) / (ways - 1) if n > 1 else 0.0

    def _choose(self, rng: np.random.Generator, batch: int) -> IntArray:
        ways = len(self.listed)
        order = rng.permuted(np.tile(np.arange(ways), (batch, 1)), axis=1)
        return rng.permuted(order[:, np.arange(self.dealt) % ways], axis=1)

    def take(self, flips: IntArray) -> Sampler:
        return replace(self, unit=self.unit[flips], step=self.step[flips])

    @property
    def log_count(self) -> float:
        ways = len(self.listed)
        each, extra = divmod(self.dealt, ways)
        counts = each + (np.arange(ways) < extra)
        return float(_log_orders(counts) + _log_orders(np.array([extra, ways - extra])))

    @cached_property
    def _deals(self) -> IntArray:
        ways, found = len(self.listed), []
        each, extra = divmod(self.dealt, ways)
        for more in itertools.combinations(range(ways), extra):
            used, counts = np.unique([*range(ways)] * each + [*more], return_counts=True)
            found += [used[order] for order in _orders(counts)]
        return np.array(found)

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        chances = np.full(len(numbers), 1 / len(self._deals))
        return self.listed[self._deals[numbers][:, self.unit], self.step], chances

    def possible(self, matches: BoolArray) -> bool:
        """Return whether some deal gives every unit a path that it matches."""
        ways, fewest = len(self.listed), self.dealt // len(self.listed)
        kinds, counts = np.unique(matches.T, axis=0, return_counts=True)

        def seated(seats: int) -> int:
            """Return the most units that can flow to their paths, if each takes so many."""
            steps = counts[None], kinds * counts[:, None], np.full((ways, 1), seats)
            links = sparse.block_diag([sparse.coo_matrix(x) for x in steps], dtype=np.int32)
            sink = links.shape[0]  # Node 0 is the source; then come the kinds and the paths.
            graph = sparse.csr_matrix((links.data, (links.row, links.col + 1)), (sink + 1,) * 2)
            return int(maximum_flow(graph, 0, sink).flow_value)

        # By Mendelsohn and Dulmage's theorem, one deal then meets both limits.
        return seated(fewest + 1) == self.dealt and seated(fewest) == fewest * ways
