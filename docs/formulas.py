"""Renders the formulas as MathML while the site is built, so that it needs no script or network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

# A formula as pymdownx.arithmatex leaves it: a span within a line, or a div for a display.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# Markdown's own postprocessors have higher priorities, so the page is whole when ours runs.
_PRIORITY = 0


def _as_mathml(match: re.Match[str]) -> str:
    latex = html.unescape(match[2])
    if match[1] == "span":
        return convert(latex)
    return f"<p>{convert(latex, display='block')}</p>"


class _Renderer(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_as_mathml, text)


class MathML(Extension):
    """The Markdown extension that ``mkdocs.yml`` names."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Renderer(md), "mathml", _PRIORITY)
