"""A summary as text, HTML, LaTeX or CSV. Names and labels stay text in all of them."""

from __future__ import annotations

import copy
import csv
import html
import io
import itertools
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH, CELL = 80, 9
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*(e[+-]?\d+)?%?|inf)")
_LATEX = {
    **{ord(x): "\\" + x for x in "&%$#_{}"},
    **{ord(x): f"{{{x}}}" for x in "[]*"},
    **{
        ord(x): f"\\text{name}{{}}"
        for x, name in zip(
            "\\~^<>|",
            ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"),
            strict=True,
        )
    },
}


@dataclass(frozen=True)
class Block:
    """A table of estimates, and the sentences that follow it."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    totals: tuple[tuple[str, ...], ...] = ()
    remarks: tuple[str, ...] = ()


def _wrap(text: str, first: str = "", rest: str = "") -> list[str]:
    return textwrap.wrap(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _text_row(row: Sequence[str]) -> list[str]:
    cells = "".join(" " + cell.rjust(CELL - 1) for cell in row[1:])
    room = WIDTH - len(cells)
    if len(row[0]) <= room:
        return [row[0].ljust(room) + cells]
    return [*_wrap(row[0], rest="  "), cells.rjust(WIDTH)]


def _latex(text: str) -> str:
    return text.translate(_LATEX)


def _inert(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    start = text.strip()
    return f"'{text}" if start.startswith(tuple("=+-@")) and not _NUMBER.fullmatch(start) else text


def _csv(rows: Sequence[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return out.getvalue()


class Table(SimpleTable):
    """statsmodels' table, which on its own would let a label through as markup."""

    @classmethod
    def like(cls, other: SimpleTable) -> Table:
        """Return a table with the rows and the look of one of statsmodels'."""
        table = cls([], title=other.title, txt_fmt=other.output_formats["txt"])
        table.extend(other)
        return table

    def _escaped(self, escape: Callable[[str], str]) -> Table:
        table = copy.deepcopy(self)
        table.title = self.title and escape(self.title)
        for cell in itertools.chain(*table):
            if cell.data and isinstance(cell.data, str):
                cell.data = escape(cell.data)
        return table

    def as_html(self, **fmt: Any) -> Any:
        return SimpleTable.as_html(self._escaped(html.escape), **fmt)

    def as_latex_tabular(self, center: bool = True, **fmt: Any) -> Any:
        fmt = {"replacements": {}, **fmt}
        return SimpleTable.as_latex_tabular(self._escaped(_latex), center, **fmt)

    def as_csv(self, **fmt: Any) -> Any:
        fmt = {"colwidths": 0, "title_align": "l", **fmt}  # A quote must open its field.
        return SimpleTable.as_csv(self._escaped(lambda text: _csv([[text]])[:-1]), **fmt)


class _Facts(Table):
    """Rows of a name and a sentence."""


class _Estimates(Table):
    """A block as a table. Its remarks leave the summary when it does."""

    def __init__(self, block: Block) -> None:
        rows = block.rows + block.totals
        super().__init__([row[1:] for row in rows], block.header[1:], [row[0] for row in rows])
        self.corner, self.remarks = block.header[0], block.remarks
        for row in self[1 + len(block.rows) :]:
            row.is_total = True


def _sections(table: SimpleTable) -> Iterator[tuple[bool, list[list[str]]]]:
    """Yield the header, the body and the totals: whether it is the header, and its cells."""
    for (is_header, _), group in itertools.groupby(
        table, lambda row: (row.datatype == "header", hasattr(row, "is_total"))
    ):
        rows = [[cell.format(0, "txt") for cell in row] for row in group]
        if is_header:
            rows[0][0] = rows[0][0] or getattr(table, "corner", "")
        yield is_header, rows


def _text_lines(table: SimpleTable) -> list[str]:
    sections = [rows for _, rows in _sections(table)]
    if isinstance(table, _Facts):
        facts = itertools.chain(*sections)
        return [
            x for key, *rest in facts for x in _wrap(" ".join(rest), f"{key}:".ljust(12), " " * 12)
        ]
    if isinstance(table, _Estimates):
        parts = [[line for row in rows for line in _text_row(row)] for rows in sections]
        parts.append([line for remark in table.remarks for line in _wrap(remark, rest="  ")])
        return [line for part in parts if part for line in ("-" * WIDTH, *part)][1:]
    untitled = copy.copy(table)
    untitled.title = ""
    return [untitled.as_text(table_dec_above="", table_dec_below="")] if table else []


class _Sheet:
    """The four renderings, shared by statsmodels' two kinds of summary."""

    tables: list[Any]
    extra_txt: Any
    title: str | None = None
    _notes: list[str]  # apart from extra_txt, so that add_extra_txt cannot replace a warning

    def _simple_tables(self) -> list[SimpleTable]:
        return self.tables

    def _parts(self) -> Iterator[tuple[str, SimpleTable, Sequence[str]]]:
        """Yield each table, between its title and its remarks."""
        for i, table in enumerate(self._simple_tables()):
            title = self.title if self.title and not i else table.title
            yield title or "", table, getattr(table, "remarks", ())

    def _footer(self) -> list[str]:
        extra = self.extra_txt or []
        return [*self._notes, *(extra.split("\n") if isinstance(extra, str) else extra)]

    def as_text(self) -> str:
        """Return the summary as text, 80 columns wide unless an added table is wider."""
        lines = []
        for title, table, _ in self._parts():
            lines += [line.center(WIDTH).rstrip() for line in _wrap(title)]
            lines += ["=" * WIDTH, *_text_lines(table)]
        notes = [line for note in self._footer() for line in _wrap(note, rest="  ")]
        return "\n".join([*lines, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        left = ' style="text-align: left"'
        right = ' style="text-align: right; padding-left: 1em"'
        lines = ['<div class="tex2jax_ignore mathjax_ignore">']
        for title, table, remarks in self._parts():
            lines.append('<table class="simpletable">')
            lines += [f"<caption>{html.escape(title)}</caption>"] * bool(title)
            for is_header, rows in _sections(table):
                tag = "th" if is_header else "td"
                style = left if isinstance(table, _Facts) else right
                for stub, *cells in (map(html.escape, row) for row in rows):
                    rest = "".join(f"<{tag}{style}>{cell}</{tag}>" for cell in cells)
                    lines.append(f"<tr><th{left}>{stub}</th>{rest}</tr>")
            lines += ["</table>", *(f"<p>{html.escape(x)}</p>" for x in remarks)]
        return "\n".join([*lines, *(f"<p>{html.escape(x)}</p>" for x in self._footer()), "</div>"])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, which needs no package."""
        lines, labels = [], [rf"\label{{{label}}}"] * bool(label)
        for title, table, remarks in self._parts():
            columns = "r" * (max(map(len, table), default=1) - 1)
            columns = r"p{0.7\linewidth}" * len(columns) if isinstance(table, _Facts) else columns
            lines += [rf"\begin{{center}}\textbf{{{_latex(title)}}}\end{{center}}"] * bool(title)
            lines += [*labels, r"\begin{center}", rf"\begin{{tabular}}{{l{columns}}}", r"\hline"]
            for _, rows in _sections(table):
                lines += [*(" & ".join(map(_latex, row)) + r" \\" for row in rows), r"\hline"]
            lines += [r"\end{tabular}", r"\end{center}"]
            lines += [rf"\noindent {_latex(x)}\par" for x in remarks]
            labels = []
        return "\n".join(lines + [rf"\noindent {_latex(x)}\par" for x in self._footer()])

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        lines = []
        for title, table, remarks in self._parts():
            lines += [[title]] * bool(title) + [row for _, rows in _sections(table) for row in rows]
            lines += [[x] for x in remarks]
        return _csv(lines + [[x] for x in self._footer()])

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Sheet, summary.Summary):
    """A statsmodels summary; `tables` holds the facts, the effects and the controls."""

    def __init__(
        self, title: str, facts: tuple[tuple[str, str], ...], blocks: list[Block], notes: list[str]
    ) -> None:
        summary.Summary.__init__(self)
        self.tables = [_Facts(list(facts), title=title), *map(_Estimates, blocks)]
        self._notes = notes

    def add_table_params(self, *args: Any, **kwargs: Any) -> None:
        """Add statsmodels' table of a fit's parameters."""
        super().add_table_params(*args, **kwargs)
        self.tables[-1] = Table.like(self.tables[-1])

    def add_table_2cols(self, *args: Any, **kwargs: Any) -> None:
        """Add statsmodels' table of names and values in two columns."""
        super().add_table_2cols(*args, **kwargs)
        self.tables[-1] = Table.like(self.tables[-1])


class Summary2(_Sheet, summary2.Summary):
    """The same summary, with data frames for `tables`: the facts and the parameters.

    With a `float_format`, such as ``"%.6f"``, the parameters are one table in that format.
    """

    def __init__(
        self, sheet: Summary, parameters: pd.DataFrame, float_format: str | None = None
    ) -> None:
        summary2.Summary.__init__(self)
        facts, *estimates = sheet.tables
        self.title, facts.title, self._notes = facts.title, "", sheet._notes
        self.add_array(facts.data, align="l")
        # Until it is edited, each frame listed here is shown as `summary` shows it.
        self._layouts = [(self.tables[0], self.tables[0].copy(), [facts])]
        if float_format is None:
            self.add_df(parameters)
            self._layouts.append((parameters, parameters.copy(), estimates))
        else:
            self.add_df(parameters, float_format=float_format)
            self._notes = [x for table in estimates for x in table.remarks] + self._notes

    def add_df(self, *args: Any, **kwargs: Any) -> None:
        """Add a data frame, as in statsmodels."""
        del self.settings[len(self.tables) :]  # those of tables that were popped
        super().add_df(*args, **kwargs)

    def _simple_tables(self) -> list[SimpleTable]:
        tables = []
        for i, frame in enumerate(self.tables):
            settings = self.settings[i] if i < len(self.settings) else {}
            layouts = [layout for x, was, layout in self._layouts if x is frame and x.equals(was)]
            tables += layouts[0] if layouts else [_from_frame(frame, **settings)]
        return tables


def _from_frame(
    frame: pd.DataFrame,
    index: bool = True,
    header: bool = True,
    float_format: str = "%.4f",
    align: str = "r",
) -> SimpleTable:
    cells = [
        [float_format % x if pd.api.types.is_float(x) else str(x) for x in row]
        for row in frame.astype(object).to_numpy()
    ]
    headers, stubs = list(map(str, frame.columns)) * header, list(map(str, frame.index)) * index
    return SimpleTable(cells, headers, stubs, data_aligns=align)
