"""The effect columns, and the weights w_k that put their coefficients on the scale of effects.

For a plain lag k the column is w_k ztilde[t - k], with w_k = 1 / mean(1 / v[t - k]). In general,
take the raw columns x (normalized treatments times moderators) that are built from the same flips,
and u, the same with the treatments not normalized. With M = sum E[x x'] and N = sum E[x u'], the
columns are x' M^-1 N. See "One rule for every term" in docs/method.rst.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array, FloatArray, IntArray, Rows, row_sum, take
from ..errors import Refused, show_all
from ..records import cached_property, record
from .normalized import NormalizedTreatment

Paths = Mapping[str, Array]  # for each treatment, a batch of paths over the timeline's rows
Product = tuple[tuple[NormalizedTreatment, int], ...]  # its factors, each with its lag


@record
class LaggedRows:
    """The fitted rows, and the rows that lie each lag behind them."""

    n: int
    source: dict[int, Rows]
    window_id: IntArray | None  # each timeline row's window

    def multiply(self, product: Product, of: Callable[[NormalizedTreatment], Array]) -> Array:
        """Return the product over the factors of something that each has by row."""
        ztilde, lag = product[0]
        newest = take(of(ztilde), self.source[lag])
        return newest * self.multiply(product[1:], of) if len(product) > 1 else newest

    def moments(self, one: Product, other: Product) -> tuple[FloatArray, FloatArray]:
        """Return each row's E[x x'] and E[x u'] for two products, moderators and h aside."""
        (a, k), (b, _) = one[0], other[0]
        second = take(a.moment(b), self.source[k])
        responds = take(a.is_randomized, self.source[k]) if a is b else np.zeros(1)
        if len(one) == 1:
            return second, responds
        older = self.moments(one[1:], other[1:])
        return second * older[0], responds * older[1]

    def gain(self, product: Product) -> FloatArray:
        """Return the factor on a centred treatment whose coefficient is the mean of h times tau."""
        if all(ztilde.h is None for ztilde, _ in product):
            return np.ones(1)
        h = self.multiply(product, lambda x: x.weight)
        randomized = self.multiply(product, lambda x: x.is_randomized)
        return h * row_sum(randomized, self.n) / row_sum(h * h, self.n)

    def gram(self, left: FloatArray, weight: FloatArray, right: FloatArray) -> FloatArray:
        """Return the sum over the rows of left right' times the weight."""
        if left.size == right.size == 1:
            return np.array([[left.item() * right.item() * row_sum(weight, self.n)]])
        wide = [np.broadcast_to(x, (len(x), self.n)) for x in (left * weight, right)]
        return np.asarray(wide[0] @ wide[1].T)


@record
class LagProduct:
    """One product of normalized treatments, the newest first, times each of its moderators."""

    product: Product
    moderators: FloatArray  # by fitted row; a single 1 for a plain effect
    columns: tuple[int, ...]  # their places among the effect columns

    @cached_property
    def newest(self) -> int:
        """The most recent lag in it."""
        return self.product[0][1]

    @cached_property
    def moderated(self) -> bool:
        """Whether its columns are more than the product itself."""
        return self.moderators.size > 1

    @property
    def oldest(self) -> int:
        """The earliest lag in it."""
        return max(lag + ztilde.width - 1 for ztilde, lag in self.product)


@record
class RescaledBlock:
    """The effect columns that are built from the same flips."""

    parts: tuple[LagProduct, ...]
    rescaling: FloatArray  # M^-1 N; for a plain lag, w_k

    @cached_property
    def columns(self) -> list[int]:
        """Their places among the effect columns."""
        return [column for part in self.parts for column in part.columns]

    def write(self, products: list[FloatArray], out: FloatArray) -> None:
        """Write the rescaled columns, given each part's product, into their places."""
        first = self.parts[0]
        if len(self.rescaling) == 1 and not first.moderated:
            np.multiply(products[0], self.rescaling[0, 0], out=out[..., first.columns[0], :])
            return
        pairs = zip(products, self.parts, strict=True)
        raw = np.concatenate([x[..., None, :] * part.moderators for x, part in pairs], axis=-2)
        out[..., self.columns, :] = self.rescaling.T @ raw


def sum_moments(parts: tuple[LagProduct, ...], lagged: LaggedRows) -> tuple[FloatArray, FloatArray]:
    """Return M and N."""
    edges = [0, *itertools.accumulate(len(part.columns) for part in parts)]
    sums = np.zeros((2, edges[-1], edges[-1]))
    for i, one in enumerate(parts):
        for j, other in enumerate(parts[: i + 1]):
            rows, columns = slice(*edges[i : i + 2]), slice(*edges[j : j + 2])
            for total, weight in zip(sums, lagged.moments(one.product, other.product), strict=True):
                total[rows, columns] = block = lagged.gram(one.moderators, weight, other.moderators)
                total[columns, rows] = block.T
    return sums[0], sums[1]


def group_parts(
    parts: list[LagProduct], lagged: LaggedRows, names: list[str]
) -> tuple[RescaledBlock, ...]:
    """Gather the parts that share their flips, and find each group's rescaling."""
    groups: dict[Any, tuple[LagProduct, ...]] = {}
    for part in parts:
        flips = tuple([(x.flips.name, x.one_flip or x.label, k) for x, k in part.product])
        groups[flips] = (*groups.get(flips, ()), part)
    return tuple([RescaledBlock(x, _rescaling(x, lagged, names)) for x in groups.values()])


def _rescaling(parts: tuple[LagProduct, ...], lagged: LaggedRows, names: list[str]) -> FloatArray:
    """Return M^-1 N."""
    if len(parts) == 1 and not parts[0].moderated:  # w_k, without the cost of matrices
        second, live = lagged.moments(parts[0].product, parts[0].product)
        if not (square := row_sum(second, lagged.n)):
            raise _constant(names[parts[0].columns[0]])
        return np.array([[row_sum(live, lagged.n) / square]])
    second, count = sum_moments(parts, lagged)
    mine = [names[column] for part in parts for column in part.columns]
    scale = np.sqrt(second.diagonal())
    if not scale.all():
        raise _constant(mine[scale.argmin()])
    unit = second / np.outer(scale, scale)
    if np.linalg.eigvalsh(unit)[0] < 1e-10:
        raise Refused(
            f"The effects {show_all(mine)} are collinear. Remove a moderator that is constant "
            "or repeats another, and centre one that lies far from 0."
        )
    return np.asarray(np.linalg.solve(unit, count / scale[:, None]) / scale[:, None])


def _constant(name: str) -> Refused:
    return Refused(
        f"The effect {name} is constant: in no fitted row could it have been otherwise. Check p, "
        "and any exposure, weight or moderator in that term."
    )


def write_columns(
    blocks: tuple[RescaledBlock, ...], lagged: LaggedRows, paths: Paths
) -> FloatArray:
    """Return the effect columns of these paths: batch by columns by rows."""
    value = normalized_values(blocks, paths).__getitem__
    out = empty_columns(blocks, lagged, paths)
    for block in blocks:
        block.write([lagged.multiply(part.product, value) for part in block.parts], out)
    return out


def centred_columns(
    blocks: tuple[RescaledBlock, ...], lagged: LaggedRows, paths: Paths
) -> FloatArray:
    """Return the effect columns with each treatment less its mean, and not normalized."""
    centred = functools.cache(lambda x: x.centred(paths[x.flips.name]))
    out = empty_columns(blocks, lagged, paths)
    for part in (part for block in blocks for part in block.parts):
        product = lagged.multiply(part.product, centred) * lagged.gain(part.product)
        for column, moderator in zip(part.columns, part.moderators, strict=True):
            np.multiply(product, moderator, out=out[:, column])
    return out


def empty_columns(
    blocks: tuple[RescaledBlock, ...], lagged: LaggedRows, paths: Paths
) -> FloatArray:
    """Return room for the effect columns of these paths."""
    q = sum([len(block.rescaling) for block in blocks])
    return np.empty((max(map(len, paths.values())), q, lagged.n))


def normalized_values(
    effects: tuple[RescaledBlock, ...], paths: Paths
) -> dict[NormalizedTreatment, FloatArray]:
    """Return every normalized treatment that the effects use, batch by timeline rows."""
    used = {x: None for effect in effects for part in effect.parts for x, _ in part.product}
    return {ztilde: ztilde.value(paths[ztilde.flips.name]) for ztilde in used}
