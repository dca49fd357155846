"""One self-contained HTML page: no script, and nothing fetched from elsewhere."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from nestedjax.report.figures import render
from nestedjax.report.table import visible

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2329; background: #fff; max-width: 56rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: .3rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .6rem; padding-bottom: .2rem; border-bottom: 1px solid #d5dade; }
code { font-size: 1.05em; background: #f1f4f6; padding: .15em .4em; border-radius: 4px; }
.result { overflow-x: auto; margin: 1.2rem 0; }
table { border-collapse: collapse; font-size: .88rem; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem; white-space: nowrap; }
th, td { padding: .25rem .5rem; white-space: nowrap; }
th { border-bottom: 1.5px solid #1c2329; position: sticky; top: 0; background: #fff; }
tbody tr:nth-child(even) { background: #f5f7f8; }
.note, figcaption, footer { color: #505a63; font-size: .88rem; margin: .4rem 0; }
.warning { background: #fff6e0; border-left: 4px solid #e69f00; padding: .5rem .8rem; margin: .6rem 0; }
figure { margin: 1rem 0; break-inside: avoid; }
img { width: 100%; height: auto; }
footer { margin-top: 3rem; }
@media (min-width: 58rem) { .result { overflow-x: visible; } }
@media print { h2 { break-after: avoid; } }
"""


def page(title: str, blocks: Iterable[str]) -> str:
    """Return a page of blocks of HTML, such as this module's other functions and `Table.to_html` make."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            _element("title", title),
            f"<style>{_STYLE}</style></head><body>",
            _element("h1", title),
            *blocks,
            f"<footer>Made by nestedjax {_version()}.</footer></body></html>\n",
        ]
    )


def heading(words: str) -> str:
    """Return a section's heading."""
    return _element("h2", words)


def text(words: str) -> str:
    """Return a paragraph."""
    return _element("p", words)


def code(words: str) -> str:
    """Return a paragraph in the font of code."""
    return f"<p>{_element('code', words)}</p>"


def bullets(items: Iterable[str]) -> str:
    """Return a list."""
    return f"<ul>{''.join(_element('li', item) for item in items)}</ul>"


def alerts(warnings: Sequence[str]) -> str:
    """Return warnings, set apart."""
    return "".join(f'<p class="warning"><b>Warning.</b> {escape(visible(words))}</p>' for words in warnings)


def picture(figure: Figure, caption: str) -> str:
    """Return a plot with its caption. As an image, its SVG can neither run nor clash with the page."""
    source = "data:image/svg+xml;base64," + base64.b64encode(render(figure, "svg")).decode()
    image = f'<img alt="{escape(visible(caption.partition(". ")[0]))}" src="{source}">'
    return f"<figure>{image}{_element('figcaption', caption)}</figure>"


def _version() -> str:
    from importlib import metadata

    try:
        return metadata.version("nestedjax")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _element(tag: str, words: str) -> str:
    return f"<{tag}>{escape(visible(words))}</{tag}>"
