"""Typesets the manual's equations as MathML, which a browser shows with no script or network."""

import html
import re
from importlib.metadata import distribution

from latex2mathml.converter import convert
from mkdocs.structure.files import File

# The Markdown extension marks the equations of a page. Those of a notebook are left as $…$.
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
CODE_OR_DOLLARS = re.compile(
    r"<(pre|code|script|style)\b.*?</\1>|<div class=\"clipboard-copy-txt\".*?</div>"
    r"|(\$\$?)([^$<]+?)\2",
    re.S,
)
TIGHT = re.compile(r'<mo(?: stretchy="false")?>(&#x0007C;|&#x0002F;)</mo>')
FUNCTION = re.compile(r"<mi>(sin|cos|exp|ln)</mi>")
FONT = "STIXTwoMath-Regular.ttf"


def on_files(site_files, config):
    """Add a font for mathematics, since not every system has one."""
    font = distribution("ziamath").locate_file(f"ziamath/fonts/{FONT}")
    site_files.append(File.generated(config, f"styles/{FONT}", content=font.read_bytes()))
    return site_files


def on_page_content(content, page, **_):
    """Replace each equation of a page by its MathML."""
    if page.file.src_uri.endswith(".ipynb"):
        return CODE_OR_DOLLARS.sub(
            lambda found: typeset(found[3], found[2] == "$$") if found[2] else found[0], content
        )
    return MARKED.sub(lambda found: typeset(found[2], found[1] == "div"), content)


def typeset(latex, is_block):
    """Return the MathML of one equation. Raise ValueError if it has an unknown command."""
    mathml = convert(html.unescape(latex), display="block" if is_block else "inline")
    if unknown := re.search(r">(\\[A-Za-z]+)<", mathml):
        raise ValueError(f"the equation {latex} has the unknown command {unknown[1]}")
    mathml = FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    mathml = mathml.replace("<mi>&#x000B1;</mi>", "<mo>&#x000B1;</mo>")
    # MathML would stretch these signs and put space around them, where TeX does neither.
    return TIGHT.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', mathml)
