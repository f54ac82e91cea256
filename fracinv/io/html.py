"""Tables for a notebook."""

from collections.abc import Iterable
from html import escape

_CELL = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'


def html_table(heading: str, rows: Iterable[tuple[str, str]]) -> str:
    """Return labelled rows of plain text, which is escaped, under a heading."""
    lines = [f'<thead><tr><th colspan="2" {_CELL}>{_text(heading)}</th></tr></thead>', "<tbody>"]
    lines += [
        f"<tr><th {_CELL}>{_text(label)}</th><td {_CELL}>{_text(text)}</td></tr>"
        for label, text in rows
    ]
    # These classes keep a notebook from reading dollar signs as mathematics.
    return "\n".join(['<table class="tex2jax_ignore mathjax_ignore">', *lines, "</tbody></table>"])


def _text(plain: str) -> str:
    return escape(plain).replace("\n", "<br>")
