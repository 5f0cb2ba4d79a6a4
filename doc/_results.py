"""The directive ``results``: a benchmark's table, with its command, version and use in tuning.

``benchmarks/run.py`` finds its commands in these directives, so ``:command:`` comes first.
"""

from pathlib import Path

from docutils import nodes
from docutils.parsers.rst import directives
from docutils.statemachine import StringList
from sphinx.util.docutils import SphinxDirective

TUNING = {
    "yes": "These data served for tuning.",
    "seeds": "These cases served for tuning, with other seeds.",
    "no": "These data did not serve for tuning.",
}


class Results(SphinxDirective):
    """``:tuned:`` is a key of `TUNING`, or a sentence for a table whose rows differ in that."""

    required_arguments = 1
    option_spec = dict.fromkeys(["command", "tuned"], directives.unchanged_required)

    def run(self):
        path = Path(self.env.srcdir, "results", f"{self.arguments[0]}.csv")
        self.env.note_dependency(str(path))
        stamp, *rows = path.read_text(encoding="utf-8").splitlines()
        origin = f"from {stamp.removeprefix('# ')}"
        tuned = TUNING.get(self.options["tuned"], self.options["tuned"])
        lines = [".. csv-table::", "   :header-rows: 1", "", *(f"   {row}" for row in rows), ""]
        lines += [".. rst-class:: origin", "", f"``{self.options['command']}``, {origin}. {tuned}"]
        node = nodes.container()
        self.state.nested_parse(StringList(lines, source=str(path)), 0, node)
        return [node]
