"""A summary as text, HTML, LaTeX or CSV. Names and labels stay text in all of them."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

WIDTH, CELL = 80, 9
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


def _text_row(row: tuple[str, ...]) -> list[str]:
    cells = "".join(" " + cell.rjust(CELL - 1) for cell in row[1:])
    room = WIDTH - len(cells)
    if len(row[0]) <= room:
        return [row[0].ljust(room) + cells]
    return [*_wrap(row[0], rest="  "), cells.rjust(WIDTH)]


class _Sheet:
    """The four renderings, shared by statsmodels' two kinds of summary."""

    extra_txt: Any

    def _fill(
        self, title: str, facts: tuple[tuple[str, str], ...], blocks: list[Block], notes: list[str]
    ) -> None:
        self._title, self._facts, self._blocks, self._given_notes = title, facts, blocks, notes

    @property
    def _notes(self) -> list[str]:
        extra = self.extra_txt or []
        return [*self._given_notes, *(extra.split("\n") if isinstance(extra, str) else extra)]

    def as_text(self) -> str:
        """Return the summary as text, 80 columns wide."""
        lines = [line.center(WIDTH).rstrip() for line in _wrap(self._title)] + ["=" * WIDTH]
        for key, value in self._facts:
            lines += _wrap(value, f"{key}:".ljust(12), " " * 12)
        for block in self._blocks:
            lines += ["=" * WIDTH, *_text_row(block.header)]
            for rows in filter(None, (block.rows, block.totals)):
                lines += ["-" * WIDTH, *(line for row in rows for line in _text_row(row))]
            lines += ["-" * WIDTH] * bool(block.remarks)
            lines += [line for remark in block.remarks for line in _wrap(remark, rest="  ")]
        lines.append("=" * WIDTH)
        lines += [line for note in self._notes for line in _wrap(note, rest="  ")]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""

        def row(cells: tuple[str, ...], tag: str = "td", style: str = "") -> str:
            head = f'<th style="text-align: left">{html.escape(cells[0])}</th>'
            rest = "".join(f"<{tag}{style}>{html.escape(x)}</{tag}>" for x in cells[1:])
            return f"<tr>{head}{rest}</tr>"

        table = '<table class="simpletable">'
        parts = ['<div class="tex2jax_ignore mathjax_ignore">', table]
        parts.append(f"<caption>{html.escape(self._title)}</caption>")
        parts += [
            *(row(fact, style=' style="text-align: left"') for fact in self._facts),
            "</table>",
        ]
        for block in self._blocks:
            parts += [
                table,
                row(block.header, "th"),
                *map(row, block.rows + block.totals),
                "</table>",
            ]
            parts += [f"<p>{html.escape(remark)}</p>" for remark in block.remarks]
        return "\n".join([*parts, *(f"<p>{html.escape(x)}</p>" for x in self._notes), "</div>"])

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, which needs no package."""

        def table(columns: str, *groups: tuple[tuple[str, ...], ...]) -> list[str]:
            lines = [r"\begin{center}", rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
            for rows in filter(None, groups):
                lines += [" & ".join(x.translate(_LATEX) for x in row) + r" \\" for row in rows]
                lines.append(r"\hline")
            return [*lines, r"\end{tabular}", r"\end{center}"]

        def paragraphs(texts: Any) -> list[str]:
            return [rf"\noindent {text.translate(_LATEX)}\par" for text in texts]

        lines = [rf"\begin{{center}}\textbf{{{self._title.translate(_LATEX)}}}\end{{center}}"]
        lines += [rf"\label{{{label}}}"] * bool(label) + table(r"lp{0.7\linewidth}", self._facts)
        for block in self._blocks:
            lines += table("lrrrrrr", (block.header,), block.rows, block.totals)
            lines += paragraphs(block.remarks)
        return "\n".join(lines + paragraphs(self._notes))

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        writer.writerows([(self._title,), *self._facts])
        for block in self._blocks:
            writer.writerows(
                [block.header, *block.rows, *block.totals, *zip(block.remarks, strict=True)]
            )
        writer.writerows(zip(self._notes, strict=True))
        return out.getvalue()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__


class Summary(_Sheet, summary.Summary):
    """A statsmodels summary; `tables` holds the facts, the effects and the controls."""

    def __init__(
        self, title: str, facts: tuple[tuple[str, str], ...], blocks: list[Block], notes: list[str]
    ) -> None:
        summary.Summary.__init__(self)
        self._fill(title, facts, blocks, notes)
        self.tables = [SimpleTable(list(facts), title=title)]
        for block in blocks:
            rows = block.rows + block.totals
            stubs = [row[0] for row in rows]
            self.tables.append(SimpleTable([row[1:] for row in rows], block.header[1:], stubs))


class Summary2(_Sheet, summary2.Summary):
    """The same summary, with data frames for `tables`."""

    def __init__(self, sheet: Summary, frames: list[pd.DataFrame]) -> None:
        summary2.Summary.__init__(self)
        self._fill(sheet._title, sheet._facts, sheet._blocks, sheet._notes)
        self.title, self.tables = sheet._title, [pd.DataFrame(list(sheet._facts)), *frames]
