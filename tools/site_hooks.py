"""MkDocs hooks: the README as the home page, the tables of config keys, and equations as MathML."""

import html
import re
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT))

from tools.config_reference import config_tables  # noqa: E402

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    outside = re.sub(r"\[([^]]+)\]\((?!docs/|http|#)[^)]+\)", r"\1", readme)  # files that the site lacks
    files.append(File.generated(config, "index.md", content=outside.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    marker = "<!-- config tables -->"
    return markdown.replace(marker, config_tables()) if marker in markdown else markdown


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script and no network."""

    def mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _EQUATION.sub(mathml, content)
