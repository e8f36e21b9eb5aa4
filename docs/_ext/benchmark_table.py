"""The directive ``benchmark``: the rows of benchmark.csv for the cases that it lists, one a line.

A line is a pattern for ``case | measure``, as for file names. One that finds no row is an error.
"""

import csv
from fnmatch import fnmatchcase
from pathlib import Path

from docutils.statemachine import StringList
from sphinx.util.docutils import SphinxDirective


class Benchmark(SphinxDirective):
    has_content = True

    def run(self) -> list:
        path = Path(self.env.srcdir, "benchmark.csv")
        self.env.note_dependency(str(path))
        rows = list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
        lines = [".. csv-table::", "   :header: Case, Measure, Ratio, Ours against theirs", ""]
        for pattern in self.content:
            found = [
                row for row in rows if fnmatchcase("{case} | {measure}".format(**row), pattern)
            ]
            if not found:
                raise self.error(f"benchmark.csv has no row {pattern!r}.")
            for row in found:
                cells = row["case"], row["measure"], f"{float(row['ratio']):g}", row["detail"]
                lines.append("   " + ",".join(f'"{cell}"' for cell in cells))
        return self.parse_text_to_nodes(StringList(lines, source=str(path)))


def setup(app) -> None:
    app.add_directive("benchmark", Benchmark)
