"""Hooks for MkDocs. They add the generated reference, typeset the formulas, and follow links out of docs/."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

from scripts.docs.reference import GENERATORS

_GENERATED = re.compile(r"<!-- generated: (.+?) -->")
_OUTSIDE_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")
# This is how pymdownx.arithmatex marks a formula: \( \) in a line, and \[ \] on a line of its own.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _address_of_copy(path: str) -> str:
    """Browsers show a .txt file, where they would download the others. A notebook is meant to be downloaded."""
    return f"checkout/{path}" if path.endswith(".ipynb") else f"checkout/{path}.txt"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Copies into the site each file outside docs/ that a page links to."""
    root = Path(config.docs_dir).parent
    linked = {path for page in files.documentation_pages() for path in _OUTSIDE_LINK.findall(page.content_string)}
    for path in sorted(linked):
        if not (root / path).is_file():
            raise PluginError(f"A page links to ../{path}, which is not a file in the checkout.")
        files.append(File.generated(config, _address_of_copy(path), abs_src_path=str(root / path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Fills in the generated reference, and points links that leave docs/ at their copies."""
    markdown = _GENERATED.sub(lambda marker: GENERATORS[marker[1]](), markdown)
    return _OUTSIDE_LINK.sub(lambda link: f"]({_address_of_copy(link[1])})", markdown)


def _as_mathml(formula: re.Match[str]) -> str:
    latex = html.unescape(formula[2])
    if formula[1] == "span":
        return str(convert(latex))
    return f'<div class="formula">{convert(latex, display="block")}</div>'


def on_page_content(content: str, **_: Any) -> str:
    """Turns formulas into MathML, which browsers typeset without a script."""
    return _FORMULA.sub(_as_mathml, content)
