"""An MkDocs hook that turns formulas into MathML, so that the site needs no script and no network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _mathml(formula: re.Match[str]) -> str:
    # The converter leaves no space round an operator's name.
    latex = html.unescape(formula[2]).strip().replace(r"\log", r"\,\log\,")
    return convert(latex, display="block" if formula[1] == "div" else "inline")


def on_page_content(content: str, **_: object) -> str:
    return _FORMULA.sub(_mathml, content)
