"""From an effect term to its ztildes: bind each treatment to its design, then normalize it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, FloatArray, IntArray, collapse, first_rows, pair_codes
from ..data.table import is_vector
from ..data.timeline import LONGEST_LAG
from ..data.values import distinct
from ..data.windows import Grid, align_windows, coded_washout
from ..designs import Bernoulli, Design
from ..designs.base import Assignment, needs_panel, refuse_change
from ..designs.bernoulli import KnownMoments
from ..errors import Refused, show, show_all, whole_number
from ..records import record
from ..terms.columns import Product
from ..terms.normalized import Arm, Exposure, NormalizedTreatment, Spillover

MOST_EFFECTS = 2000
UNDRAWN = object()  # stands for a treatment that planning will draw


@dataclass(eq=False)
class Request:
    """The arguments of an effect transform: a treatment, and how to normalize it."""

    values: Any
    kind: str = "plain"  # or "exposure", "spillover"
    p: Any = None
    mean: Any = None
    var: Any = None
    h: Any = None
    g: Any = None
    width: int = 1
    neighbors: Any = None
    treatment: str = "Z"  # its name, as the formula spells it

    def column(self, grid: Grid) -> pd.Series:
        """Return the treatment by the caller's rows."""
        return grid.table.align(self.values, f"Treatment {show(self.treatment)}")

    @property
    def own_design(self) -> Design | None:
        """The law that the term itself gives, if any."""
        if self.p is not None:
            return Bernoulli(self.p)
        return None if self.mean is None else KnownMoments(self.mean, self.var)


@record
class EffectTerm:
    """Products of lags of one normalized treatment: (0,) is lag 0, and (0, 1) an interaction."""

    request: Request
    products: tuple[tuple[int, ...], ...]

    def shifted(self, k: int) -> EffectTerm:
        """Return the same term, k periods earlier."""
        products = tuple(tuple(read_lag(lag + k) for lag in lags) for lags in self.products)
        return EffectTerm(self.request, products)


def read_lag(k: Any, what: str = "A lag") -> int:
    """Return one lag."""
    lag = whole_number(k, what)
    if lag >= LONGEST_LAG:
        raise Refused(f"{what} of {lag} periods is longer than any data. Use a smaller one.")
    return lag


def refuse_many_effects(count: int) -> None:
    """Refuse a formula that would exhaust memory, before anything is allocated."""
    if count > MOST_EFFECTS:
        raise Refused(
            f"The formula asks for more than {MOST_EFFECTS:,} effect columns. Use fewer lags, "
            "fewer levels in a moderator, a lower order, or coarser periods."
        )


def _same_law(one: Assignment, other: Assignment) -> bool:
    if len(one.arms) != len(other.arms) or not np.array_equal(one.observed, other.observed):
        return False
    return bool(np.allclose(one.moments, other.moments, rtol=1e-9, atol=0))


def bind_treatments(
    requests: list[Request], grid: Grid, design: Design | None
) -> dict[str, Assignment]:
    """Return each treatment's flips. `design` serves the terms that give no law of their own."""
    laws = {request: request.own_design for request in requests}
    # A design that serves no term must still agree with all of them.
    idle = all(law is not None for law in laws.values())
    found = {}
    for name in dict.fromkeys(request.treatment for request in requests):
        mine = [request for request in laws if request.treatment == name]
        designs = [law for request in mine if (law := laws[request]) is not None]
        if design is not None and (idle or len(designs) < len(mine)):
            designs.insert(0, design)
        if not designs:
            raise Refused(
                f"No probability is given for {show(name)}. Pass p= (such as p=0.5) or design=; it "
                "is never estimated from the data."
            )
        values = None if mine[0].values is UNDRAWN else mine[0].column(grid)
        flips, *others = (law._bind(grid, name, values) for law in designs)
        for other in others:
            if not _same_law(flips, other):
                raise Refused(
                    f"Treatment {show(name)} is given two different laws: {flips.description}; "
                    f"and {other.description}. Give p once."
                )
        found[name] = flips
    return found


def _without_other_phases(request: Request, grid: Grid, law: Design, chosen: BoolArray) -> Request:
    """Return the request with no treatment where, outside the subset, it is no arm at all."""
    values = request.column(grid)

    def is_read(some: pd.Series) -> bool:
        try:
            law._read(some, request.treatment)
        except Refused:
            return False
        return True

    if is_read(values):
        return request
    codes = distinct(values, f"Treatment {show(request.treatment)}")[0]
    found, first = np.unique(codes, return_index=True)
    foreign = [x for x, row in zip(found, first, strict=True) if not is_read(values.iloc[[row]])]
    return replace(request, values=values.astype(object).mask(np.isin(codes, foreign) & ~chosen))


def _left_blank(request: Request, grid: Grid, rows: BoolArray | None) -> Request:
    """Return the request with no treatment in these rows of the timeline."""
    if rows is None:
        return request
    blank = np.zeros(len(grid.table), dtype=bool)
    blank[grid.line.order] = rows
    return replace(request, values=request.column(grid).astype(object).mask(blank))


def bind_observed(
    requests: list[Request],
    grid: Grid,
    design: Design | None,
    window_length: int | None,
    chosen: BoolArray | None,
) -> tuple[Grid, Design | None, dict[str, Assignment]]:
    """Return the rows and the design, aligned to the switches, and each treatment's flips."""
    read, note = {}, ""
    for i, request in enumerate(requests if chosen is not None or grid.window is not None else ()):
        law, name = request.own_design or design, request.treatment
        if law is None or request.values is UNDRAWN:
            continue
        if chosen is not None:
            requests[i] = request = _without_other_phases(request, grid, law, chosen)
        if grid.window is not None:
            read[name] = law._read(grid.sort(request.column(grid)), name)
    if read and window_length is not None:
        grid, note = align_windows(grid, window_length, list(read.values()))
    washouts = {name: x for name in read if (x := coded_washout(grid, *read[name])) is not None}
    if washouts:
        requests = [_left_blank(x, grid, washouts.get(x.treatment)) for x in requests]
        note += "; " * bool(note) + "the periods that are off in every window are washouts"
    try:
        flips = bind_treatments(requests, grid, design)
    except Refused:
        served = next((x for x in requests if x.own_design is None), None)
        if design is None or served is None or served.values is UNDRAWN:
            raise
        values = served.column(grid)
        design = design._aligned(grid, *design._read(grid.sort(values), served.treatment))
        flips = bind_treatments(requests, grid, design)
    if note:
        flips = {k: replace(x, description=f"{x.description}; {note}") for k, x in flips.items()}
    return grid, design, flips


def without_redraws(flips: Assignment) -> Assignment:
    """Return a treatment whose past is a control or moderator, with no way to redraw it.

    A redrawn path would leave that column as it was, so a test on it would not be exact.
    """
    if flips.groups is not None:
        raise Refused(
            f"The past of {show(flips.name)} can be a control or moderator only if its flips are "
            f"independent, but the design is {flips.description}. Remove that term."
        )
    words = f"{flips.description}; its own past is a control or moderator"
    return replace(flips, sampler=None, description=words)


@record
class Normalizer:
    """Makes each distinct ztilde once, so that equal ztildes are one object."""

    grid: Grid
    flips: dict[str, Assignment]
    # For each, the rows with a value or in a washout, if those are more than it observed.
    known: dict[str, BoolArray | None] = field(default_factory=dict)
    _made: dict[Any, list[NormalizedTreatment]] = field(default_factory=dict)

    def expand(self, term: EffectTerm) -> list[Product]:
        """Return the term's products, once for every choice of arms."""
        ztildes = self._ztildes(term.request)
        refuse_many_effects(sum(len(ztildes) ** len(lags) for lags in term.products))
        products: list[Product] = []
        for size, group in itertools.groupby(term.products, key=len):
            choices = itertools.product(itertools.product(ztildes, repeat=size), group)
            products += [tuple(zip(arms, lags, strict=True)) for arms, lags in choices]
        return products

    def _ztildes(self, request: Request) -> list[NormalizedTreatment]:
        """Return the request's ztilde, or one for each arm."""
        flips = self.flips[request.treatment]
        h = None if request.h is None else self._weights(request.h, flips)
        detail = (None if h is None else h.tobytes(), request.g, id(request.neighbors))
        key = (flips.name, request.kind, request.width, *detail)
        if key not in self._made:
            if request.kind == "plain":
                self._made[key] = _plain(flips, h, self.known.get(flips.name, flips.is_observed))
            else:
                self._refuse_dependence(request.kind, flips)
                maker = self._exposure if request.kind == "exposure" else self._spillover
                self._made[key] = [maker(request, flips)]
        return self._made[key]

    def _weights(self, h: Any, flips: Assignment) -> FloatArray:
        grid, known, remedy = self.grid, flips.is_observed, "Give each window one weight."
        if len(flips.is_certain) > 1 and flips.is_certain.any():  # No flip there needs a weight.
            known = ~flips.is_certain & (True if known is None else known)
        weights = collapse(grid.numbers(h, "h", known))
        refuse_change(grid, grid.window_id, weights, known, "h", "window", remedy)
        return weights

    def _refuse_dependence(self, kind: str, flips: Assignment) -> None:
        if len(flips.arms) != 2:
            raise Refused(f"The {kind} needs a treatment with two arms. Use lags() instead.")
        held = self.grid.window is not None and kind == "exposure"
        shared = kind == "spillover" and not flips.independent_units
        if held or shared or not flips.independent_in_time:
            why = "flips are held for a window" if held else f"the design is {flips.description}"
            raise Refused(
                f"The {kind} is made of flips that must be independent, but {why}. Use plain lags"
                f"{', or reduce the data to one row for each window' if held else ''}."
            )
        if kind == "exposure" and flips.adaptive:
            raise Refused(
                "The chance of an exposure is unknown under an adaptive design, since p on the "
                "paths not taken was never recorded. Use plain lags."
            )

    def _exposure(self, request: Request, flips: Assignment) -> NormalizedTreatment:
        g, width = request.g, request.width
        if width > self.grid.line.longest:
            raise Refused(f"It spans {width} lags, more than the data has. Use a shorter block.")
        known = self.grid.line.reaches(list(range(width)), flips.is_observed)
        if callable(g):
            word, threshold, table = getattr(g, "__name__", "g").strip("<>"), 0, _tabulate(g, width)
        else:
            word, table = g, None
            threshold = {"all": width, "any": 1, "majority": width // 2 + 1}[g]
        label = f"{flips.name}.{word}"
        return Exposure(flips, label, flips.name, None, known, width, threshold, table)

    def _spillover(self, request: Request, flips: Assignment) -> NormalizedTreatment:
        grid = self.grid
        needs_panel(grid, "spillover")
        lists = _read_neighbors(request.neighbors, grid.line.units)
        count = np.array([len(x) for x in lists])[grid.unit]
        rows = np.repeat(np.arange(len(grid)), count)
        sizes = np.bincount(grid.unit)
        theirs = np.concatenate([np.tile(x, n) for x, n in zip(lists, sizes, strict=True)])
        codes = pair_codes(
            np.append(grid.unit, theirs).astype(np.intp), np.append(grid.period, grid.period[rows])
        )
        sources = first_rows(codes)[codes[len(grid) :]]
        usable = self.known.get(flips.name, flips.is_observed)
        usable = np.ones(len(grid), dtype=bool) if usable is None else usable
        seen = np.append(usable, False)[np.minimum(sources, len(grid))]
        known = usable & (np.bincount(rows[~seen], minlength=len(grid)) == 0)
        if grid.window_id is not None:
            _refuse_other_windows(grid, rows[known[rows]], sources[known[rows]])
        starts = np.append(0, np.cumsum(count * known))
        label = f"{flips.name}.spill"
        return Spillover(flips, label, label, None, known, starts, sources[known[rows]])


def _plain(
    flips: Assignment, h: FloatArray | None, known: BoolArray | None
) -> list[NormalizedTreatment]:
    if len(flips.arms) <= 2:
        return [NormalizedTreatment(flips, flips.name, flips.name, h, known)]
    labels = {arm: f"{flips.name}[T.{label}]" for arm, label in enumerate(flips.arms) if arm}
    return [Arm(flips, label, label, h, known, arm) for arm, label in labels.items()]


def _refuse_other_windows(grid: Grid, rows: IntArray, sources: IntArray) -> None:
    """Refuse neighbours that switch at other times, whose share no window would hold fixed."""
    assert grid.window_id is not None
    mine, theirs = grid.window_id[rows], grid.window_id[sources]
    pairs = (mine, theirs), (mine, grid.unit[sources]), (theirs, grid.unit[rows])
    if len({pair_codes(*pair).max(initial=0) for pair in pairs}) > 1:
        raise Refused(
            "A unit and its neighbours must switch at the same times, but their windows differ. "
            "Give window= as a length, or reduce the data to one row for each common window."
        )


def _tabulate(g: Callable[[Any], Any], width: int) -> BoolArray:
    table = []
    for block in np.array(list(itertools.product((0, 1), repeat=width))):
        try:
            value = g(block)
        except Exception as error:
            raise Refused(
                f"g fails on the block {block}: {error}. It gets one array, the newest flip first."
            ) from error
        if np.ndim(value) or value not in (0, 1):
            raise Refused(f"g must return 0 or 1, but gives {show(value)} for {block}.")
        table.append(bool(value))
    return np.array(table)


def _read_neighbors(neighbors: Any, units: tuple[Any, ...]) -> list[list[int]]:
    if isinstance(neighbors, pd.Series):
        neighbors = neighbors.to_dict()
    if not isinstance(neighbors, Mapping):
        raise Refused(f"neighbors must map each unit to a list of units; got {show(neighbors)}.")
    code = {unit: i for i, unit in enumerate(units)}
    lists = []
    for unit in units:
        theirs: Any = neighbors.get(unit)
        if not (is_vector(theirs) or isinstance(theirs, (set, frozenset))):
            raise Refused(f"neighbors has no list for unit {show(unit)}. Give it one, even [].")
        wrong = [x for x in theirs if x not in code or x == unit]
        if wrong:
            raise Refused(
                f"neighbors gives unit {show(unit)} the neighbour {show(wrong[0])}. List only "
                f"other units of the data ({show_all(units)})."
            )
        lists.append(sorted({code[x] for x in theirs}))
    return lists
