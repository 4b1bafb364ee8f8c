"""Build the HTML pages of audits and evaluations, which load nothing and run no script."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import Final

_STYLE: Final = """
:root { --ink: #1c2530; --soft: #556070; --line: #d5dae1; --paper: #fff; --bad: #b3261e }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
  max-width: 1030px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { margin-bottom: .3em } h2 { margin: 1.6em 0 .2em; font-size: 1.2em } p { margin: .4em 0 }
.note { color: var(--soft) } figure { margin: .5em 0 } svg { max-width: 100%; height: auto }
text { font-size: 11px; fill: var(--soft); text-anchor: middle }
.scroll { overflow-x: auto } table { border-collapse: collapse; overflow-wrap: normal }
th, td { text-align: left; padding: .25em 1.5em .25em 0; border-bottom: 1px solid var(--line);
  font-variant-numeric: tabular-nums }
"""
"""Every HTML report starts with these CSS rules, before its own."""


def document(title: str, style: str, body: str) -> str:
    """Return a whole page under the heading `title`, which may be any text.

    `style` holds the page's own CSS rules, and `body` is HTML in which all text is escaped.
    """
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}{style}</style></head>
<body><h1>{escape(title)}</h1>
{body}
</body></html>
"""


def table(headings: Iterable[str], rows: Iterable[str]) -> str:
    """Return an HTML table that scrolls sideways on a narrow screen.

    `headings` and `rows` hold HTML, which is not escaped here.
    """
    head = f"<thead>{row(headings, 'th')}</thead>"
    return f'<div class="scroll"><table>{head}<tbody>{"".join(rows)}</tbody></table></div>'


def row(cells: Iterable[str], tag: str = "td") -> str:
    """Return one row of a table, from the HTML in each of its cells."""
    return f"<tr>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>\n"
