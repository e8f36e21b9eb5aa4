"""What each parameter is, and which of them add up to a total. No row of data is kept here."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import replace
from enum import Enum, auto
from operator import attrgetter
from typing import Any

import numpy as np

from ..arrays import FloatArray, IntArray, row_sum, take
from ..data.calendar import Clock
from ..errors import Refused, is_number, show, show_all, whole_number
from ..records import cached_property, record
from .columns import LaggedRows, LagProduct
from .normalized import Exposure, Spillover


@record
class Span:
    """The flips of one treatment that an effect column is made of."""

    treatment: str
    curve: str  # the impulse response that it belongs to
    arm: str | None  # the arm's label
    first: int
    last: int


@record
class LagWeights:
    """The main effect of one lag or block, as weights on the effect columns."""

    name: str
    first: int
    last: int
    weights: FloatArray
    # The same for its part in the mean outcome, on whenever possible less always off. That is
    # `weights` times the share of rows in which this lag was randomized.
    in_mean: FloatArray


class Estimand(Enum):
    """What an impulse response compares."""

    ARMS = auto()
    DOSE = auto()
    SPILLOVER = auto()
    SUSTAINED = auto()


@record
class ImpulseResponse:
    """The main effects of one treatment or arm, newest first."""

    members: tuple[str, ...]  # its treatment, arm or spillover; two for a rollout to all units
    treatment: str
    steps: tuple[LagWeights, ...]
    refusal: str | None  # why they cannot be summed
    weighted: bool  # by h, so that no baseline follows from them
    moderated: bool
    estimand: Estimand

    @property
    def term(self) -> str:
        """Its name."""
        return " + ".join(self.members)

    @property
    def matrix(self) -> FloatArray:
        """The weights, steps by effect columns."""
        return np.array([step.weights for step in self.steps])

    def total(self) -> FloatArray:
        """Return the weights of the total effect."""
        if self.refusal:
            raise Refused(self.refusal)
        return np.asarray(self.matrix.sum(axis=0))


@record
class ParameterInfo:
    """The parameters of a fit."""

    outcome: str
    names: tuple[str, ...]
    effects: IntArray  # the places of the effects among the parameters
    terms: dict[str, list[int]]  # the places of each term of the formula
    spans: tuple[tuple[Span, ...], ...]  # by effect column
    curves: tuple[ImpulseResponse, ...]
    rescaling: FloatArray  # params_tilde = rescaling @ effects
    clock: Clock
    intercept: bool  # whether the first parameter is one

    @property
    def effect_names(self) -> list[str]:
        """The names of the effect columns."""
        return [self.names[i] for i in self.effects]

    @property
    def controls(self) -> IntArray:
        """The places of the controls among the parameters."""
        return (np.bincount(self.effects, minlength=len(self.names)) == 0).nonzero()[0]

    @property
    def oldest_lags(self) -> IntArray:
        """The oldest lag in each effect column."""
        return np.array([max(span.last for span in spans) for spans in self.spans])

    @cached_property
    def last_lag(self) -> int:
        """K, the oldest lag in any effect."""
        return max([span.last for spans in self.spans for span in spans])

    def without_controls(self) -> ParameterInfo:
        """Return the effects alone."""
        names = tuple(self.effect_names)
        return replace(self, names=names, effects=np.arange(len(names)), terms={}, intercept=False)

    def resolve(self, term: Any) -> str:
        """Return the treatment or arm that `term` names; an arm's label alone will do."""
        spans = list(itertools.chain(*self.spans))
        known = list(dict.fromkeys(name for x in spans for name in (x.treatment, x.curve)))
        by_arm = list({x.curve for x in spans if x.arm == str(term)})
        found = [x for x in known if x == term] or by_arm
        if len(found) != 1:
            raise Refused(f"term={show(term)} is not one of {show_all(known)}. Name one of them.")
        return found[0]

    def curve(self, term: Any) -> ImpulseResponse:
        """Return the main effects that `term` picks."""
        name = None if term is None else self.resolve(term)
        found = [c for c in self.curves if c.term == name]
        found = found or [c for c in self.curves if name in (None, c.treatment)]
        if not found:
            raise Refused(
                "The formula has only interactions here, whose sum has no meaning. Add the main "
                "effects, as in lags(Z, 2, order=2)."
            )
        if len(found) == 1:
            return found[0]
        if _own_and_spillover(found):
            return _rollout(*found)
        raise Refused(
            f"A sum over {show_all(c.term for c in found)} has no meaning. Pick one with term=, "
            f"such as term={found[0].term!r}."
        )

    def totals(self) -> list[ImpulseResponse]:
        """Return every curve that has a total; with spillover, own and spillover together too."""
        curves = list(self.curves)
        if _own_and_spillover(curves):
            curves.append(_rollout(*curves))
        return [curve for curve in curves if not curve.refusal]

    def select(self, lags: Any, term: Any) -> IntArray:
        """Return the effect columns that involve these lags of this treatment or arm."""
        name = None if term is None else self.resolve(term)
        spans = [[s for s in x if name in (None, s.treatment, s.curve)] for x in self.spans]
        if any(s.curve == name for x in spans for s in x):
            spans = [[s for s in x if s.curve == name] for x in spans]
        if lags is None:
            return np.flatnonzero([bool(x) for x in spans])
        if is_number(lags) and lags == 0:
            lags = [0]
        if not isinstance(lags, Iterable) or isinstance(lags, str):
            raise Refused(
                f"lags must be a list; got {show(lags)}. Write [2] for lag 2 alone, or range(3) "
                "for lags 0 to 2."
            )
        # A list far longer than the fit's lags is refused without being read to its end.
        listed = itertools.islice(lags, 10 * self.last_lag + 1000)
        wanted = {whole_number(k, "Each of lags") for k in listed}
        blocks = {s: set(range(s.first, s.last + 1)) for x in spans for s in x}
        present = set().union(*blocks.values())
        if not wanted or wanted - present:
            raise Refused(
                f"lags=[{show_all(sorted(wanted))}] must be among the lags of the fit: "
                f"{show_all(sorted(present), 30)}."
            )
        for block in blocks.values():
            if block & wanted and block - wanted:
                raise Refused(
                    f"lags={sorted(wanted)} splits the exposure of lags {sorted(block)}. "
                    "List all of its lags, or none."
                )
        return np.flatnonzero([any(blocks[s] & wanted for s in x) for x in spans])


def _own_and_spillover(curves: list[ImpulseResponse]) -> bool:
    same = len(curves) == 2 and curves[0].treatment == curves[1].treatment
    return same and any(curve.estimand is Estimand.SPILLOVER for curve in curves)


def _rollout(one: ImpulseResponse, other: ImpulseResponse) -> ImpulseResponse:
    """Return the effect of treating a unit and all of its neighbours."""
    return ImpulseResponse(
        tuple(sorted(one.members + other.members)),
        one.treatment,
        tuple(sorted(one.steps + other.steps, key=lambda step: step.last)),
        one.refusal or other.refusal,
        one.weighted or other.weighted,
        one.moderated or other.moderated,
        Estimand.ARMS,
    )


def list_spans(parts: list[LagProduct], n_columns: int) -> tuple[tuple[Span, ...], ...]:
    """Return the flips of each effect column."""
    spans: list[tuple[Span, ...]] = [()] * n_columns
    for part in parts:
        found = []
        for x, lag in part.product:
            found.append(Span(x.flips.name, x.curve, x.arm_label, lag, lag + x.width - 1))
        for column in part.columns:
            spans[column] = tuple(found)
    return tuple(spans)


def trace_curves(
    parts: list[LagProduct], lagged: LaggedRows, n_columns: int
) -> tuple[ImpulseResponse, ...]:
    """Return each treatment's main effects, evaluated at the mean of their moderators."""
    by_curve: dict[str, list[LagProduct]] = {}
    for part in parts:
        if len(part.product) == 1:
            by_curve.setdefault(part.product[0][0].curve, []).append(part)
    return tuple(_trace(term, mine, lagged, n_columns) for term, mine in by_curve.items())


def _trace(
    term: str, parts: list[LagProduct], lagged: LaggedRows, n_columns: int
) -> ImpulseResponse:
    steps, n, table = [], lagged.n, np.zeros((len(parts), 2, n_columns))
    for i, part in enumerate(sorted(parts, key=attrgetter("newest"))):
        ((ztilde, lag),), weights, in_mean = part.product, table[i, 0], table[i, 1]
        swing = take(ztilde.swing, lagged.source[lag])
        if part.moderated:
            live, columns = take(ztilde.is_randomized, lagged.source[lag]), list(part.columns)
            weights[columns] = (part.moderators * (live / row_sum(live, n))).sum(axis=1)
            in_mean[columns] = (part.moderators * (swing / n)).sum(axis=1)
        else:
            weights[part.columns[0]], in_mean[part.columns[0]] = 1, row_sum(swing, n) / n
        steps.append(LagWeights(ztilde.name(lag), lag, lag + ztilde.width - 1, weights, in_mean))
    ztildes = list(dict.fromkeys([part.product[0][0] for part in parts]))
    weightings, refusal = {None if x.h is None else x.h.tobytes() for x in ztildes}, None
    if len(weightings) > 1:
        refusal = f"The lags of {term} have different weights h, so their sum has no meaning."
    for ztilde in ztildes:
        if isinstance(ztilde, Exposure) and not ztilde.rises:
            refusal = (
                f"The exposure {ztilde.label} does not go from 0 when always off to 1 when "
                "always on, so no sum with it is a total effect."
            )
    refusal = refusal and f"{refusal} Read the effects one by one, or use t_test."
    flags = weightings != {None}, any(x.moderated for x in parts)
    flips = ztildes[0].flips
    kind = Estimand.ARMS if flips.arms else Estimand.DOSE
    kind = Estimand.SPILLOVER if isinstance(ztildes[0], Spillover) else kind
    return ImpulseResponse((term,), flips.name, tuple(steps), refusal, *flags, kind)
