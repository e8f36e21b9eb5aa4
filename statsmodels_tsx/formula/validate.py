"""Formulas that would give a number with no meaning."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

import numpy as np

from ..designs.base import Assignment
from ..errors import Refused, as_code, show
from ..terms.columns import Product
from ..terms.normalized import NormalizedTreatment, Spillover
from .coding import lags_by_ztilde
from .evaluate import Evaluated
from .parse import Formula
from .treatments import EffectTerm


def _overlap(one: tuple[NormalizedTreatment, int], other: tuple[NormalizedTreatment, int]) -> bool:
    (a, k), (b, j) = one, other
    same_flips = a.flips is b.flips and isinstance(a, Spillover) == isinstance(b, Spillover)
    return same_flips and k < j + b.width and j < k + a.width


def _times_itself(term: str) -> Refused:
    return Refused(
        f"The term {show(term)} multiplies a flip by itself, which is no interaction. Multiply "
        "distinct lags, as in lags(Z, 2, order=2)."
    )


def check_products(formula: Formula, products: Mapping[str, list[Product]], held: bool) -> None:
    """Refuse interactions and exposures that the design gives no meaning."""
    for code in formula.squared:
        if code in products:
            raise _times_itself(f"{code}:{code}")
    for term in formula.terms:
        codes = [code for code in term if code in products]
        if len(codes) > 1 or any(len(products[code][-1]) > 1 for code in codes):
            atoms = [list(dict.fromkeys(itertools.chain(*products[code]))) for code in codes]
            _check_interaction(":".join(term), atoms, held)
    if len(products) > 1:
        _check_overlap(products)


def _check_overlap(products: Mapping[str, list[Product]]) -> None:
    placed: dict[tuple[str, bool, int], tuple[NormalizedTreatment, int, str]] = {}
    for code, listed in products.items():
        for ztilde, lag in itertools.chain(*listed):
            for k in range(lag, lag + ztilde.width):
                key = (ztilde.flips.name, isinstance(ztilde, Spillover), k)
                other, at, where = placed.setdefault(key, (ztilde, lag, code))
                same = other is ztilde and at == lag
                if not (same or (ztilde.one_flip and other.one_flip and ztilde.h is other.h)):
                    raise Refused(
                        f"The terms {show(where)} and {show(code)} overlap: "
                        f"{other.name(at)} and {ztilde.name(lag)} both use lag {k}. "
                        "Give each flip to one lag or block, with one weight."
                    )


def _check_interaction(
    term: str, factors: list[list[tuple[NormalizedTreatment, int]]], held: bool
) -> None:
    for left, right in itertools.combinations(factors, 2):
        if any(_overlap(a, b) for a in left for b in right):
            raise _times_itself(term)
    ztildes = [ztilde for ztilde, _ in itertools.chain(*factors)]
    if held:
        why = "flips are held for a window, so that several lags are one flip"
    elif not all(c.flips.independent_in_time for c in ztildes):
        why = "the flips of a block depend on each other"
    elif any(isinstance(c, Spillover) for c in ztildes):
        why = "neighbours share the flips of a spillover"
    else:
        return
    raise Refused(f"The interaction in {show(term)} is refused: {why}. Use plain lags.")


def check_no_skipped_lags(products: Mapping[str, list[Product]], held: bool) -> None:
    """Refuse to leave out a lag that goes with those that are fitted."""
    for ztilde, used in lags_by_ztilde(itertools.chain(*products.values())).items():
        if (held or not ztilde.flips.independent_in_time) and len(used) <= max(used):
            raise Refused(
                f"The formula has lags {sorted(used)} of {ztilde.label}, but with windows or "
                "blocks the lags that it skips would leak into them. Use "
                f"lags({as_code(ztilde.flips.name)}, {max(used)})."
            )


def check_distinct(treatments: Mapping[str, Assignment]) -> None:
    """Refuse one treatment under two names, whose lags would pass for independent."""
    for one, other in itertools.combinations(treatments.values(), 2):
        if one.observed.any() and np.array_equal(one.observed, other.observed):
            raise Refused(
                f"Treatments {show(one.name)} and {show(other.name)} are the same in every row. "
                "Use one name for one treatment."
            )


def check_covariates(
    formula: Formula, values: Mapping[str, Evaluated], absorbed: list[str], safe_outcome_lag: int
) -> None:
    """Refuse controls and moderators that the flips in the fit can move.

    The outcome and the treatment are safe from `safe_outcome_lag` periods back.
    """
    # The variables that make each treatment, with how far back it reads them.
    sources = sorted(
        {x for v in values.values() if isinstance(v.value, EffectTerm) for x in v.reads}
    )
    outcome = {name for name, lag in values[formula.outcome].reads if lag == 0}
    asked = [(f"absorb={name!r}", frozenset({(name, 0)}), safe_outcome_lag) for name in absorbed]
    for code in dict.fromkeys(itertools.chain(*formula.terms)):
        found = values[code]
        if isinstance(found.value, EffectTerm):  # Its p and h need only precede their own flip.
            asked.append((code, frozenset(x for x in found.aside if not x[1]), 1))
        else:
            asked.append((code, found.reads, safe_outcome_lag))
    for code, reads, safe in asked:
        for name, inner in sources:
            lags = [lag for other, lag in reads if other == name]
            if lags and min(lags) < safe + inner:
                raise Refused(
                    f"The term {show(code)} uses the treatment {show(name)} as a control or "
                    f"moderator. Write its effects as lags({as_code(name)}, K), and a moderated "
                    f"one as lags({as_code(name)}, K):x. Only lag({as_code(name)}, "
                    f"{safe_outcome_lag + inner}) or older may be a control or moderator."
                )
        if outcome and outcome <= {name for name, lag in reads if lag < safe}:
            raise Refused(
                f"The term {show(code)} uses the outcome from a time that the flips in the fit can "
                f"reach, which would absorb their effect. Use lag({formula.outcome}, {safe}) "
                "or older."
            )
